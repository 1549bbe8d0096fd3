#include "daemon/meta/object_meta.h"

#include <endian.h>

#include "daemon/meta/generation.h"
#include "daemon/meta/write_note.h"
#include "daemon/origin/failure.h"
#include "http/date.h"

/* The salt of a version that format 1 named, and of one that is not racy. Others are above both. */
#define SALT_FORMAT_1 0
#define SALT_NONE 1
/* From here up, a salt is random, and was chosen when the version was no longer racy. */
#define SALT_SETTLED ((uint64_t)1 << 63)

/* Seconds. The servers behind one endpoint do not agree exactly on the time. */
#define RACY_AGE 2

enum stored_flag {
    STORED_HAS_CHECKSUMS = 1,
    STORED_HAS_SALT = 2,
    STORED_RACY = 4,
};

/* What precedes the name and the header lines in a trailer. Format 1 ends before `salt`. */
struct stored_meta {
    uint64_t size, stamp;
    uint32_t name_length, flags;
    uint64_t salt;
};

/* These describe one reply or one server, not the object. */
static bool is_dropped(struct text name)
{
    return failure_header_is_ours(name) ||
           headers_list_has(TEXT("content-range,accept-ranges,server,age,set-cookie,"
                                 "x-amz-request-id,x-amz-id-2"),
                            name);
}

static bool is_checksum(struct text name)
{
    return text_starts_with_nocase(name, TEXT("x-amz-checksum-")) ||
           text_equal_nocase(name, TEXT("content-md5"));
}

static uint32_t write_lines(struct buffer *out, const struct headers *headers, bool checksums)
{
    size_t start = out->length;
    for (size_t i = 0; i < headers->count; i++) {
        struct header field = headers->fields[i];
        if (is_checksum(field.name) == checksums && !is_dropped(field.name))
            headers_write(out, field.name, field.value);
    }
    return (uint32_t)(out->length - start);
}

/* A purge gives the same ETag other chunks. A reply that was asked for before the purge gets yet
 * others, which no later metadata leads to. */
static void write_purge(struct buffer *identity, const struct object *object, uint64_t stamp)
{
    uint64_t purge = object_latest_purge(object);
    if (purge)
        buffer_printf(identity, "%s %llu\n", stamp < purge ? "before" : "after",
                      (unsigned long long)purge);
}

static struct text version_id_of(const struct object_meta *meta)
{
    return headers_find_line(object_meta_lines(meta), TEXT("x-amz-version-id"));
}

bool object_meta_is_immutable(const struct object_meta *meta)
{
    struct text id = version_id_of(meta);
    return id.length && !text_equal(id, TEXT("null"));
}

bool object_meta_may_be_archived(const struct object_meta *meta)
{
    struct text lines = object_meta_lines(meta);
    return headers_find_line(lines, TEXT("x-amz-archive-status")).data ||
           headers_list_has(TEXT("GLACIER,DEEP_ARCHIVE"),
                            headers_find_line(lines, TEXT("x-amz-storage-class")));
}

/* The parts are told apart by their lengths, as an ETag or a key may hold anything. */
static struct digest version_of(const struct object *object, const struct object_meta *meta)
{
    struct buffer identity = {0};
    write_purge(&identity, object, meta->stamp);
    if (meta->salt != SALT_FORMAT_1)
        buffer_printf(&identity, "salt %llu %lld %.*s\n", (unsigned long long)meta->salt,
                      (long long)meta->modified, TEXT_FORMAT(version_id_of(meta)));
    buffer_printf(&identity, "%zu %u %llu %u\n", object->name.length, meta->etag_length,
                  (unsigned long long)meta->size, meta->chunk_size);
    buffer_append_text(&identity, buffer_text(&object->name));
    buffer_append_text(&identity, object_meta_etag(meta));
    struct digest version = digest_of(buffer_text(&identity));
    buffer_free(&identity);
    return version;
}

static time_t time_in(const struct headers *headers, struct text name)
{
    time_t time;
    return date_parse_http(headers_find(headers, name), &time) ? time : -1;
}

