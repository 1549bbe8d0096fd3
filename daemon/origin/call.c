#include "daemon/origin/call.h"

#include <stdio.h>
#include <stdlib.h>

#include "daemon/origin/admission.h"
#include "daemon/origin/facts.h"
#include "daemon/origin/failure.h"
#include "daemon/origin/signer.h"
#include "daemon/report/account.h"
#include "http/date.h"
#include "http/range.h"
#include "io/timer.h"
#include "shm/counters.h"

#define ERROR_REPLY_MAX (128 * KIB)
#define BACKOFF_FIRST (50 * MILLISECOND)
#define BACKOFF_MAX (2 * SECOND)
#define RETRY_AFTER_MAX (20 * SECOND) /* for all the retries of one call */
#define UNCERTAIN_RENEWAL_WAIT SECOND

/* One HTTP request to the origin. A hedged call runs two, and the first to get a reply cancels the
 * other. */
struct attempt {
    struct call *call;
    struct ticket ticket;
    struct transfer *transfer;
};

struct call {
    struct call_request request; /* its texts point into the two buffers */
    struct buffer texts, headers;
    const struct call_events *events;
    void *owner;
    struct route route;
    struct keyring_wait key_wait;
    struct timer timer; /* for a key, admission, the first byte or the backoff */
    struct attempt attempts[2];
    struct call *head_bucket; /* while the bucket's region is being asked for */
    unsigned retries;
    micros retry_after_total;
    bool region_corrected, clock_corrected, key_renewed; /* each happens once at most */
    bool reply_delivered, body_taken;

    /* State of the current attempt. */
    uint64_t key_serial;
    uint64_t range_left; /* bytes, or TRANSFER_LENGTH_UNKNOWN */
    bool reached;        /* the origin may have acted on it */
    time_t date;         /* of a refusal */
    micros retry_after;  /* of a refusal, or 0 */
    struct buffer failure;
};

static void start_attempt(struct call *call);
static bool ask_for_region(struct call *call);

static void cancel_attempt(struct attempt *attempt)
{
    if (attempt->transfer)
        transfer_cancel(attempt->transfer);
    attempt->transfer = NULL;
    admission_release(&attempt->ticket);
}

static void destroy(struct call *call)
{
    cancel_attempt(&call->attempts[0]);
    cancel_attempt(&call->attempts[1]);
    keyring_leave(&call->key_wait);
    timer_stop(&call->timer);
    account_release(call->request.account);
    settings_release(call->request.origin);
    buffer_free(&call->texts);
    buffer_free(&call->headers);
    buffer_free(&call->failure);
    free(call);
}

void call_cancel(struct call *call)
{
    if (call->head_bucket)
        destroy(call->head_bucket);
    destroy(call);
}

static void report_refusal(struct call *call)
{
    const struct origin_settings *origin = call->request.origin;
    const char *code = failure_key_code(buffer_text(&call->failure));
    if (code) {
        counters_add(COUNTER_ORIGIN_BAD_KEY, 1);
        log_warning("%s refused our key with %s; it comes from %s. Run objcached --check",
                    origin->endpoint, code, keyring_key(origin).description);
    } else if (failure_status(buffer_text(&call->failure)) == 403) {
        counters_add(COUNTER_ORIGIN_FORBIDDEN, 1);
        if (strcmp(call->request.method, "HEAD") == 0)
            log_warning("%s refused a HEAD, which gives no cause. Our key may be wrong, or lack "
                        "s3:ListBucket; run objcached --check",
                        origin->endpoint);
    }
}

static void finish(struct call *call)
{
    cancel_attempt(&call->attempts[0]);
    keyring_leave(&call->key_wait);
    if (call->failure.length && !call->request.passed_target.length) {
        if (!call->request.rechecks)
            report_refusal(call);
        failure_hide_signature(&call->failure);
    }
    call->events->done(call->owner, buffer_text(&call->failure));
    call_cancel(call);
}

static void fail(struct call *call, unsigned status, const char *code, const char *cause)
{
    const struct call_request *request = &call->request;
    log_warning("%s %s/%.*s/%.*s failed after %u retries: %s", request->method,
                request->origin->endpoint, TEXT_FORMAT(request->bucket), TEXT_FORMAT(request->key),
                call->retries, cause);
    if (code)
        failure_make(&call->failure, status, code, "The request to the origin failed: %s.", cause);
    finish(call);
}

/* Retries */

static bool method_is(const struct call *call, const char *method)
{
    return strcmp(call->request.method, method) == 0;
}

static bool can_repeat(const struct call *call)
{
    return !call->body_taken && !(call->reached && method_is(call, "POST")) &&
           (!call->reply_delivered || call->events->ask_for_rest);
}

static void on_backoff_over(struct timer *timer)
{
    start_attempt(CONTAINER_OF(timer, struct call, timer));
}

