#include "daemon/relay/relay.h"

#include <stdlib.h>

#include "daemon/origin/failure.h"
#include "daemon/process/memory.h"
#include "daemon/request/refuse.h"
#include "http/range.h"

#define ANSWER_QUEUE (256 * KIB)
/* Both buffers, each with a full queue and the piece that filled it. */
#define ANSWER_MEMORY (4 * ANSWER_QUEUE)
/* The queue of a relay that does not have that memory. */
#define SMALL_QUEUE (32 * KIB)

static void on_sent(struct exchange *exchange, bool ok);

static void close_exchange(struct relay *relay)
{
    struct exchange *exchange = relay->exchange;
    if (relay->client_left || (relay->failure.length && exchange->committed))
        exchange_abort(exchange);
    else if (relay->failure.length)
        failure_reply(exchange, buffer_text(&relay->failure));
    else
        exchange_finish(exchange);
    forward_free(&relay->forward);
    memory_give(MEMORY_BODIES, relay->memory);
    buffer_free(&relay->queued);
    buffer_free(&relay->sending);
    buffer_free(&relay->failure);
    relay->events->closed(relay);
}

/* May free the relay. */
static void send_answer(struct relay *relay)
{
    if (relay->is_sending)
        return;
    size_t delayed = relay->delays_last_byte && !relay->ended;
    if (relay->queued.length > delayed && !relay->client_left) {
        buffer_swap(&relay->sending, &relay->queued);
        size_t length = relay->sending.length - delayed;
        buffer_append_text(&relay->queued, text_after(buffer_text(&relay->sending), length));
        relay->is_sending = true;
        exchange_send(relay->exchange, text_first(buffer_text(&relay->sending), length), on_sent);
    } else if (relay->ended) {
        close_exchange(relay);
    }
}

void relay_end(struct relay *relay)
{
    if (relay->call)
        call_cancel(relay->call);
    relay->call = NULL;
    relay->ended = true;
    send_answer(relay);
}

void relay_refuse(struct relay *relay, const struct refusal *refusal, struct text subject)
{
    refuse_note(relay->exchange, COUNTER_REFUSED_BODY, refusal, subject);
    failure_make(&relay->failure, refusal->status, refusal->code, "%s",
                 refuse_describe(refusal, subject));
    relay_end(relay);
}

void relay_resume(struct relay *relay)
{
    if (relay->call)
        call_resume(relay->call);
}

static void on_sent(struct exchange *exchange, bool ok)
{
    struct relay *relay = exchange->owner;
    relay->is_sending = false;
    relay->sending.length = 0;
    relay->client_left = !ok;
    if (!ok && !relay->outlasts_client) {
        relay_end(relay);
        return;
    }
    relay_resume(relay);
    send_answer(relay);
}

/* The headers go out with the first bytes of the body, or at the end. */
static bool is_for_other_bytes(const struct transfer_reply *reply, const struct request *request)
{
    struct range asked = range_parse(headers_find(&request->headers, TEXT("range")));
    struct text content_range = headers_find(&reply->headers, TEXT("content-range"));
    struct span sent, expected;
    uint64_t size;
    return asked.kind != RANGE_NONE && range_parse_content_range(content_range, &sent, &size) &&
           range_resolve(asked, size, &expected) &&
           (sent.start != expected.start || sent.end != expected.end ||
            (reply->length != TRANSFER_LENGTH_UNKNOWN && reply->length != sent.end - sent.start));
}

static void on_reply(void *owner, const struct transfer_reply *reply)
{
    struct relay *relay = owner;
    struct exchange *exchange = relay->exchange;
    if (relay->checks_range && is_for_other_bytes(reply, &exchange->request)) {
        failure_make(&relay->failure, 502, "BadGateway",
                     "The origin's reply is not for the range that was asked for.");
        relay_end(relay);
        return;
    }
    if (relay->events->reply)
        relay->events->reply(relay, reply);
    exchange_begin(exchange, reply->status);
    for (size_t i = 0; i < reply->headers.count; i++) {
        struct header field = reply->headers.fields[i];
        if (!failure_header_is_ours(field.name))
            headers_write(&exchange->reply, field.name, field.value);
    }
    exchange_end_head(exchange, reply->length);
}

/* A piece cannot be taken in part, so an idle relay takes one of any size. */
static bool has_room(struct relay *relay, size_t piece)
{
    if (!relay->is_sending)
        return true;
    if (!relay->memory && relay->queued.length + piece > SMALL_QUEUE &&
        memory_take(MEMORY_BODIES, ANSWER_MEMORY))
        relay->memory = ANSWER_MEMORY;
    return relay->memory ? relay->queued.length < ANSWER_QUEUE
                         : relay->queued.length + piece <= SMALL_QUEUE;
}

static bool on_data(void *owner, struct text data)
{
    struct relay *relay = owner;
    if (!relay->client_left && !has_room(relay, data.length))
        return false;
    if (relay->events->data)
        relay->events->data(relay, data);
    if (!relay->client_left) {
        buffer_append_text(&relay->queued, data);
        send_answer(relay);
    }
    return true;
}

static void on_done(void *owner, struct text failure)
{
    struct relay *relay = owner;
    relay->call = NULL;
    buffer_append_text(&relay->failure, failure);
    relay->events->answered(relay);
}

static size_t on_upload(void *owner, char *into, size_t size)
{
    struct relay *relay = owner;
    return relay->events->upload(relay, into, size);
}

void relay_send(struct relay *relay)
{
    static const struct call_events events = {
        .reply = on_reply, .data = on_data, .done = on_done, .upload = on_upload};
    relay->call = forward_send(&relay->forward, &events, relay);
}

void relay_init(struct relay *relay, const struct relay_events *events, struct exchange *exchange,
                const struct target *target, const struct operation *operation,
                const struct caller *caller)
{
    relay->events = events;
    relay->exchange = exchange;
    exchange->owner = relay;
    exchange->cache = CACHE_BYPASS;
    forward_prepare(&relay->forward, target->origin, &exchange->request, target, operation, caller);
    relay->forward.call.account = exchange->account;
}

static void free_read(struct relay *relay)
{
    free(relay);
}

static struct relay *new_read(struct exchange *exchange, const struct target *target,
                              const struct operation *operation, const struct caller *caller)
{
    static const struct relay_events events = {.answered = relay_end, .closed = free_read};
    assert(operation->only_reads);
    struct relay *relay = base_zeroed(sizeof *relay);
    relay_init(relay, &events, exchange, target, operation, caller);
    return relay;
}

void relay_operation(struct exchange *exchange, const struct target *target,
                     const struct operation *operation, const struct caller *caller)
{
    relay_send(new_read(exchange, target, operation, caller));
}

void relay_start(struct exchange *exchange, const struct target *target)
{
    struct operation operation = target_operation(target, &exchange->request);
    /* Should the signature have expired since, only its x-amz-* headers are lost. */
    struct caller caller;
    caller_identify(&caller, &exchange->request, target, &(struct text){0});
    struct relay *relay = new_read(exchange, target, &operation, &caller);
    relay->forward.call.verbatim = false; /* to fail as the cache would have */
    relay->checks_range = true;
    relay_send(relay);
}