static bool is_strong(struct text etag)
{
    return etag.length > 0 && !text_starts_with(etag, TEXT("W/")) &&
           !text_equal(etag, TEXT("\"\""));
}

/* Fills all but `salt`, `racy` and `version`. */
static struct object_meta *fill_in(struct buffer *out, const struct object *object,
                                   const struct object_meta_reply *reply)
{
    out->length = 0;
    memset(buffer_reserve(out, sizeof(struct object_meta)), 0, sizeof(struct object_meta));
    out->length = offsetof(struct object_meta, lines);
    uint32_t lines_length = write_lines(out, reply->headers, false);
    uint32_t checksums_length = reply->has_checksums ? write_lines(out, reply->headers, true) : 0;

    struct object_meta *meta = (void *)out->data;
    meta->lines_length = lines_length;
    meta->checksums_length = checksums_length;
    struct text etag = headers_find_line(object_meta_lines(meta), TEXT("etag"));
    if (!is_strong(etag)) {
        out->length = 0;
        return NULL;
    }
    meta->etag_start = (uint32_t)(etag.data - meta->lines);
    meta->etag_length = (uint32_t)etag.length;
    meta->size = reply->size;
    meta->stamp = reply->stamp;
    meta->modified = time_in(reply->headers, TEXT("last-modified"));
    meta->chunk_size = (uint32_t)object->policy->chunk_size;
    meta->asked = meta->named = reply->asked;
    meta->from_peer = reply->from_peer;
    meta->from_get = reply->from_get;
    meta->got_416 = reply->got_416;
    meta->has_checksums = reply->has_checksums;
    return meta;
}

bool object_meta_has_racy_name(const struct object_meta *meta)
{
    return meta->salt > SALT_NONE && meta->salt < SALT_SETTLED;
}

bool object_meta_matches(const struct object_meta *meta, const struct headers *headers)
{
    time_t modified = time_in(headers, TEXT("last-modified"));
    struct text id = headers_find(headers, TEXT("x-amz-version-id")), own_id = version_id_of(meta);
    return text_equal(headers_find(headers, TEXT("etag")), object_meta_etag(meta)) &&
           (modified < 0 || meta->modified < 0 || modified == meta->modified) &&
           (!id.length || !own_id.length || text_equal(id, own_id));
}

/* Without a time, only the absence of writes shows that two replies are for one version. */
static bool confirms(const struct object *object, const struct object_meta *meta,
                     const struct object_meta *prior)
{
    return prior->size == meta->size && prior->modified == meta->modified &&
           text_equal(object_meta_etag(prior), object_meta_etag(meta)) &&
           text_equal(version_id_of(prior), version_id_of(meta)) &&
           !object_is_purged_since(object, prior->stamp) &&
           write_note_judge(object, prior) != WRITE_NOTE_REPLACED &&
           (meta->modified >= 0 || object_is_unchanged_since(object, prior->stamp));
}

static uint64_t random_salt(const struct object_meta *meta)
{
    return base_random() >> 2 | (meta->racy ? SALT_SETTLED / 2 : SALT_SETTLED);
}

/* Keeps the checksums through a revalidation, so the next read in checksum mode is a hit. */
static void inherit_checksums(struct buffer *out, const struct object_meta *prior)
{
    buffer_append_text(out, object_meta_checksum_lines(prior));
    struct object_meta *meta = (void *)out->data;
    meta->checksums_length = prior->checksums_length;
    meta->has_checksums = true;
}

bool object_meta_build(struct buffer *out, const struct object *object,
                       const struct object_meta_reply *reply, const struct object_meta *prior)
{
    struct object_meta *meta = fill_in(out, object, reply);
    if (!meta)
        return false;
    time_t now = time_in(reply->headers, TEXT("date"));
    meta->racy = meta->modified < 0 || (now < 0 ? clock_wall() : now) - meta->modified < RACY_AGE;
    enum write_note_verdict written = write_note_judge(object, meta);
    if (written == WRITE_NOTE_PENDING || written == WRITE_NOTE_REPLACED) {
        out->length = 0;
        return false;
    }
    bool confirmed = prior && confirms(object, meta, prior);
    if (confirmed && !reply->renames)
        meta->named = prior->named;
    if (confirmed)
        meta->salt = reply->renames ? random_salt(meta) : prior->salt;
    else if (meta->racy || written == WRITE_NOTE_CLEAR)
        meta->salt = SALT_NONE + 1 + generation_of_writes(object->scope);
    else
        meta->salt = SALT_NONE;
    meta->version = version_of(object, meta);
    if (confirmed && !reply->renames && !reply->has_checksums && prior->has_checksums &&
        !prior->racy && object_is_unchanged_since(object, prior->stamp))
        inherit_checksums(out, prior);
    return true;
}