static void repeat(struct call *call, micros delay)
{
    if (call->reply_delivered) {
        call->headers.length = 0;
        call->events->ask_for_rest(call->owner, &call->headers);
    }
    counters_add(COUNTER_ORIGIN_RETRIES, 1);
    timer_start(&call->timer, delay, on_backoff_over);
}

static bool retry(struct call *call)
{
    bool may_have_acted = call->request.once && call->reached && call->request.body_length == 0;
    if (call->retries >= call->request.origin->retries || !can_repeat(call) || may_have_acted ||
        call->retry_after_total + call->retry_after >
            MIN(call->request.origin->timeout, RETRY_AFTER_MAX) ||
        !facts_spend_retry(call->request.origin))
        return false;
    micros backoff = MIN(BACKOFF_FIRST << call->retries, BACKOFF_MAX);
    call->retries++;
    call->retry_after_total += call->retry_after;
    repeat(call, call->retry_after + backoff / 2 + (micros)(base_random() % (uint64_t)backoff));
    return true;
}

/* Refusals */

/* We signed it wrongly, so repeating it does not use the retry budget. If it cannot be repeated the
 * client gets 503, which every SDK retries. */
static void repeat_corrected(struct call *call)
{
    if (can_repeat(call))
        repeat(call, 0);
    else
        fail(call, 503, "ServiceUnavailable",
             "it was signed with an outdated region, time or key; please send it again");
}

static void on_key_renewed(struct keyring_wait *wait)
{
    struct call *call = CONTAINER_OF(wait, struct call, key_wait);
    if (keyring_key(call->request.origin).serial != call->key_serial)
        repeat_corrected(call);
    else if (!ask_for_region(call))
        finish(call);
}

static void on_renewal_late(struct timer *timer)
{
    finish(CONTAINER_OF(timer, struct call, timer));
}

/* A reply to HEAD has no error code. An expired token then shows as a 400, while a 403 more often
 * means missing permissions. */
static bool renew_key(struct call *call, unsigned status)
{
    const struct origin_settings *origin = call->request.origin;
    struct text failure = buffer_text(&call->failure);
    bool bare = failure_body(failure).length == 0, certain = !bare || status == 400;
    if (call->key_renewed || (status != 400 && status != 403) ||
        !(bare || failure_key_code(failure)))
        return false;
    call->key_renewed = true;
    if (keyring_key(origin).serial != call->key_serial)
        repeat_corrected(call);
    else if (keyring_renew(&call->key_wait, origin, certain, on_key_renewed))
        timer_start(&call->timer, certain ? origin->timeout : UNCERTAIN_RENEWAL_WAIT,
                    on_renewal_late);
    else
        return false;
    return true;
}

static bool correct_route(struct call *call)
{
    const struct call_request *request = &call->request;
    struct text failure = buffer_text(&call->failure);
    if (!call->region_corrected &&
        route_learn_region(&call->route, request->origin, request->bucket, failure))
        return call->region_corrected = true;
    if (!call->clock_corrected &&
        route_learn_clock(&call->route, request->origin, failure, call->date))
        return call->clock_corrected = true;
    return false;
}

/* Redirects are not passed on: a client that followed one would bypass the cache, with a signature
 * that the origin may not know. */
static void refuse_redirect(struct call *call, unsigned status)
{
    struct buffer cause = {0}, region = {0};
    buffer_printf(&cause, "it answered %u, a redirect", status);
    if (route_named_region(&region, buffer_text(&call->failure)))
        buffer_printf(&cause, " to region %s", buffer_string(&region));
    buffer_printf(&cause, ", which is not followed; check origin.endpoint and origin.region");
    fail(call, 502, "BadGateway", buffer_string(&cause));
    buffer_free(&cause);
    buffer_free(&region);
}

static void ignore_reply(void *owner, const struct transfer_reply *reply)
{
    (void)owner, (void)reply;
}

/* Another call may have learnt the region since this one was signed. */
static bool adopt_known_region(struct call *call)
{
    const struct origin_settings *origin = call->request.origin;
    struct route known = route_recall(origin, call->request.bucket);
    if (strcmp(route_region(&known, origin), route_region(&call->route, origin)) == 0)
        return false;
    call->route = known;
    call->region_corrected = true;
    repeat_corrected(call);
    return true;
}

static void on_head_bucket_done(void *owner, struct text failure)
{
    (void)failure;
    struct call *call = owner;
    call->head_bucket = NULL;
    route_note_region_checked(call->request.origin, call->request.bucket);
    if (!adopt_known_region(call))
        finish(call);
}

/* A HeadObject that is signed for the wrong region gets a 400 that names no region. The error for a
 * HeadBucket does name it, so send one: that call learns the region in the usual way. */
