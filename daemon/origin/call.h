/* One S3 request to an origin: admitted, signed, sent, and retried within the shared budget. If the
 * origin refuses it for a wrong region, a wrong clock or an expired key, that is corrected and it
 * is sent again.
 *
 * No event is delivered from inside a call to this module. */
#pragma once

#include "daemon/process/waiter.h"
#include "daemon/settings/settings.h"
#include "http/transfer.h"
#include "shm/counters.h"

struct call;

/* Everything is copied. */
struct call_request {
    const struct origin_settings *origin;
    const char *method;
    struct text bucket, key; /* decoded; either may be empty */
    struct text query;       /* encoded, without the '?' */
    struct text headers;     /* lines; all are signed */
    enum counter counter;    /* one of COUNTER_ORIGIN_* */
    struct account *account; /* to charge; NULL for the daemon's own work */
    bool background;         /* no client is waiting for it */
    bool bulk;               /* a large body, which must not delay small requests */
    bool unsized;            /* with `bulk`: the size is not known, so the body may well be small */
    bool relayed;            /* its body moves at a client's pace */
    bool slow;               /* the origin may work for minutes before it answers */
    bool verbatim;           /* pass on a 5xx unchanged, not as 502 */
    bool rechecks;           /* a refusal that has been counted and logged already */

    /* The flights that wait for it, if any. They are told while it is in a slow queue. */
    struct waiter_handle flights[2];

    /* For `credentials = passthrough`: the client's own path and query. They are sent unchanged and
     * unsigned, as are `headers`, which include the client's Host and Authorization. */
    struct text passed_target;

    /* Do not retry if the origin may have acted on it: a repeated write could add a second version,
     * or fail a precondition that the first one met. A POST is always treated this way. */
    bool once;
    bool has_body; /* if so, retried only while none of the body has been sent */
    uint64_t body_length;
    size_t body_piece;        /* as in struct transfer_request */
    struct text payload_hash; /* for x-amz-content-sha256 */
};

struct call_events {
    /* For 2xx and 304. Any other reply is collected and passed to `done`. */
    void (*reply)(void *owner, const struct transfer_reply *reply);
    /* False pauses: the same bytes are offered again after call_resume(). */
    bool (*data)(void *owner, struct text data);
    /* The last event, after which the call is gone. `failure` is empty, or as in failure.h. */
    void (*done)(void *owner, struct text failure);
    /* Optional. The body was cut short: write the header lines that request the rest. Another
     * `reply` event follows. */
    void (*ask_for_rest)(void *owner, struct buffer *headers);
    /* As in struct transfer_events. */
    size_t (*upload)(void *owner, char *into, size_t size);
};

struct call *call_start(const struct call_request *request, const struct call_events *events,
                        void *owner);

/* Sends all later events to a new owner. */
void call_hand_over(struct call *call, const struct call_events *events, void *owner);

void call_resume(struct call *call);

/* No event follows, and the call is gone. */
void call_cancel(struct call *call);
