#include "daemon/meta/object.h"

#include "daemon/meta/entry.h"
#include "daemon/meta/generation.h"
#include "daemon/process/process.h"
#include "daemon/report/account.h"
#include "daemon/store/lifecycle.h"
#include "http/s3/uri.h"
#include "io/digest.h"

/* In a name, before the version id, which holds no control byte. */
#define PAYER_MARK TEXT("\1")

void object_write_bucket_url(struct buffer *out, const struct origin_settings *origin,
                             struct text bucket)
{
    buffer_append_text(out, text_of(origin->endpoint));
    buffer_append_char(out, '/');
    buffer_append_text(out, bucket);
}

static void set(struct object *object, const struct origin_settings *origin, struct text bucket,
                struct text key, struct text version_id, bool requester_pays)
{
    struct buffer *name = &object->name;
    name->length = 0;
    object_write_bucket_url(name, origin, bucket);
    size_t url_length = name->length;
    buffer_append_char(name, '\n');
    if (requester_pays)
        buffer_append_text(name, PAYER_MARK);
    size_t version_start = name->length;
    buffer_append_text(name, version_id);
    buffer_append_char(name, '\n');
    buffer_append_text(name, key);

    struct text whole = buffer_text(name);
    entry_prefetch(whole);
    object_set_account(object, NULL);
    settings_release(object->origin);
    object->origin = settings_hold(origin);
    object->policy = settings_policy(process.settings, bucket, key);
    object->bucket_url = text_first(whole, url_length);
    object->bucket = text_after(object->bucket_url, url_length - bucket.length);
    object->version_id = text_first(text_after(whole, version_start), version_id.length);
    object->key = text_after(whole, whole.length - key.length);
    object->scope = generations_key_scope(object->bucket_url, key);
    object->requester_pays = requester_pays;
}

void object_set(struct object *object, const struct origin_settings *origin, struct text bucket,
                struct text key, struct text version_id)
{
    set(object, origin, bucket, key, version_id, false);
}

void object_set_requester_pays(struct object *object)
{
    struct object old = *object;
    *object = (struct object){0};
    set(object, old.origin, old.bucket, old.key, old.version_id, true);
    object_set_account(object, old.account);
    object_free(&old);
}

bool object_set_by_name(struct object *object, struct text name)
{
    struct text key = name, bucket_url = text_split(&key, '\n');
    const char *slash = memrchr(bucket_url.data, '/', bucket_url.length);
    if (!slash || !key.data)
        return false;
    struct text bucket = text_after(bucket_url, (size_t)(slash + 1 - bucket_url.data));
    struct text version_id = text_split(&key, '\n');
    const struct origin_settings *origin = settings_origin(process.settings, bucket);
    if (!origin || !key.data)
        return false;
    bool pays = text_starts_with(version_id, PAYER_MARK);
    set(object, origin, bucket, key, text_after(version_id, pays ? PAYER_MARK.length : 0), pays);
    return text_equal(buffer_text(&object->name), name);
}

void object_set_account(struct object *object, struct account *account)
{
    account_release(object->account);
    object->account = account_hold(account);
}

void object_split_name(struct text name, struct text *bucket, struct text *key)
{
    for (struct text url = text_split(&name, '\n'); url.data;)
        *bucket = text_split(&url, '/');
    text_split(&name, '\n');
    *key = name;
}

void object_copy(struct object *copy, const struct object *object)
{
    set(copy, object->origin, object->bucket, object->key, object->version_id,
        object->requester_pays);
    object_set_account(copy, object->account);
}

void object_release_settings(struct object *object)
{
    settings_release(object->origin);
    object->origin = NULL;
    object->policy = NULL;
}

void object_free(struct object *object)
{
    object_set_account(object, NULL);
    object_release_settings(object);
    buffer_free(&object->name);
}

uint64_t object_name_hash(const struct object *object)
{
    return digest_of(buffer_text(&object->name)).high;
}

bool object_is_unchanged_since(const struct object *object, uint64_t stamp)
{
    /* Where nothing at all has changed, that saves a cache miss on the key's slot. */
    if (stamp >= generation_now())
        return true;
    return stamp >= generation_of_writes(object->scope) && !object_is_purged_since(object, stamp);
}

uint64_t object_latest_purge(const struct object *object)
{
    return generation_of_purge(object->bucket_url, object->key, 0);
}

bool object_is_purged_since(const struct object *object, uint64_t stamp)
{
    return generation_of_purge(object->bucket_url, object->key, stamp) != 0;
}

void object_note_change(const struct object *object)
{
    generation_file_mark(object->scope.own, NULL, NULL);
    generation_bump_key(object->bucket_url, object->key);
}

void object_write_query(const struct object *object, struct buffer *query)
{
    if (object->version_id.length)
        uri_query_append(query, TEXT("versionId"), object->version_id);
}
