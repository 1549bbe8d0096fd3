#include "daemon/auth/caller.h"

#include "daemon/process.h"

static bool has_key(const struct origin_settings *origin, struct text access_key_id)
{
    return origin->credentials != CREDENTIALS_PASSTHROUGH && origin->access_key_id &&
           text_equal(text_of(origin->access_key_id), access_key_id);
}

bool caller_owns(const struct caller *caller, const struct origin_settings *origin)
{
    return caller->kind == CALLER_OWNER && has_key(origin, caller->signature.access_key_id) &&
           text_equal(text_of(origin->secret_access_key), caller->secret);
}

static bool try_origin(struct caller *caller, const struct origin_settings *origin)
{
    if (!has_key(origin, caller->signature.access_key_id))
        return false;
    caller->kind = CALLER_OWNER;
    caller->secret = text_of(origin->secret_access_key);
    return true;
}

static bool try_client(struct caller *caller, const struct client_settings *client)
{
    if (!text_equal(text_of(client->access_key_id), caller->signature.access_key_id))
        return false;
    caller->kind = CALLER_CLIENT;
    caller->client = client;
    caller->secret = text_of(client->secret_access_key);
    return true;
}

/* Two origins may have given out the same key id, so the one that is addressed comes first. */
static bool find_key(struct caller *caller, const struct origin_settings *addressed)
{
    const struct settings *settings = process.settings;
    for (size_t i = 0; i < settings->client_count; i++)
        if (try_client(caller, &settings->clients[i]))
            return true;
    if (addressed && try_origin(caller, addressed))
        return true;
    for (size_t i = 0; i < settings->origin_count; i++)
        if (try_origin(caller, &settings->origins[i]))
            return true;
    return false;
}

static bool some_origin_passes_through(void)
{
    for (size_t i = 0; i < process.settings->origin_count; i++)
        if (process.settings->origins[i].credentials == CREDENTIALS_PASSTHROUGH)
            return true;
    return false;
}

static const struct refusal *meet_stranger(struct caller *caller, const struct target *target)
{
    if (target->bucket.length == 0 && some_origin_passes_through())
        caller->kind = CALLER_UNVERIFIED;
    else if (process.settings->server.anonymous == ANONYMOUS_READ)
        *caller = (struct caller){.kind = CALLER_ANONYMOUS};
    else if (caller->signature.kind == SIGNATURE_VERSION_2)
        return SIGNATURE_VERSION_2_REFUSAL;
    else
        return REFUSAL(403, "InvalidAccessKeyId",
                       "The access key id is not that of an origin or of a [client].");
    return NULL;
}

static const struct refusal *identify(struct caller *caller, const struct request *request,
                                      const struct target *target)
{
    struct signature_request signed_parts = {
        .method = request->method_name,
        .path = request->path,
        .raw_query = request->query,
        .query = &target->query,
        .headers = &request->headers,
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
        return meet_stranger(caller, target);
    return signature_verify(&caller->signature, &signed_parts, caller->secret, clock_wall());
}

const struct refusal *caller_identify(struct caller *caller, const struct request *request,
                                      const struct target *target)
{
    *caller = (struct caller){.kind = CALLER_ANONYMOUS};
    /* A browser's preflight repeats a presigned URL, which was signed for another method. */
    if (request->method == HTTP_OPTIONS)
        return NULL;
    const struct refusal *refusal = identify(caller, request, target);
    if (refusal)
        *caller = (struct caller){.kind = CALLER_ANONYMOUS};
    return refusal;
}
