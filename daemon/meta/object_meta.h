/* All that a reply needs besides the bytes: one version's size, validators and headers, from one
 * reply of the origin. It is flat, so the same bytes go into shared memory and to waiters.
 *
 * A version is named by its ETag, size, modification time and version id. That time has whole
 * seconds, so metadata that was fetched within its second is "racy", as git calls it: a second
 * write could still leave all four the same. A racy version's name also has the key's generation,
 * and passes only from one confirmation to the next. */
#pragma once

#include "daemon/meta/object.h"
#include "http/headers.h"
#include "http/range.h"
#include "io/digest.h"

struct object_meta {
    struct digest version; /* chunks are keyed by this and their number */
    uint64_t salt;         /* in `version`: see docs/format.md */
    uint64_t size;
    uint64_t stamp;  /* the generation when the origin was asked */
    time_t modified; /* negative if unknown */
    /* By clock_aging(), and 0 if unknown: when the origin was asked, and when it was first asked
     * under this `version`, so that no byte is older. */
    micros asked, named;
    uint32_t chunk_size;
    uint32_t etag_start, etag_length;
    uint32_t lines_length, checksums_length;
    bool from_get;      /* some origins answer HEAD with a length of 0 */
    bool got_416;       /* to a range, just before that GET */
    bool has_checksums; /* the whole object's were asked for, though it may have none */
    bool racy;
    bool from_peer; /* another host's cache gave it */
    char lines[];   /* the headers ready to send, then the x-amz-checksum-* ones */
};

/* What the origin has said of an object, and in answer to what. */
struct object_meta_reply {
    const struct headers *headers;
    uint64_t size, stamp;
    bool from_get, got_416, has_checksums;
    micros asked;
    bool from_peer;
    bool renames; /* the prior version's bytes may have been replaced unseen */
};

static inline const struct object_meta *object_meta_in(const struct buffer *buffer)
{
    return (const void *)buffer->data;
}

static inline size_t object_meta_size(const struct object_meta *meta)
{
    return offsetof(struct object_meta, lines) + meta->lines_length + meta->checksums_length;
}

/* Replaces the content of `out`. If the reply confirms `prior`, which may be NULL, the version
 * keeps its name. False if nothing would tie its chunks together: it has no strong ETag, or the
 * reply may be from either side of a write that keeps the ETag (write_note.h). */
bool object_meta_build(struct buffer *out, const struct object *object,
                       const struct object_meta_reply *reply, const struct object_meta *prior);

/* Whether a reply has this version's ETag, and its time and version id where both have them. */
bool object_meta_matches(const struct object_meta *meta, const struct headers *headers);

/* Whether it has a version id that no other write can be given. */
bool object_meta_is_immutable(const struct object_meta *meta);

/* Whether its name dates from a time when a write could have gone unseen. */
bool object_meta_has_racy_name(const struct object_meta *meta);

/* The origin answers HEAD for such an object, and may refuse GET before it looks at anything. */
bool object_meta_may_be_archived(const struct object_meta *meta);

/* Whether a reply can be made from it, or the origin must be asked for more. */
static inline bool object_meta_suffices(const struct object_meta *meta, bool wants_body,
                                        bool wants_checksums)
{
    return (meta->has_checksums || !wants_checksums) &&
           (meta->size || meta->from_get || !wants_body);
}

/* The form that goes into a record's trailer. Reading fails for another object's metadata. */
void object_meta_write_stored(struct buffer *out, const struct object *object,
                              const struct object_meta *meta);
bool object_meta_read_stored(struct buffer *out, const struct object *object, struct text stored);
struct text object_meta_stored_name(struct text stored);

struct text object_meta_etag(const struct object_meta *meta);
struct text object_meta_lines(const struct object_meta *meta);
struct text object_meta_checksum_lines(const struct object_meta *meta);

/* The bytes of the object that a chunk holds. */
struct span object_meta_chunk_span(const struct object_meta *meta, uint64_t chunk);

/* The key of the chunk that holds the byte at `position`. */
static inline struct digest object_meta_chunk_key(const struct object_meta *meta, uint64_t position)
{
    return digest_chunk(meta->version, position / meta->chunk_size);
}
