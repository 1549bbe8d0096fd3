#include "daemon/read/body.h"

#include "daemon/origin/quirk.h"
#include "daemon/process/memory.h"
#include "daemon/process/process.h"
#include "daemon/read/pattern.h"
#include "daemon/read/readahead.h"
#include "shm/counters.h"

#define COPIED_PIECE (64 * KIB)
#define MEMORY_PIECE (256 * KIB)

/* The status line waits for this much of the body, or all of its first source. Until then, any
 * trouble can still get a clean answer. */
#define FIRST_SEND_MIN (128 * KIB)

static void send_next(struct body *body);

static struct source *source_of(struct body *body)
{
    return body->window.current;
}

/* Of the next byte, from the start of its chunk. */
static uint32_t position_of(struct body *body)
{
    return (uint32_t)(source_of(body)->wanted.start % body->window.context.meta->chunk_size);
}

static void write_headers(struct body *body)
{
    if (!body->exchange->committed)
        body->events->write_headers(body);
}

static void resume(struct body *body)
{
    body->state = BODY_WAITING;
    send_next(body);
}

/* False at the end of the span. */
static bool move_on(struct body *body, uint32_t length)
{
    struct window *window = &body->window;
    const struct source *source = source_of(body);
    bool missed = source->missed;
    if (!missed)
        counters_add(COUNTER_BYTES_SERVED, length);
    if (source->wanted.start + length == source->wanted.end)
        reader_close(&body->reader);
    if (!window_advance(window, length))
        return false;
    if (window_is_narrow(window))
        window_widen(window, missed ? exchange_unacknowledged(body->exchange) : 0);
    return true;
}

static void on_sent(struct exchange *exchange, bool ok)
{
    struct body *body = exchange->owner;
    reader_release_result(&body->reader);
    if (!ok)
        body->events->done(body, BODY_CLIENT_GONE, TEXT_NONE);
    else if (move_on(body, body->in_transit))
        resume(body);
    else
        body->events->done(body, BODY_SENT, TEXT_NONE);
}

static void send_bytes(struct body *body, struct text bytes)
{
    write_headers(body);
    body->in_transit = (uint32_t)bytes.length;
    exchange_send(body->exchange, bytes, on_sent);
}

static void on_read(struct reader *reader)
{
    struct body *body = CONTAINER_OF(reader, struct body, reader);
    if (!reader->failure) {
        send_bytes(body, reader->result);
        /* The next hit then reads into memory that is still in the CPU's cache. */
        if (!exchange_borrows(body->exchange, reader->result))
            reader_release_result(reader);
        return;
    }
    if (reader->failure == READER_NOT_RESIDENT)
        body->awaits_checksums = true;
    else
        source_reject(source_of(body), reader->failure);
    resume(body);
}

/* False if the bytes have to be copied. Bringing pages in and then calling sendfile would not do:
 * when memory is short they can be gone again by then, and the loop would wait for the disk. */
static bool send_file(struct body *body, uint32_t start, uint32_t length, enum reader_trust trust)
{
    uint32_t offset;
    int fd = reader_resident_file(&body->reader, start, start + length, trust, &offset);
    if (fd < 0)
        return false;
    write_headers(body);
    ssize_t sent = exchange_send_file(body->exchange, fd, offset, length, on_sent);
    body->in_transit = (uint32_t)MAX(sent, 0);
    if (sent < 0) {
        reader_report_damage(&body->reader);
        source_reject(source_of(body), body->reader.failure);
    }
    return true;
}

static enum reader_trust trust_for(const struct source_view *view)
{
    if (process.settings->cache.verify == VERIFY_RECOVERED)
        return view->record.state.unverified ? READER_CHECK : READER_UNCHECKED;
    return view->has_checksums ? READER_CHECK : READER_FROM_MEMORY;
}

/* TLS holds each piece twice, and only once on the account. */
static uint32_t copied_piece(void)
{
    return memory_is_plentiful(MEMORY_PIECE) ? MEMORY_PIECE : COPIED_PIECE;
}

