/* Makes a listing from the origin's pages. Pure: the caller sends the requests.
 *
 *     listing_fetch_start(&fetch, scope, max_entries, max_bytes);
 *     do {
 *         listing_fetch_write_query(&fetch, &query);
 *         ... GET /BUCKET?query, which must answer 200 ...
 *     } while ((state = listing_fetch_add_page(&fetch, body)) == LISTING_FETCH_MORE);
 *     if (state != LISTING_FETCH_REFUSED)
 *         listing_fetch_finish(&fetch, &bytes);
 *     listing_fetch_free(&fetch);
 *
 * For a folder or a subtree the scope has no `after`. For one page of a listing that is too large
 * to hold, pass the request's own scope, and its `max_keys` (or more) as `max_entries`. */
#pragma once

#include "http/s3/listing.h"

enum listing_fetch_state {
    LISTING_FETCH_MORE,    /* ask for the next page */
    LISTING_FETCH_ENDED,   /* the origin has no more */
    LISTING_FETCH_FULL,    /* a limit came first: the listing is truncated */
    LISTING_FETCH_REFUSED, /* the reply cannot be trusted, so relay the client's request */
};

struct listing_fetch {
    /* The caller may set these before the first page, for an origin that needs it. */
    bool by_marker;       /* speak version 1 */
    bool from_first_name; /* send no start position, and skip what comes before it */
    bool folders_first;   /* it may list "d/" before "d-1", so refuse such a pair of names */

    bool starts_early;      /* the refusal is for a first name from before the scope's `after` */
    bool is_unsorted;       /* it is for a later name that sorts before the previous one */
    uint64_t first_name;    /* a hash of the first name that the origin gave, or 0 */
    bool ignores_encoding;  /* a page was not encoded */
    bool echoes_plus;       /* a page had a plus sign in its prefix */
    bool echoes_raw_prefix; /* an encoded page had the prefix as it is */
    const char *refusal;    /* why, for the log */
    struct listing_scope scope; /* a copy, in `scope_bytes` */
    struct buffer scope_bytes;
    size_t max_entries, max_bytes;
    enum listing_fetch_state state;
    struct buffer position; /* its token, or the marker */
    struct buffer skipped;  /* the last name, with `from_first_name` */
    unsigned empty_pages;   /* in a row, that added no entry */
    struct listing_writer writer;
};

/* The listing holds at most `max_entries`, and stops at the entry that passes `max_bytes`. */
void listing_fetch_start(struct listing_fetch *fetch, struct listing_scope scope,
                         size_t max_entries, size_t max_bytes);

/* The max-keys of a request for `wanted` more entries. */
size_t listing_fetch_page_keys(size_t wanted);

/* Replaces the content of `query` with the encoded query for the next page. */
void listing_fetch_write_query(const struct listing_fetch *fetch, struct buffer *query);

enum listing_fetch_state listing_fetch_add_page(struct listing_fetch *fetch, struct text body);

/* Appends the bytes for listing_open(). Before LISTING_FETCH_ENDED they are marked truncated. */
void listing_fetch_finish(const struct listing_fetch *fetch, struct buffer *out);

/* Safe on a zeroed fetch. */
void listing_fetch_free(struct listing_fetch *fetch);
