#include "http/s3/targets.h"

#include "http/s3/field.h"
#include "http/s3/xml.h"

static bool decode_source(struct targets_source *source, struct text value)
{
    struct buffer *storage = &source->storage;
    struct text path = text_split(&value, '?');
    storage->length = 0;
    source->bucket = TEXT_NONE;
    if (!(source->plus_is_space ? uri_decode_component : uri_decode_path)(storage, path))
        return false;
    size_t path_length = storage->length;
    if (value.data && !(text_equal(text_split(&value, '='), TEXT("versionId")) && value.length &&
                        uri_decode_path(storage, value)))
        return false;
    source->version = value.data ? text_after(buffer_text(storage), path_length) : TEXT_NONE;

    /* Some clients encode the slashes too, so the bucket ends at the first one after decoding. */
    path = text_first(buffer_text(storage), path_length);
    source->key = text_after(path, text_starts_with(path, TEXT("/")) ? 1 : 0);
    source->bucket = text_split(&source->key, '/');
    return true;
}

/* An origin written in C might end the key at a NUL. */
static bool key_is_valid(struct text key)
{
    return key.length && key.length <= URI_KEY_MAX && !memchr(key.data, '\0', key.length);
}

const struct refusal *targets_parse_source(struct targets_source *source, struct text value)
{
    if (decode_source(source, text_trim(value)) && uri_bucket_is_valid(source->bucket) &&
        key_is_valid(source->key))
        return NULL;
    if (text_starts_with(source->bucket, TEXT("arn:")))
        return REFUSAL(400, "InvalidArgument",
                       "An access point's ARN is not supported in x-amz-copy-source. Use the "
                       "name of its bucket, or its alias.");
    return REFUSAL(400, "InvalidArgument",
                   "x-amz-copy-source must be BUCKET/KEY or BUCKET/KEY?versionId=VERSION, "
                   "percent-encoded.");
}

void targets_write_source(struct buffer *out, const struct targets_source *source)
{
    buffer_printf(out, "/%.*s/", TEXT_FORMAT(source->bucket));
    uri_encode_path(out, source->key);
    if (source->version.data) {
        buffer_append_text(out, TEXT("?versionId="));
        uri_encode_component(out, source->version);
    }
}

#define KEY_PATH "Delete/Object/Key"

struct batch_counts {
    size_t objects, keys;
};

static bool check_element(void *context, struct text path, struct text content)
{
    static const char *const others[] = {
        "Delete",
        "Delete/Quiet",
        "Delete/Object/VersionId",
        "Delete/Object/ETag",
        "Delete/Object/LastModifiedTime",
        "Delete/Object/Size",
    };
    struct batch_counts *walk = context;
    if (text_equal(path, TEXT(KEY_PATH)))
        return ++walk->keys <= TARGETS_BATCH_MAX && key_is_valid(content);
    if (text_equal(path, TEXT("Delete/Object")))
        return ++walk->objects == walk->keys;
    for (size_t i = 0; i < COUNT_OF(others); i++)
        if (text_equal(path, text_of(others[i])))
            return true;
    return false;
}

struct key_visitor {
    targets_visitor *visit;
    void *context;
};

static bool visit_key(void *context, struct text path, struct text content)
{
    struct key_visitor *visitor = context;
    if (text_equal(path, TEXT(KEY_PATH)))
        visitor->visit(visitor->context, content);
    return true;
}

const struct refusal *targets_walk_batch(struct text body, targets_visitor *visit, void *context)
{
    struct batch_counts walk = {0};
    if (!xml_walk(body, check_element, &walk) || walk.keys == 0)
        return REFUSAL(400, "MalformedXML",
                       "The body must be a Delete element with 1 to 1000 Object elements, each "
                       "with one Key of 1 to 1024 bytes.");
    xml_walk(body, visit_key, &(struct key_visitor){visit, context});
    return NULL;
}

struct named_visitor {
    targets_named_visitor *visit;
    void *context;
};

static void visit_path(const struct named_visitor *visitor, struct text path)
{
    struct text key = text_after(path, text_starts_with(path, TEXT("/")) ? 1 : 0);
    if (key_is_valid(key))
        visitor->visit(visitor->context, TEXT_NONE, key);
    struct text bucket = text_split(&key, '/');
    if (uri_bucket_is_valid(bucket) && key_is_valid(key))
        visitor->visit(visitor->context, bucket, key);
}

/* BUCKET.DOMAIN/KEY, where the bucket's name may have dots of its own. */
static void visit_host_path(const struct named_visitor *visitor, struct text key)
{
    struct text host = text_split(&key, '/');
    for (size_t i = 0; key_is_valid(key) && i < host.length; i++)
        if (host.data[i] == '.' && uri_bucket_is_valid(text_first(host, i)))
            visitor->visit(visitor->context, text_first(host, i), key);
}

static void visit_decoded(const struct named_visitor *visitor, struct text path, bool has_host)
{
    visit_host_path(visitor, path);
    if (has_host)
        text_split(&path, '/');
    visit_path(visitor, path);
}

static void visit_item(const struct named_visitor *visitor, struct text item)
{
    struct text rest = item, path = text_split(&rest, '?');
    const char *scheme_end = path.length ? memmem(path.data, path.length, "://", 3) : NULL;
    bool has_host = scheme_end && text_starts_with_nocase(path, TEXT("http"));
    if (scheme_end)
        path = text_after(path, (size_t)(scheme_end - path.data) + 3);
    struct buffer plus = {0}, space = {0};
    bool is_encoded = uri_decode_path(&plus, path);
    if (is_encoded)
        visit_decoded(visitor, buffer_text(&plus), has_host);
    if (!is_encoded || !text_equal(buffer_text(&plus), item))
        visit_path(visitor, item);
    if (uri_decode_component(&space, path) && !text_equal(buffer_text(&space), buffer_text(&plus)))
        visit_decoded(visitor, buffer_text(&space), has_host);
    buffer_free(&plus);
    buffer_free(&space);
}

static void visit_value(const struct named_visitor *visitor, struct text value)
{
    visit_item(visitor, value);
    for (struct text rest = value; rest.length;) {
        struct text item = text_trim(text_split(&rest, ','));
        if (item.length < value.length)
            visit_item(visitor, item);
    }
}

/* An extension may turn a copy into a move, as Tigris's X-Tigris-Rename does. */
static bool may_name_key(struct text name, enum field_class class)
{
    return class == FIELD_EXTENSION || text_equal_nocase(name, TEXT("x-amz-copy-source"));
}

void targets_walk_named(const struct headers *headers, const struct uri_query *query,
                        targets_named_visitor *visit, void *context)
{
    const struct named_visitor visitor = {visit, context};
    for (size_t i = 0; i < headers->count; i++) {
        struct header field = headers->fields[i];
        if (may_name_key(field.name, field_of_header(field.name, false)))
            visit_value(&visitor, field.value);
    }
    for (size_t i = 0; i < query->count; i++) {
        struct uri_parameter given = query->parameters[i];
        if (may_name_key(given.name, field_of_parameter(given.name, false)))
            visit_value(&visitor, given.value);
    }
}
