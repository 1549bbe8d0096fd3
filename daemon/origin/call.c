#include "daemon/origin/call.h"

#include <stdio.h>
#include <stdlib.h>

#include "daemon/origin/admission.h"
#include "daemon/origin/failure.h"
#include "daemon/origin/signer.h"
#include "io/timer.h"
#include "shm/segment.h"

#define ERROR_REPLY_MAX (128 * KIB)
#define BACKOFF_FIRST (50 * MILLISECOND)
#define BACKOFF_MAX (2 * SECOND)

struct call {
    struct call_request request; /* its texts point into the two buffers */
    struct buffer texts, headers;
    const struct call_events *events;
    void *owner;
    struct ticket ticket;
    struct timer timer; /* the wait for admission, or the backoff */
    struct transfer *transfer;
    unsigned retries;
    bool head_delivered, body_taken;
    struct buffer failure; /* of this attempt */
};

static void attempt(struct call *call);

void call_cancel(struct call *call)
{
    if (call->transfer)
        transfer_cancel(call->transfer);
    admission_release(&call->ticket);
    timer_stop(&call->timer);
    buffer_free(&call->texts);
    buffer_free(&call->headers);
    buffer_free(&call->failure);
    free(call);
}

static void finish(struct call *call)
{
    admission_release(&call->ticket);
    call->events->done(call->owner, buffer_text(&call->failure));
    call_cancel(call);
}

static struct origin_shared *shared_of(const struct call *call)
{
    return &segment.origins->each[call->request.origin->index];
}

static void on_backoff_over(struct timer *timer)
{
    attempt(CONTAINER_OF(timer, struct call, timer));
}

static bool retry(struct call *call)
{
    if (call->retries >= call->request.origin->retries || call->body_taken ||
        (call->head_delivered && !call->events->ask_for_rest) ||
        !origins_spend_retry(shared_of(call)))
        return false;
    if (call->head_delivered) {
        call->headers.length = 0;
        call->events->ask_for_rest(call->owner, &call->headers);
    }
    micros backoff = MIN(BACKOFF_FIRST << call->retries, BACKOFF_MAX);
    call->retries++;
    counters_add(COUNTER_ORIGIN_RETRIES, 1);
    admission_release(&call->ticket);
    timer_start(&call->timer, backoff / 2 + (micros)(base_random() % (uint64_t)backoff),
                on_backoff_over);
    return true;
}

static void give_up(struct call *call, unsigned status, const char *code, const char *cause)
{
    const struct call_request *request = &call->request;
    log_warning("%s %s/%.*s/%.*s failed after %u retries: %s", request->method,
                request->origin->endpoint, TEXT_FORMAT(request->bucket), TEXT_FORMAT(request->key),
                call->retries, cause);
    if (code)
        failure_make(&call->failure, status, code, "The request to the origin failed: %s.", cause);
    finish(call);
}

static void after_server_error(struct call *call, unsigned status)
{
    char cause[32];
    snprintf(cause, sizeof cause, "it answered %u", status);
    /* A 503 tells the client's own SDK to slow down, which is what the origin wants. */
    if (call->request.verbatim)
        give_up(call, status, NULL, cause);
    else if (status == 503)
        give_up(call, 503, "SlowDown", cause);
    else
        give_up(call, 502, "BadGateway", cause);
}

static void on_done(void *owner, enum transfer_result result, const char *cause)
{
    struct call *call = owner;
    call->transfer = NULL;
    unsigned status = failure_status(buffer_text(&call->failure));
    if (result == TRANSFER_OK && (status < 500 || status == 501)) {
        finish(call);
        return;
    }
    counters_add(COUNTER_ORIGIN_FAILURES, 1);
    if (retry(call))
        return;
    if (result == TRANSFER_OK)
        after_server_error(call, status);
    else if (result == TRANSFER_TIMED_OUT)
        give_up(call, 504, "GatewayTimeout", cause);
    else
        give_up(call, 502, "BadGateway", cause);
}

static void on_head(void *owner, const struct transfer_reply *reply)
{
    struct call *call = owner;
    if (reply->status >= 300 && reply->status != 304) {
        failure_from_origin(&call->failure, reply->status, &reply->headers);
        return;
    }
    call->head_delivered = true;
    call->events->head(call->owner, reply);
}

static bool on_data(void *owner, struct text data)
{
    struct call *call = owner;
    if (call->failure.length) {
        size_t room = ERROR_REPLY_MAX - MIN(call->failure.length, ERROR_REPLY_MAX);
        buffer_append_text(&call->failure, text_first(data, room));
        return true;
    }
    bool taken = call->events->data(call->owner, data);
    if (taken)
        counters_add(COUNTER_BYTES_FETCHED, data.length);
    return taken;
}

static size_t on_upload(void *owner, char *into, size_t size)
{
    struct call *call = owner;
    call->body_taken = true;
    return call->events->upload(call->owner, into, size);
}

static void on_admitted(struct ticket *ticket)
{
    static const struct transfer_events events = {on_head, on_data, on_done, on_upload};
    struct call *call = CONTAINER_OF(ticket, struct call, ticket);
    timer_stop(&call->timer);
    call->failure.length = 0;
    call->request.headers = buffer_text(&call->headers);
    counters_add(call->request.counter, 1);
    call->transfer = signer_send(&call->request, &events, call);
}

static void on_not_admitted(struct timer *timer)
{
    give_up(CONTAINER_OF(timer, struct call, timer), 503, "SlowDown",
            "all of origin.max_connections stayed in use");
}

static void attempt(struct call *call)
{
    const struct call_request *request = &call->request;
    if (admission_request(&call->ticket, request->origin, request->background, on_admitted))
        on_admitted(&call->ticket);
    else
        timer_start(&call->timer, request->origin->timeout, on_not_admitted);
}

static void copy_texts(struct call *call)
{
    struct call_request *request = &call->request;
    struct text *texts[] = {&request->bucket, &request->key, &request->query,
                            &request->payload_hash, &request->passed_target};
    size_t size = 0;
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        size += texts[i]->length;
    buffer_reserve(&call->texts, size);
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        const char *copy = call->texts.data + call->texts.length;
        buffer_append_text(&call->texts, *texts[i]);
        texts[i]->data = copy;
    }
    buffer_append_text(&call->headers, request->headers);
}

struct call *call_start(const struct call_request *request, const struct call_events *events,
                        void *owner)
{
    struct call *call = base_zeroed(sizeof *call);
    call->request = *request;
    copy_texts(call);
    call_hand_over(call, events, owner);
    origins_earn_retry(shared_of(call));
    attempt(call);
    return call;
}

void call_hand_over(struct call *call, const struct call_events *events, void *owner)
{
    call->events = events;
    call->owner = owner;
}

void call_resume(struct call *call)
{
    if (call->transfer)
        transfer_resume(call->transfer);
}
