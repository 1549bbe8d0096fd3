#include "daemon/relay/relay.h"

#include <stdlib.h>

#include "daemon/origin/call.h"
#include "daemon/origin/failure.h"

#define QUEUED_MAX (256 * KIB)

struct relay {
    struct exchange *exchange;
    struct call *call; /* NULL once the origin is done */
    struct buffer queued, sending;
    bool busy, cut_short;
};

static void on_sent(struct exchange *exchange, bool ok);

static void release(struct relay *relay)
{
    if (relay->call)
        call_cancel(relay->call);
    buffer_free(&relay->queued);
    buffer_free(&relay->sending);
    free(relay);
}

static void pump(struct relay *relay)
{
    if (relay->busy)
        return;
    if (relay->queued.length) {
        struct buffer spare = relay->sending;
        relay->sending = relay->queued;
        relay->queued = spare;
        relay->busy = true;
        exchange_send(relay->exchange, buffer_text(&relay->sending), on_sent);
        if (relay->call)
            call_resume(relay->call);
    } else if (!relay->call) {
        if (relay->cut_short)
            exchange_abort(relay->exchange);
        else
            exchange_finish(relay->exchange);
        release(relay);
    }
}

static void on_sent(struct exchange *exchange, bool ok)
{
    struct relay *relay = exchange->owner;
    relay->busy = false;
    relay->sending.length = 0;
    if (ok) {
        pump(relay);
        return;
    }
    exchange_abort(exchange);
    release(relay);
}

static void on_head(void *owner, const struct transfer_reply *reply)
{
    struct exchange *exchange = ((struct relay *)owner)->exchange;
    exchange_begin(exchange, reply->status);
    for (size_t i = 0; i < reply->headers.count; i++) {
        struct header field = reply->headers.fields[i];
        if (!failure_header_is_ours(field.name))
            headers_write(&exchange->reply, field.name, field.value);
    }
    exchange_end_head(exchange, reply->length);
}

static bool on_data(void *owner, struct text data)
{
    struct relay *relay = owner;
    if (relay->queued.length >= QUEUED_MAX)
        return false;
    buffer_append_text(&relay->queued, data);
    pump(relay);
    return true;
}

static void on_done(void *owner, struct text failure)
{
    struct relay *relay = owner;
    relay->call = NULL;
    if (failure.length && !relay->exchange->committed) {
        failure_reply(relay->exchange, failure);
        release(relay);
        return;
    }
    relay->cut_short = failure.length > 0;
    pump(relay);
}

static bool is_passed_on(struct text name)
{
    return headers_list_has(TEXT("range,if-match,if-none-match,if-modified-since,"
                                 "if-unmodified-since,if-range,x-amz-checksum-mode"),
                            name);
}

void relay_start(struct exchange *exchange, const struct target *target)
{
    static const struct call_events events = {.head = on_head, .data = on_data, .done = on_done};
    const struct request *request = &exchange->request;
    struct buffer headers = {0}, query = {0};
    for (size_t i = 0; i < request->headers.count; i++)
        if (is_passed_on(request->headers.fields[i].name))
            headers_write(&headers, request->headers.fields[i].name,
                          request->headers.fields[i].value);
    for (size_t i = 0; i < target->query.count; i++) {
        struct uri_parameter parameter = target->query.parameters[i];
        if (!text_starts_with_nocase(parameter.name, TEXT("x-amz-")))
            uri_query_append(&query, parameter.name, parameter.value);
    }
    struct relay *relay = exchange->owner = base_zeroed(sizeof *relay);
    relay->exchange = exchange;
    exchange->cache = CACHE_BYPASS;
    struct call_request call = {
        .origin = target->origin,
        .method = request->method_name.data,
        .bucket = target->bucket,
        .key = target->key,
        .query = buffer_text(&query),
        .headers = buffer_text(&headers),
        .counter = request->method == HTTP_HEAD ? COUNTER_ORIGIN_HEAD : COUNTER_ORIGIN_GET,
    };
    relay->call = call_start(&call, &events, relay);
    buffer_free(&headers);
    buffer_free(&query);
}
