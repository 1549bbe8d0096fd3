#include "daemon/auth/caller.h"

#include "daemon/credentials/keyring.h"
#include "daemon/process/process.h"

struct text caller_origin_secret(const struct origin_settings *origin, struct text access_key_id)
{
    struct key key = keyring_find(origin, access_key_id);
    return key.state == KEY_READY ? text_of(key.secret) : TEXT_NONE;
}

bool caller_owns(const struct caller *caller, const struct origin_settings *origin)
{
    if (caller->kind != CALLER_OWNER)
        return false;
    struct text secret = caller_origin_secret(origin, caller->signature.access_key_id);
    return secret.data && text_equal(secret, caller->secret);
}

static bool try_origin(struct caller *caller, const struct origin_settings *origin)
{
    caller->secret = caller_origin_secret(origin, caller->signature.access_key_id);
    if (caller->secret.data)
        caller->kind = CALLER_OWNER;
    return caller->secret.data != NULL;
}

const struct client_settings *caller_find_client(struct text access_key_id)
{
    const struct settings *settings = process.settings;
    for (size_t i = 0; i < settings->client_count; i++)
        if (text_equal(text_of(settings->clients[i].access_key_id), access_key_id))
            return &settings->clients[i];
    return NULL;
}

/* Two origins may have given out the same key id, so the one that is addressed comes first. */
static bool find_key(struct caller *caller, const struct origin_settings *addressed)
{
    const struct settings *settings = process.settings;
    caller->client = caller_find_client(caller->signature.access_key_id);
    if (caller->client) {
        caller->kind = CALLER_CLIENT;
        caller->secret = text_of(caller->client->secret_access_key);
        return true;
    }
    if (addressed && try_origin(caller, addressed))
        return true;
    for (size_t i = 0; i < settings->origin_count; i++)
        if (try_origin(caller, &settings->origins[i]))
            return true;
    return false;
}

const struct origin_settings *caller_awaits(const struct caller *caller,
                                            const struct target *target, bool has_form)
{
    bool may_be_owner =
        caller->unknown_key_id.data || (caller->kind == CALLER_ANONYMOUS && has_form);
    for (size_t i = 0; may_be_owner && i < process.settings->origin_count; i++) {
        const struct origin_settings *origin = &process.settings->origins[i];
        bool is_addressed = origin == target->origin || target->bucket.length == 0;
        if (is_addressed && keyring_key(origin).state == KEY_PENDING)
            return origin;
    }
    return NULL;
}

static bool some_origin_passes_through(void)
{
    for (size_t i = 0; i < process.settings->origin_count; i++)
        if (process.settings->origins[i].credentials == CREDENTIALS_PASSTHROUGH)
            return true;
    return false;
}

static bool is_refused_version(const struct signature *signature)
{
    return signature_is_v2(signature) && !process.settings->server.signature_v2;
}

static const struct refusal *handle_unknown_key(struct caller *caller, const struct target *target)
{
    caller->unknown_key_id = caller->signature.access_key_id;
    if (target->bucket.length == 0 && some_origin_passes_through())
        caller->kind = CALLER_UNVERIFIED;
    else if (process.settings->server.anonymous == ANONYMOUS_READ)
        caller->signature = (struct signature){.kind = SIGNATURE_NONE};
    else if (is_refused_version(&caller->signature))
        return CALLER_VERSION_2_REFUSED;
    else
        return REFUSAL(403, "InvalidAccessKeyId", CALLER_UNKNOWN_KEY);
    return NULL;
}

static const struct refusal *identify(struct caller *caller, const struct request *request,
                                      const struct target *target, struct text *subject)
{
    struct signature_request signed_parts = {
        .method = request->method_name,
        .path = request->path,
        .raw_query = request->query,
        .query = &target->query,
        .headers = &request->headers,
        .host_bucket = target->style == TARGET_BUCKET_IN_HOST ? target->bucket : TEXT_NONE,
        .path_is_bucket = target->style == TARGET_BUCKET_IN_PATH && target->key.length == 0,
        .plus_is_space = target->plus_is_space,
    };
    const struct refusal *refusal = signature_parse(&caller->signature, &signed_parts);
    if (!refusal && caller->signature.kind == SIGNATURE_NONE)
        return NULL;
    if (target->origin && target->origin->credentials == CREDENTIALS_PASSTHROUGH) {
        caller->kind = CALLER_UNVERIFIED;
        return NULL;
    }
    if (refusal)
        return refusal;
    if (!find_key(caller, target->origin))
        return handle_unknown_key(caller, target);
    if (is_refused_version(&caller->signature))
        return CALLER_VERSION_2_REFUSED;
    return signature_verify(&caller->signature, &signed_parts, caller->secret, clock_wall(),
                            subject);
}

const struct refusal *caller_identify(struct caller *caller, const struct request *request,
                                      const struct target *target, struct text *subject)
{
    *caller = (struct caller){.kind = CALLER_ANONYMOUS};
    /* A browser's preflight repeats a presigned URL, which was signed for another method. */
    if (request->method == HTTP_OPTIONS)
        return NULL;
    const struct refusal *refusal = identify(caller, request, target, subject);
    if (refusal)
        *caller =
            (struct caller){.kind = CALLER_ANONYMOUS, .unknown_key_id = caller->unknown_key_id};
    return refusal;
}
