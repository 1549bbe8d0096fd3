/* The GET and HEAD that we send for an object, and what the headers of the reply say it holds. */
#pragma once

#include "daemon/fleet/peer_call.h"
#include "daemon/meta/object_meta.h"
#include "http/range.h"

/* Appends the header lines that all such requests have, and those for `range`, if there is one. */
void get_write_headers(struct buffer *lines, const struct object *object, struct range range);

/* Whether a request for this many bytes needs a bulk slot (admission.h). */
static inline bool get_is_bulk(uint64_t length)
{
    return length > MIB;
}

struct get_request {
    const struct object *object;
    struct text lines;
    uint64_t length;                    /* the most body to expect; 0 sends HEAD */
    bool unsized, background, rechecks; /* as in call.h */
    struct waiter_handle flights[2];    /* likewise */

    /* The rest is for a request that goes to the chunk's owner first. */
    bool pooled;
    struct range range;                /* within one chunk, or a suffix */
    unsigned flags;                    /* of enum peer_flag */
    const struct object_meta *version; /* or NULL for the current one */
    micros not_before;                 /* which the origin must have named since then */
};

/* A request under way: to the origin, or to an owner. Zeroed, it is none. */
struct get {
    struct call *origin;
    struct peer_call *peer;
};

struct get get_start(const struct get_request *get, const struct call_events *events, void *owner);

static inline bool get_is_running(struct get get)
{
    return get.origin || get.peer;
}

/* As in call.h. The last two do nothing if there is no request. */
void get_hand_over(struct get get, const struct call_events *events, void *owner);
void get_resume(struct get get);
void get_cancel(struct get *get);

/* Who sent the reply that is being delivered. */
struct peer_answer get_answer(struct get get);

enum get_reply {
    GET_REPLY_RANGE, /* the bytes that were asked for, or as many of them as exist */
    GET_REPLY_WHOLE, /* the whole object, perhaps because the range was ignored */
    /* A 200 without Content-Range that may be either, or is of unknown length. `*sent` and `*size`
     * are as for the whole object. */
    GET_REPLY_AMBIGUOUS,
    GET_REPLY_ODD, /* other bytes, or headers that contradict each other */
};

/* Pure. `*sent` is the part of the object that the body holds. */
enum get_reply get_check_reply(const struct transfer_reply *reply, struct range asked,
                               struct span *sent, uint64_t *size);

/* Whether a reply that get_check_reply() accepts holds more than the range. */
bool get_range_was_ignored(struct range asked, struct span sent, uint64_t size);

/* Whether a server that dislikes some header of ours might answer so. `failure` is as in failure.h.
 */
bool get_may_blame_headers(struct text failure);

static inline struct range get_range_of(struct span span)
{
    return (struct range){RANGE_FROM, span.start, span.end - 1};
}
