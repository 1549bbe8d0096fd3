/* A listing as it is cached: one flat, sorted run of bytes, without pointers or alignment. Pure.
 *
 *   listing_request.h   what a client asks for, and our continuation tokens
 *   listing_fetch.h     asks the origin page by page, and makes a listing
 *   listing_reply.h     answers a request from a listing
 *
 * A folder is a listing with the delimiter "/", and a subtree is one with none. A listing that is
 * not complete is a stretch of a larger one, and proves nothing absent. */
#pragma once

#include "io/buffer.h"

#define LISTING_FINGERPRINT 16
#define LISTING_FIELD_MAX UINT16_MAX
#define LISTING_BYTES_MAX GIB

/* Names that start with `prefix` and sort after `after`, rolled up at `delimiter`. An empty text
 * sets no condition. */
struct listing_scope {
    struct text prefix, delimiter, after;
};

struct listing_entry {
    struct text name;      /* the whole key or common prefix, decoded */
    bool is_common_prefix; /* then it has only a name */
    uint64_t size;
    struct text modified, etag; /* as sent: for date_parse_iso(), and with the quotes */
    struct text owner, others;  /* as XML: the Owner element, and every remaining one */
};

/* A view. Its texts, and those of its entries, borrow the bytes that it was opened on. */
struct listing {
    struct listing_scope scope;
    bool truncated; /* the origin has more after the last entry */
    size_t count;
    struct text fingerprint; /* a digest of all else, however the origin cut it into pages */
    struct text strings, rows;
};

/* Takes constant time. False when `bytes` cannot be a listing. */
bool listing_open(struct listing *listing, struct text bytes);

static inline bool listing_is_complete(const struct listing *listing)
{
    return !listing->truncated && listing->scope.after.length == 0;
}

struct listing_entry listing_at(const struct listing *listing, size_t index);

/* The index of the first entry that does not sort before `name`, or `count`. */
size_t listing_seek(const struct listing *listing, struct text name);

/* The index of the first entry that sorts after every name that starts with `prefix`. */
size_t listing_seek_past(const struct listing *listing, struct text prefix);

/* Whether `name` starts with one of the common prefixes, behind which nothing is known. */
bool listing_hides(const struct listing *listing, struct text name);

enum listing_presence {
    LISTING_PRESENT,
    LISTING_ABSENT,
    LISTING_NOT_COVERED
};

/* Looks for an object, and fills `entry` when it is present. */
enum listing_presence listing_find(const struct listing *listing, struct text key,
                                   struct listing_entry *entry);

/* The common prefix that `name`, which starts with the scope's prefix, rolls up into, or an absent
 * text. */
struct text listing_roll_up(const struct listing_scope *scope, struct text name);

/* The folder that a key or a prefix lies in: all up to its last '/', which may be nothing. */
struct text listing_folder_of(struct text name);

/* Where a text lies among a listing's strings. */
struct listing_span {
    uint32_t offset, length;
};

/* Makes the bytes of a listing. Zero it first. */
struct listing_writer {
    size_t count;
    struct buffer strings, rows;
    struct listing_span last_name;
    struct listing_span recent[8]; /* owners and the like repeat, and are stored once */
    size_t next_recent;
};

/* Entries come in order, with no text longer than LISTING_FIELD_MAX. */
void listing_writer_add(struct listing_writer *writer, const struct listing_entry *entry);
struct text listing_writer_last_name(const struct listing_writer *writer);

/* The size of what listing_writer_finish() would append. */
size_t listing_writer_size(const struct listing_writer *writer, const struct listing_scope *scope);
void listing_writer_finish(const struct listing_writer *writer, const struct listing_scope *scope,
                           bool truncated, struct buffer *out);
void listing_writer_free(struct listing_writer *writer);