static bool ask_for_region(struct call *call)
{
    static const struct call_events events = {.reply = ignore_reply, .done = on_head_bucket_done};
    const struct call_request *refused = &call->request;
    unsigned status = failure_status(buffer_text(&call->failure));
    if (status != 400 || !method_is(call, "HEAD") || !refused->key.length || call->region_corrected)
        return false;
    if (adopt_known_region(call))
        return true;
    if (route_region_was_checked(refused->origin, refused->bucket))
        return false;
    struct call_request request = {
        .origin = refused->origin,
        .method = "HEAD",
        .bucket = refused->bucket,
        .counter = COUNTER_ORIGIN_OTHER,
    };
    call->head_bucket = call_start(&request, &events, call);
    return true;
}

static void after_refusal(struct call *call, unsigned status)
{
    if (correct_route(call))
        repeat_corrected(call);
    else if (status < 400)
        refuse_redirect(call, status);
    else if (!renew_key(call, status) && !ask_for_region(call))
        finish(call);
}

/* Events of an attempt */

static void after_failure(struct call *call, enum transfer_result result, const char *cause)
{
    unsigned status = failure_status(buffer_text(&call->failure));
    char answer[32];
    snprintf(answer, sizeof answer, "it answered %u", status);
    if (result == TRANSFER_TIMED_OUT)
        fail(call, 504, "GatewayTimeout", cause);
    else if (result != TRANSFER_OK)
        fail(call, 502, "BadGateway", cause);
    else if (call->request.verbatim || status < 500)
        fail(call, status, NULL, answer);
    else if (status == 503) /* makes the client's SDK back off, as the origin wants */
        fail(call, 503, "SlowDown", answer);
    else
        fail(call, 502, "BadGateway", answer);
}

static struct attempt *other_attempt(struct attempt *attempt)
{
    return &attempt->call->attempts[attempt == attempt->call->attempts];
}

static bool is_transient(unsigned status)
{
    return status == 408 || status == 429 || (status >= 500 && status != 501);
}

static void on_done(void *owner, enum transfer_result result, const char *cause)
{
    struct attempt *attempt = owner;
    struct call *call = attempt->call;
    unsigned status = failure_status(buffer_text(&call->failure));
    attempt->transfer = NULL;
    cancel_attempt(attempt);
    timer_stop(&call->timer);
    /* A 429 says that nothing was done. A 408 may come from a gateway that has passed it on. */
    call->reached = result != TRANSFER_UNREACHABLE && status != 429;
    /* If all bytes of the range arrived and only the final framing is missing, it succeeded. */
    if ((result != TRANSFER_OK && call->range_left > 0) || is_transient(status)) {
        counters_add(COUNTER_ORIGIN_FAILURES, 1);
        if (!other_attempt(attempt)->transfer && !retry(call))
            after_failure(call, result, cause);
    } else if (status && !call->request.passed_target.length) {
        after_refusal(call, status);
    } else {
        finish(call);
    }
}

static void on_reply(void *owner, const struct transfer_reply *reply)
{
    struct attempt *attempt = owner;
    struct call *call = attempt->call;
    if (is_transient(reply->status) && other_attempt(attempt)->transfer) {
        counters_add(COUNTER_ORIGIN_FAILURES, 1);
        cancel_attempt(attempt);
        return;
    }
    cancel_attempt(other_attempt(attempt));
    timer_stop(&call->timer);
    if (reply->status >= 300 && reply->status != 304) {
        if (!date_parse_http(headers_find(&reply->headers, TEXT("date")), &call->date))
            call->date = 0;
        call->retry_after =
            failure_retry_after(&reply->headers, call->date ? call->date : clock_wall());
        failure_from_origin(&call->failure, reply->status, &reply->headers);
        return;
    }
    struct span span;
    uint64_t size;
    if (range_parse_content_range(headers_find(&reply->headers, TEXT("content-range")), &span,
                                  &size) &&
        (reply->length == TRANSFER_LENGTH_UNKNOWN || reply->length == span.end - span.start))
        call->range_left = span.end - span.start;
    call->reply_delivered = true;
    call->events->reply(call->owner, reply);
}

/* The owner may cancel the call when it takes the bytes, but not when it declines them. */
static bool on_data(void *owner, struct text data)
{
    struct call *call = ((struct attempt *)owner)->call;
    if (call->failure.length) {
        size_t room = ERROR_REPLY_MAX - MIN(call->failure.length, ERROR_REPLY_MAX);
        buffer_append_text(&call->failure, text_first(data, room));
        return true;
    }
    call->range_left -= data.length;
    struct account *account = account_hold(call->request.account); /* the event may end the call */
    bool taken = call->events->data(call->owner, data);
    if (taken) {
        counters_add(COUNTER_BYTES_FETCHED, data.length);
        account_charge_bytes(account, data.length);
    } else {
        call->range_left += data.length;
    }
    account_release(account);
    return taken;
}

