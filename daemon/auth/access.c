#include "daemon/auth/access.h"

#include "daemon/auth/grants.h"
#include "daemon/auth/overrides.h"
#include "daemon/auth/rights.h"
#include "daemon/process/process.h"
#include "http/s3/targets.h"

#define DENIED(message) REFUSAL(403, "AccessDenied", message)
#define NOT_GRANTED DENIED("This access key's [client] has not been granted that key or prefix.")

#define NOT_SERVED                                                                                 \
    DENIED("The bucket is not in origin.buckets. If the client puts the bucket in the host name, " \
           "set server.domain, or have it use path-style URLs.")

/* We sign neither. A preflight is harmless, and form_check() will check a form. */
static bool needs_no_signature(const struct operation *operation)
{
    return operation->kind == OPERATION_PREFLIGHT || operation->kind == OPERATION_POST_FORM;
}

static struct text subject_of(const struct operation *operation)
{
    return operation->deciding_name.data ? operation->deciding_name : text_of(operation->name);
}

static const struct refusal *check_anonymous(const struct caller *caller,
                                             const struct target *target,
                                             const struct operation *operation,
                                             struct text *subject)
{
    if (needs_no_signature(operation))
        return NULL;
    if (!rights_needed(operation).is_public) {
        *subject = subject_of(operation);
        return caller->unknown_key_id.data
                   ? DENIED(CALLER_UNKNOWN_KEY " Until then it can only read objects and listings.")
                   : DENIED("Without a known access key, only objects and listings can be read.");
    }
    if (operation->has_customer_key)
        return DENIED("A request with an encryption key must be signed with a known access key.");
    if (target->query.count && (*subject = overrides_find_unsafe(&target->query)).data)
        return REFUSAL(400, "InvalidRequest",
                       "This override could turn the object into a page or a script, so the "
                       "request must be signed with a known access key.");
    return NULL;
}

static bool may_write_in(const struct client_settings *client, struct text bucket)
{
    return grants_mention(&(struct client_settings){.write = client->write}, bucket);
}

static const struct refusal *check_client(const struct client_settings *client,
                                          const struct target *target,
                                          const struct operation *operation)
{
    struct text bucket = target->bucket, key = target->key;
    switch (rights_needed(operation).grant) {
    case RIGHTS_WRITE_BATCH:
        return may_write_in(client, bucket) ? NULL : NOT_GRANTED;
    case RIGHTS_BUCKET:
        return grants_mention(client, bucket) ? NULL : NOT_GRANTED;
    case RIGHTS_READ_PREFIX:
        key = uri_query_find(&target->query, TEXT("prefix"));
        return grants_cover(&client->read, bucket, key) ? NULL : NOT_GRANTED;
    case RIGHTS_READ:
        return grants_cover(&client->read, bucket, key) ? NULL : NOT_GRANTED;
    case RIGHTS_WRITE:
        return grants_cover(&client->write, bucket, key) ? NULL : NOT_GRANTED;
    case RIGHTS_OWNER:
        break;
    }
    if (operation->changes_protection)
        return DENIED("Only the origin's own key pair may set an ACL or an object lock.");
    return DENIED("Only the origin's own key pair may do that.");
}

static const struct refusal *check_caller(const struct caller *caller, const struct target *target,
                                          const struct operation *operation, struct text *subject)
{
    if (caller->kind == CALLER_ANONYMOUS)
        return check_anonymous(caller, target, operation, subject);
    if (caller->kind == CALLER_CLIENT) {
        const struct refusal *refusal = check_client(caller->client, target, operation);
        if (refusal)
            *subject = subject_of(operation);
        return refusal;
    }
    return caller_owns(caller, target->origin)
               ? NULL
               : DENIED("This access key belongs to another origin.");
}

#define UNKNOWN_HERE "This cache does not know what this header or parameter does, so "
#define IGNORE_HINT " A harmless header can be listed in server.ignore_headers."

/* An extension would reach the origin under our signature, so the owner must have signed it. */
static const struct refusal *check_extension(const struct caller *caller, bool is_signed)
{
    if (caller->kind != CALLER_OWNER)
        return DENIED(UNKNOWN_HERE "only the origin's own key pair may send it." IGNORE_HINT);
    return is_signed ? NULL : DENIED(UNKNOWN_HERE "the signature must cover it." IGNORE_HINT);
}

static const struct refusal *check_extensions(const struct caller *caller,
                                              const struct headers *headers,
                                              const struct operation *operation,
                                              struct text *subject)
{
    const struct refusal *refusal = NULL;
    struct text name = operation->extension_parameter;
    if (name.data)
        refusal = check_extension(caller, !signature_is_v2(&caller->signature));
    for (size_t i = 0; !refusal && operation->has_extension_header && i < headers->count; i++) {
        name = headers->fields[i].name;
        if (target_header_class(name, operation->only_reads) == FIELD_EXTENSION)
            refusal = check_extension(caller, signature_covers(&caller->signature, name));
    }
    if (refusal)
        *subject = name;
    return refusal;
}