static void send_from_disk(struct body *body, const struct source_view *view, uint32_t length)
{
    const struct object_meta *meta = body->window.context.meta;
    enum reader_trust trust = trust_for(view);
    uint32_t start = position_of(body);
    uint32_t file_room = (uint32_t)exchange_file_room(body->exchange);
    bool once = process.settings->cache.verify != VERIFY_ALWAYS;
    bool may_send_file = length > READER_SMALL && file_room && (once || trust != READER_CHECK);
    length = MIN(length, file_room ?: copied_piece());
    reader_seek(&body->reader, object_meta_chunk_key(meta, source_of(body)->wanted.start),
                &view->record);
    if (!may_send_file || !send_file(body, start, length, trust))
        reader_read(&body->reader, start, start + length, trust, once, on_read);
}

static void read_ahead_once(struct body *body)
{
    struct source_context *context = &body->window.context;
    const struct policy *policy = context->object->policy;
    if (body->has_read_ahead || !window_is_fully_started(&body->window))
        return;
    body->has_read_ahead = true;
    /* Under `fetch = chunks` a repeated read counts too, if something after it is missing. */
    if (policy->fetch == FETCH_CHUNKS && policy->enabled && !context->read_noted) {
        const struct object_meta *meta = context->meta;
        uint64_t end = context->read.end + (uint64_t)policy->readahead_chunks * meta->chunk_size;
        struct span after = {context->read.end, MIN(end, meta->size)};
        if (pattern_first_missing(meta, after) < after.end)
            context->ahead = pattern_note_read(context->object, meta, context->read);
    }
    if (context->ahead)
        readahead_after(context->object, context->meta, context->read.end, context->ahead);
}

static bool may_begin(struct body *body, const struct source_view *view)
{
    return view->complete || (body->window.context.object->policy->fetch == FETCH_ADAPTIVE &&
                              view->end >= source_of(body)->wanted.start + FIRST_SEND_MIN);
}

/* Without ranges, each chunk would be fetched from the start of the object. */
static bool should_relay(const struct body *body)
{
    const struct source_context *context = &body->window.context;
    return context->meta->size > context->meta->chunk_size &&
           quirk_is_known(context->object->origin, QUIRK_RANGES) &&
           pattern_first_missing(context->meta, context->read) < context->read.end;
}

/* `*source` is the one that the result is about. */
static enum source_result poll_window(struct body *body, struct source_view *view,
                                      struct source **source)
{
    struct window *window = &body->window;
    *source = source_of(body);
    if (!body->exchange->committed && should_relay(body))
        return SOURCE_UNUSABLE;
    enum source_result result = window_poll(window, view);
    if (result != SOURCE_WAITING && result != SOURCE_READY)
        return result;
    read_ahead_once(body);
    if (body->exchange->committed)
        return result;

    struct source *ended = window_find_ended(window);
    if (ended)
        return source_ending(*source = ended);
    return may_begin(body, view) ? result : SOURCE_WAITING;
}

static void send_next(struct body *body)
{
    struct source_view view;
    struct source *source;
    enum source_result state = poll_window(body, &view, &source);
    if (state == SOURCE_WAITING)
        return;
    if (state != SOURCE_READY) {
        body->events->done(body,
                           state == SOURCE_CHANGED  ? BODY_CHANGED
                           : state == SOURCE_FAILED ? BODY_FAILED
                                                    : BODY_RELAY,
                           buffer_text(&source->failure));
        return;
    }
    if (body->awaits_checksums && !view.has_checksums && !view.memory)
        return;
    body->awaits_checksums = false;
    uint32_t length = (uint32_t)(view.end - source_of(body)->wanted.start);
    body->state = BODY_SENDING;
    if (view.memory)
        send_bytes(body, (struct text){view.memory, MIN(length, MEMORY_PIECE)});
    else
        send_from_disk(body, &view, length);
}

static void on_source_changed(struct source_context *context)
{
    struct body *body = CONTAINER_OF(context, struct body, window.context);
    if (body->state == BODY_SENDING)
        window_look_ahead(&body->window);
    else
        send_next(body);
}

void body_start(struct body *body, struct exchange *exchange, const struct object *object,
                const struct object_meta *meta, struct span span, bool open_ended,
                struct window_opening opening, const struct body_events *events)
{
    body->exchange = exchange;
    body->events = events;
    body->state = BODY_WAITING;
    body->has_read_ahead = body->awaits_checksums = false;
    exchange->owner = body;
    body->window.context = (struct source_context){
        .object = object,
        .meta = meta,
        .is_bounded_range = !open_ended,
        .read = span,
        .changed = on_source_changed,
    };
    window_open(&body->window, opening);
    send_next(body);
}

void body_close(struct body *body)
{
    window_close(&body->window);
    reader_close(&body->reader);
}