void object_meta_write_stored(struct buffer *out, const struct object *object,
                              const struct object_meta *meta)
{
    uint32_t flags = STORED_HAS_SALT | (meta->has_checksums ? STORED_HAS_CHECKSUMS : 0) |
                     (meta->racy ? STORED_RACY : 0);
    struct stored_meta fixed = {htole64(meta->size), htole64(meta->stamp),
                                htole32((uint32_t)object->name.length), htole32(flags),
                                htole64(meta->salt)};
    buffer_append(out, &fixed, sizeof fixed);
    buffer_append_text(out, buffer_text(&object->name));
    buffer_append(out, meta->lines, meta->lines_length + meta->checksums_length);
}

static bool was_written_under_format_1(const struct object *object, uint64_t stamp)
{
    struct scope scope = generations_format_1_key_scope(object->bucket_url, object->key);
    return scope.own != object->scope.own && generation_of_writes(scope) > stamp;
}

struct text object_meta_stored_name(struct text stored)
{
    struct stored_meta fixed = {0};
    memcpy(&fixed, stored.data, MIN(stored.length, sizeof fixed));
    bool has_salt = le32toh(fixed.flags) & STORED_HAS_SALT;
    return text_first(
        text_after(stored, has_salt ? sizeof fixed : offsetof(struct stored_meta, salt)),
        le32toh(fixed.name_length));
}

/* Format 1 took checksums from replies to ranges too, so its flag for them is not believed. */
bool object_meta_read_stored(struct buffer *out, const struct object *object, struct text stored)
{
    struct stored_meta fixed = {0};
    memcpy(&fixed, stored.data, MIN(stored.length, sizeof fixed));
    uint32_t flags = le32toh(fixed.flags) & STORED_HAS_SALT ? le32toh(fixed.flags) : 0;
    struct text rest =
        text_after(stored, flags ? sizeof fixed : offsetof(struct stored_meta, salt));
    if (!text_equal(text_first(rest, le32toh(fixed.name_length)), buffer_text(&object->name)))
        return false;
    if (!flags && was_written_under_format_1(object, le64toh(fixed.stamp)))
        return false;
    rest = text_after(rest, object->name.length);

    struct headers headers;
    headers.count = 0;
    for (struct header field; headers_next(&rest, &field);)
        if (!headers_add(&headers, field.name, field.value))
            return false;
    struct object_meta_reply reply = {
        .headers = &headers,
        .size = le64toh(fixed.size),
        .stamp = le64toh(fixed.stamp),
        .from_get = true,
        .has_checksums = flags & STORED_HAS_CHECKSUMS,
    };
    struct object_meta *meta = fill_in(out, object, &reply);
    if (!meta)
        return false;
    meta->racy = flags & STORED_RACY;
    meta->salt = flags ? le64toh(fixed.salt) : SALT_FORMAT_1;
    meta->version = version_of(object, meta);
    return true;
}

struct text object_meta_etag(const struct object_meta *meta)
{
    return (struct text){meta->lines + meta->etag_start, meta->etag_length};
}

struct text object_meta_lines(const struct object_meta *meta)
{
    return (struct text){meta->lines, meta->lines_length};
}

struct text object_meta_checksum_lines(const struct object_meta *meta)
{
    return (struct text){meta->lines + meta->lines_length, meta->checksums_length};
}

struct span object_meta_chunk_span(const struct object_meta *meta, uint64_t chunk)
{
    uint64_t start = chunk * meta->chunk_size;
    assert(start < meta->size);
    return (struct span){start, start + MIN(meta->chunk_size, meta->size - start)};
}