/* The origin would copy from any bucket that our own credentials can read. */
static const struct refusal *check_source(const struct caller *caller, const struct target *target,
                                          struct text value)
{
    struct targets_source source = {0};
    const struct refusal *refusal = target_parse_source(&source, target->origin, value);
    if (!refusal && settings_origin(process.settings, source.bucket) != target->origin)
        refusal = DENIED("The source of a copy must be in origin.buckets of the same origin.");
    if (!refusal && caller->client &&
        !grants_cover(&caller->client->read, source.bucket, source.key))
        refusal = DENIED("This access key may not read the source of the copy.");
    buffer_free(&source.storage);
    return refusal;
}

/* A listing's parameters at the root show that the client has put the bucket in the host name. */
static const struct refusal *check_list_buckets(const struct target *target,
                                                const struct operation *operation,
                                                struct text *subject)
{
    for (size_t i = 0; i < target->query.count; i++)
        if (headers_list_has(TEXT("list-type,delimiter,max-keys,marker,encoding-type,location"),
                             target->query.parameters[i].name))
            return REFUSAL(400, "InvalidRequest",
                           "The path names no bucket. If the client puts the bucket in the host "
                           "name, set server.domain, or have it use path-style URLs.");
    if (operation->id == S3_LIST_BUCKETS && !operation->extension_parameter.data)
        return NULL;
    *subject = operation->extension_parameter;
    return DENIED("Without a bucket, only a plain ListBuckets is served. If the client puts the "
                  "bucket in the host name, set server.domain.");
}

static const struct refusal *check_target(const struct target *target,
                                          const struct operation *operation, struct text *subject)
{
    if (target->bucket.length == 0)
        return check_list_buckets(target, operation, subject);
    if (!target->origin) {
        *subject = target->bucket;
        if (target->style != TARGET_BUCKET_IN_HOST)
            return NOT_SERVED;
        return DENIED("The bucket in the host name is not in origin.buckets. If that name is this "
                      "server's own, list it in server.hosts.");
    }
    if (target->origin->bucket && !(rights_needed(operation).is_public && target->key.length))
        return DENIED("With origin.bucket, only objects can be read.");
    return NULL;
}

static const struct refusal *check_rights(const struct caller *caller,
                                          const struct headers *headers,
                                          const struct target *target,
                                          const struct operation *operation, struct text *subject)
{
    /* A preflight repeats the query of another request. */
    if (operation->kind == OPERATION_PREFLIGHT)
        return NULL;
    const struct refusal *refusal = check_extensions(caller, headers, operation, subject);
    if (refusal || (operation->kind == OPERATION_LIST_BUCKETS && caller->kind != CALLER_ANONYMOUS))
        return refusal;
    if (operation->id == S3_UNKNOWN && signature_is_v2(&caller->signature)) {
        *subject = operation->deciding_name;
        return DENIED("An operation that is unknown here needs Signature Version 4.");
    }
    return check_caller(caller, target, operation, subject);
}

const struct refusal *access_check(const struct caller *caller, const struct headers *headers,
                                   const struct target *target, const struct operation *operation,
                                   struct text *subject)
{
    *subject = operation->ambiguous_name;
    if (subject->data)
        return REFUSAL(400, "InvalidArgument",
                       "Of the x-amz-* names, only x-amz-meta-* may hold an underscore.");
    /* This comes first, so that the other refusals tell a stranger nothing about the buckets. */
    if (caller->kind == CALLER_ANONYMOUS && process.settings->server.anonymous != ANONYMOUS_READ &&
        !needs_no_signature(operation))
        return DENIED("Requests must be signed, since server.anonymous is none.");
    const struct refusal *refusal = check_target(target, operation, subject);
    /* With passthrough we sign nothing, and the origin decides. */
    bool is_ours = caller->kind != CALLER_UNVERIFIED &&
                   !(target->origin && target->origin->credentials == CREDENTIALS_PASSTHROUGH);
    if (!refusal && is_ours)
        refusal = check_rights(caller, headers, target, operation, subject);
    if (!refusal && operation->copy_source.data)
        refusal = check_source(caller, target, operation->copy_source);
    return refusal;
}

struct batch {
    const struct client_settings *client;
    struct text bucket;
    bool covered;
};

static void check_key(void *context, struct text key)
{
    struct batch *batch = context;
    batch->covered &= grants_cover(&batch->client->write, batch->bucket, key);
}

const struct refusal *access_check_batch(const struct client_settings *client, struct text bucket,
                                         struct text body)
{
    struct batch batch = {client, bucket, .covered = true};
    const struct refusal *refusal = targets_walk_batch(body, check_key, &batch);
    return refusal || batch.covered ? refusal : NOT_GRANTED;
}

bool access_shows_bucket(const struct caller *caller, const struct origin_settings *origin,
                         struct text bucket)
{
    const struct origin_settings *serving = settings_origin(process.settings, bucket);
    return serving && serving->index == origin->index &&
           (!caller->client || grants_mention(caller->client, bucket));
}