static size_t on_upload(void *owner, char *into, size_t size)
{
    struct call *call = ((struct attempt *)owner)->call;
    call->body_taken = true;
    return call->events->upload(call->owner, into, size);
}

/* Sending */

static struct key key_for(const struct call *call)
{
    if (call->request.passed_target.length)
        return (struct key){.state = KEY_NONE};
    return keyring_key(call->request.origin);
}

static enum ticket_class class_of(const struct call_request *request)
{
    if (request->relayed)
        return TICKET_RELAY;
    if (request->bulk && request->unsized)
        return TICKET_UNSIZED;
    return request->bulk ? TICKET_BULK : TICKET_SMALL;
}

static void send_attempt(struct attempt *attempt)
{
    static const struct transfer_events events = {on_reply, on_data, on_done, on_upload};
    struct call *call = attempt->call;
    struct key key = key_for(call);
    if (attempt == call->attempts)
        call->key_serial = key.serial;
    counters_add(call->request.counter, 1);
    account_charge_request(call->request.account, call->request.method, call->request.headers);
    attempt->transfer = signer_send(&call->request, &call->route, &key, &events, attempt);
}

static void on_first_byte_late(struct timer *timer)
{
    struct call *call = CONTAINER_OF(timer, struct call, timer);
    struct attempt *hedge = &call->attempts[1];
    if (admission_take_spare(&hedge->ticket, call->request.origin, class_of(&call->request)) &&
        facts_spend_retry(call->request.origin)) {
        counters_add(COUNTER_ORIGIN_HEDGES, 1);
        send_attempt(hedge);
    } else {
        cancel_attempt(hedge);
    }
}

static void report_delay(struct call *call, enum flight_delay delay)
{
    for (size_t i = 0; i < COUNT_OF(call->request.flights); i++)
        waiter_set_delay(call->request.flights[i], delay);
}

static void on_admitted(struct ticket *ticket)
{
    struct call *call = CONTAINER_OF(ticket, struct attempt, ticket)->call;
    struct call_request *request = &call->request;
    timer_stop(&call->timer);
    report_delay(call, FLIGHT_PROMPT);
    call->failure.length = 0;
    call->retry_after = 0;
    call->range_left = TRANSFER_LENGTH_UNKNOWN;
    request->headers = buffer_text(&call->headers);
    send_attempt(&call->attempts[0]);
    /* Relays are not hedged: a hedge that won would need a second relay slot. */
    if (request->origin->hedge_after && !request->background && !request->relayed &&
        !request->has_body && (method_is(call, "GET") || method_is(call, "HEAD")))
        timer_start(&call->timer, request->origin->hedge_after, on_first_byte_late);
}

static void on_not_admitted(struct timer *timer)
{
    fail(CONTAINER_OF(timer, struct call, timer), 503, "SlowDown",
         "all of origin.max_connections stayed in use");
}

static void on_no_key(struct timer *timer)
{
    fail(CONTAINER_OF(timer, struct call, timer), 503, "ServiceUnavailable",
         "there are no credentials for it; objcached's log says why");
}

static void on_key_found(struct keyring_wait *wait)
{
    start_attempt(CONTAINER_OF(wait, struct call, key_wait));
}

static void start_attempt(struct call *call)
{
    const struct call_request *request = &call->request;
    struct ticket *ticket = &call->attempts[0].ticket;
    enum key_state key = key_for(call).state;
    if (key == KEY_FAILED) {
        timer_start(&call->timer, 0, on_no_key);
    } else if (key == KEY_PENDING) {
        timer_start(&call->timer, request->origin->timeout, on_no_key);
        keyring_await(&call->key_wait, request->origin, on_key_found);
    } else if (admission_request(ticket, request->origin, class_of(request), request->background,
                                 on_admitted)) {
        on_admitted(ticket);
    } else {
        timer_start(&call->timer, request->origin->timeout, on_not_admitted);
        if (request->background)
            report_delay(call, FLIGHT_BACKGROUND);
        else if (request->bulk && !ticket->has_slot)
            report_delay(call, FLIGHT_BULK);
    }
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
    settings_hold(request->origin);
    call->request.account =
        account_hold(request->account) ?: account_new_own(request->bucket, request->key);
    call->attempts[0].call = call->attempts[1].call = call;
    copy_texts(call);
    call_hand_over(call, events, owner);
    call->route = route_recall(request->origin, request->bucket);
    facts_earn_retry(request->origin);
    start_attempt(call);
    return call;
}

void call_hand_over(struct call *call, const struct call_events *events, void *owner)
{
    call->events = events;
    call->owner = owner;
}

void call_resume(struct call *call)
{
    for (size_t i = 0; i < COUNT_OF(call->attempts); i++)
        if (call->attempts[i].transfer)
            transfer_resume(call->attempts[i].transfer);
}
