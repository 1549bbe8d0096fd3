#include "daemon/read/fill.h"

#include <stdlib.h>

#include "daemon/fleet/fleet.h"
#include "daemon/meta/pinned.h"
#include "daemon/meta/write_note.h"
#include "daemon/origin/failure.h"
#include "daemon/origin/quirk.h"
#include "daemon/process/budget.h"
#include "daemon/process/memory.h"
#include "daemon/read/pattern.h"
#include "daemon/report/account.h"
#include "daemon/store/append.h"
#include "daemon/store/store.h"
#include "io/testing.h"
#include "shm/counters.h"

/* Set aside for the piece that a fill to disk has on its way, which limits fetching ahead. */
#define SHARED_FILL_MEMORY (256 * KIB)
#define WRITE_PAUSE (20 * MILLISECOND)

static struct list lookaheads = LIST_INIT(lookaheads);
static const struct call_events events;

static uint32_t length_of(struct span span)
{
    return (uint32_t)(span.end - span.start);
}

static const struct object_meta *meta_of(const struct fill *fill)
{
    return object_meta_in(&fill->meta);
}

static struct digest key_of(const struct fill *fill)
{
    return object_meta_chunk_key(meta_of(fill), fill->span.start);
}

static uint32_t start_in_chunk(const struct fill *fill)
{
    return (uint32_t)(fill->span.start % meta_of(fill)->chunk_size);
}

/* What the call has yet to bring, for this fill and the next. */
static struct span still_wanted(const struct fill *fill)
{
    return (struct span){fill->span.start + fill->received, (fill->next ?: fill)->span.end};
}

/* Making and ending fills */

bool fill_has_memory_for(uint64_t size)
{
    return memory_has_room(MEMORY_BODIES, size);
}

static bool has_room(const struct object *object, const struct object_meta *meta, struct span span)
{
    if (append_is_possible(object_meta_chunk_key(meta, span.start), length_of(span),
                           object->name.length + object_meta_size(meta)))
        return true;
    log_warning("no cache directory has room for a chunk of %.*s/%.*s; serving it uncached",
                TEXT_FORMAT(object->bucket), TEXT_FORMAT(object->key));
    return false;
}

bool fill_can_store(const struct object *object, const struct object_meta *meta, uint64_t chunk)
{
    return object->policy->enabled && has_room(object, meta, object_meta_chunk_span(meta, chunk));
}

static struct fill *fill_new(const struct fill_request *request, struct span span)
{
    struct fill *fill = base_zeroed(sizeof *fill);
    fill->state = FLIGHT_RUNNING;
    fill->span = span;
    fill->started = clock_now();
    object_copy(&fill->object, request->object);
    buffer_append(&fill->meta, request->meta, object_meta_size(request->meta));
    if (quirk_is_known(fill->object.origin, QUIRK_RANGES))
        fill->form = FILL_WHOLE;
    else if (quirk_is_known(fill->object.origin, QUIRK_IF_MATCH))
        fill->form = FILL_RANGE;
    return fill;
}

static struct fill *fill_new_shared(const struct fill_request *request, struct span span,
                                    struct flight *flight)
{
    struct fill *fill = fill_new(request, span);
    fill->flight = flight;
    fill->purpose = request->purpose;
    if (fill->purpose == FILL_LOOKAHEAD)
        list_append(&lookaheads, &fill->node);
    memory_add(MEMORY_BODIES, SHARED_FILL_MEMORY);
    pattern_charge(request->meta, length_of(span));
    return fill;
}

struct fill *fill_new_private(const struct fill_request *request, struct span span)
{
    struct fill *fill = fill_new(request, span);
    fill->pooled = fleet_pools(request->object);
    fill->memory = base_resize(NULL, length_of(span));
    memory_add(MEMORY_BODIES, length_of(span));
    return fill;
}

static void hang_up(struct fill *fill)
{
    get_cancel(&fill->get);
}

void fill_free(struct fill *fill)
{
    hang_up(fill);
    if (fill->append)
        append_release(fill->append);
    if (fill->purpose == FILL_READAHEAD)
        budget_give(BUDGET_READAHEAD);
    memory_give(MEMORY_BODIES, fill->memory ? length_of(fill->span) : SHARED_FILL_MEMORY);
    list_remove(&fill->node);
    timer_stop(&fill->timeout);
    object_free(&fill->object);
    buffer_free(&fill->meta);
    buffer_free(&fill->failure);
    free(fill->memory);
    free(fill);
}

/* The fill may be gone afterwards. */
static void end(struct fill *fill, enum flight_state state)
{
    hang_up(fill);
    if (state == FLIGHT_CHANGED && object_is_unchanged_since(&fill->object, meta_of(fill)->stamp))
        object_note_change(&fill->object);
    if (state == FLIGHT_UNSTORED)
        account_note_not_admitted(object_meta_chunk_key(meta_of(fill), fill->span.start),
                                  start_in_chunk(fill), length_of(fill->span));
    if (state == FLIGHT_DONE)
        counters_observe(fill->purpose >= FILL_READAHEAD ? HISTOGRAM_CHUNK_READAHEAD
                                                         : HISTOGRAM_CHUNK_FOREGROUND,
                         clock_now() - fill->started);

    /* A client who has joined a readahead still gets a try of its own. */
    fill->state =
        state == FLIGHT_FAILED && fill->purpose == FILL_READAHEAD ? FLIGHT_ABANDONED : state;
    fill->ended = clock_now();
    if (fill->next) {
        waiter_end(fill->next->flight, FLIGHT_ABANDONED, TEXT_NONE);
        fill_free(fill->next);
    }
    if (fill->flight) {
        waiter_end(fill->flight, fill->state, buffer_text(&fill->failure));
        fill_free(fill);
    } else if (fill->changed) {
        fill->changed(fill->owner);
    }
}

static void reject_reply(struct fill *fill, const char *fault)
{
    counters_add(COUNTER_ORIGIN_UNUSABLE, 1);
    log_warning("the origin's reply for %.*s/%.*s %s; relaying reads that have not begun",
                TEXT_FORMAT(fill->object.bucket), TEXT_FORMAT(fill->object.key), fault);
    end(fill, FLIGHT_UNUSABLE);
}

static bool is_unwanted(const struct fill *fill)
{
    return fill->purpose == FILL_LOOKAHEAD && get_is_running(fill->get) && !fill->flight->reached &&
           worker_set_is_empty(&fill->flight->waiters);
}

void fill_stop_unwanted(void)
{
    list_for_each (node, &lookaheads)
        if (is_unwanted(CONTAINER_OF(node, struct fill, node)))
            end(CONTAINER_OF(node, struct fill, node), FLIGHT_ABANDONED);
}

/* Flights */

/* An owner must never wait for a copy, since the copy may be waiting for it. */
static struct digest copy_flight_id(struct digest key)
{
    return (struct digest){~key.high, key.low};
}

/* A fill that was not admitted ends as abandoned: a follower is a second request, and may be. */
static enum fill_claim claim_flight(const struct fill_request *request, bool pooled,
                                    struct waiter *waiter, uint64_t position, struct span extent,
                                    struct fill **fill)
{
    const struct object_meta *meta = request->meta;
    struct digest key = object_meta_chunk_key(meta, position);
    uint64_t base = position - position % meta->chunk_size;
    struct flight_extent offered = {(uint32_t)(extent.start - base), (uint32_t)(extent.end - base)};
    if (request->purpose < FILL_READAHEAD)
        account_note_missing(request->object->account, key, (uint32_t)(position - base));
    struct digest id = pooled ? copy_flight_id(key) : key;
    if (request->overtakes)
        id.low = ~id.low;
    enum waiter_role role = waiter_join_extent(waiter, id, (uint32_t)(position - base), offered);
    if (role != WAITER_LEADS)
        return role == WAITER_FOLLOWS ? FILL_FOLLOWS : FILL_NOT_STORED;

    struct flight *flight = waiter->flight;
    struct span span = {base + flight->extent.start, base + flight->extent.end};
    struct index_value record;
    bool on_disk = store_find(key, (uint32_t)(position - base), &record);
    bool no_room = !on_disk && !has_room(request->object, meta, span);
    if (on_disk || no_room ||
        (request->purpose != FILL_WARM && !pinned_covers(request->object) &&
         !store_admit(key, flight->extent.start, length_of(span)))) {
        if (!on_disk)
            account_note_not_admitted(key, flight->extent.start, length_of(span));
        waiter_leave(waiter);
        waiter_end(flight, no_room ? FLIGHT_UNSTORED : FLIGHT_ABANDONED, TEXT_NONE);
        return on_disk ? FILL_ON_DISK : FILL_NOT_STORED;
    }
    *fill = fill_new_shared(request, span, flight);
    (*fill)->pooled = pooled;
    return FILL_LEADS;
}

/* A flight from the origin shows that this host is the owner. A herd shares one copy, as its second
 * reader makes the bytes ones that are read often. */
enum fill_claim fill_claim(const struct fill_request *request, struct waiter *waiter,
                           uint64_t position, struct span extent, struct fill **fill)
{
    const struct object_meta *meta = request->meta;
    struct digest key = object_meta_chunk_key(meta, position);
    uint32_t offset = (uint32_t)(position % meta->chunk_size);
    bool pooled = fleet_pools(request->object) && !waiter_running_end(key, offset);
    if (pooled && request->purpose != FILL_WARM &&
        !waiter_running_end(copy_flight_id(key), offset) &&
        !fleet_wants_copy(meta, (struct span){position, extent.end}))
        return FILL_NOT_STORED;
    return claim_flight(request, pooled, waiter, position, extent, fill);
}

struct fill *fill_lead(const struct fill_request *request, uint64_t position, struct span extent,
                       enum fill_claim *claim)
{
    struct waiter waiter = {0}; /* it leaves before it could be called */
    struct fill *fill = NULL;
    *claim = fill_claim(request, &waiter, position, extent, &fill);
    waiter_leave(&waiter);
    return fill;
}

uint64_t fill_extend(struct fill *fill, uint64_t end)
{
    uint64_t start = fill->span.end;
    if (start >= end || fill->pooled || start % meta_of(fill)->chunk_size != 0)
        return start;
    struct fill_request request = {&fill->object, meta_of(fill), FILL_FOR_CLIENT, false};
    struct span extent = {start, MIN(end, pattern_gap(meta_of(fill), start).end)};
    struct waiter waiter = {0};
    if (extent.start < extent.end)
        claim_flight(&request, false, &waiter, start, extent, &fill->next);
    waiter_leave(&waiter);
    return still_wanted(fill).end;
}

/* Storing */

/* The record is indexed before the flight ends: a reader who comes in between finds one of them. */
static void on_stored(void *owner)
{
    struct fill *fill = owner;
    const struct append *append = fill->append;
    struct flight *flight = fill->flight;
    flight->place = append->place;
    if (append->state != APPEND_RUNNING) {
        struct index_value record;
        if (append->state == APPEND_DONE && flight->read_end)
            store_use(key_of(fill), start_in_chunk(fill), flight->read_end, &record);
        flight->progress = append->written;
        end(fill, append->state == APPEND_DONE ? FLIGHT_DONE : FLIGHT_UNSTORED);
        return;
    }
    if (flight->progress != append->written) {
        flight->progress = append->written;
        waiter_announce(flight);
    }
    get_resume(fill->get);
}

static void start_storing(struct fill *fill)
{
    struct buffer stored = {0};
    object_meta_write_stored(&stored, &fill->object, meta_of(fill));
    struct append_request request = {
        .key = key_of(fill),
        .name = object_name_hash(&fill->object),
        .start = start_in_chunk(fill),
        .length = length_of(fill->span),
        .meta = buffer_text(&stored),
        .state = {.readahead = fill->purpose == FILL_READAHEAD,
                  .warm = fill->purpose == FILL_WARM,
                  .awaited = fill->purpose == FILL_LOOKAHEAD},
    };
    fill->append = append_start(&request, on_stored, fill);
    counters_add(COUNTER_FLEET_COPIES, get_answer(fill->get).from_owner);
    buffer_free(&stored);
}

static void complete(struct fill *fill)
{
    struct span footer;
    hang_up(fill);
    timer_stop(&fill->timeout);
    if (fill->found_footer && fill->span.end == meta_of(fill)->size &&
        plan_parquet_footer(fill->tail, fill->span.end, &footer))
        fill->found_footer(&fill->object, meta_of(fill), footer);
    /* A write that has ended meanwhile could not find this record, which it would have purged. */
    if (!fill->append)
        end(fill, FLIGHT_DONE);
    else if (write_note_judge(&fill->object, meta_of(fill)) == WRITE_NOTE_REPLACED)
        end(fill, FLIGHT_CHANGED);
    else
        append_finish(fill->append);
}

/* The origin's reply */

static void accept_reply(struct fill *fill, struct span sent)
{
    fill->skip = still_wanted(fill).start - sent.start;
    fill->has_surplus = sent.end > still_wanted(fill).end;
    if (fill->flight && !fill->append)
        start_storing(fill);
}

/* False when no simpler request is left to try. */
static bool fall_back(struct fill *fill, enum fill_form form)
{
    if (form <= fill->form || form > FILL_WHOLE)
        return false;
    hang_up(fill);
    fill->form = form;
    fill->fell_back = true;
    fill->pooled = false;
    fill_fetch(fill);
    return true;
}

static struct range range_asked(const struct fill *fill)
{
    return fill->form == FILL_WHOLE ? (struct range){RANGE_NONE} : get_range_of(still_wanted(fill));
}

static void give_up_on_writes(struct fill *fill)
{
    counters_add(COUNTER_LIMIT_WRITE_WAIT, 1);
    log_warning(
        "writes of %.*s/%.*s have been under way for too long to tell which version the origin "
        "sends, so downloads of it are cut short; write it less often, or under new keys",
        TEXT_FORMAT(fill->object.bucket), TEXT_FORMAT(fill->object.key));
    end(fill, FLIGHT_CHANGED);
}

/* While a write that may keep the ETag is under way, a reply could be from either side of it. The
 * wait outlasts the note of any one write, so only a series of them exhausts it. */
static void await_write(struct timer *timer)
{
    struct fill *fill = CONTAINER_OF(timer, struct fill, timeout);
    micros now = clock_aging();
    hang_up(fill);
    if (!fill->write_deadline)
        fill->write_deadline =
            now + MAX(fill->object.origin->timeout, WRITE_NOTE_PENDING_MAX) + WRITE_PAUSE;
    if (write_note_judge(&fill->object, meta_of(fill)) != WRITE_NOTE_PENDING)
        fill_fetch(fill);
    else if (now < fill->write_deadline)
        timer_start(timer, WRITE_PAUSE, await_write);
    else
        give_up_on_writes(fill);
}

/* For a reply that is accepted. An ignored range costs little if the object is one chunk. */
static void note_quirk(struct fill *fill, struct span sent)
{
    const struct object_meta *meta = meta_of(fill);
    const struct origin_settings *origin = fill->object.origin;
    if (fill->fell_back)
        quirk_note(origin, fill->form == FILL_WHOLE ? QUIRK_RANGES : QUIRK_IF_MATCH);
    fill->fell_back = false;
    if (meta->size > meta->chunk_size && get_range_was_ignored(range_asked(fill), sent, meta->size))
        quirk_note(origin, QUIRK_RANGES);
}

/* Some origins ignore If-Match, and some give two versions one ETag, so we compare here as well. */
static void on_reply(void *owner, const struct transfer_reply *reply)
{
    struct fill *fill = owner;
    const struct object_meta *meta = meta_of(fill);
    struct span sent;
    uint64_t size;
    enum get_reply kind = get_check_reply(reply, range_asked(fill), &sent, &size);
    if (kind == GET_REPLY_AMBIGUOUS) {
        bool whole = size == meta->size || fill->form == FILL_WHOLE;
        kind = whole ? GET_REPLY_WHOLE : GET_REPLY_ODD;
        sent.end = size = meta->size;
    }

    enum write_note_verdict written = write_note_judge(&fill->object, meta);
    if (headers_find(&reply->headers, TEXT("etag")).length == 0) {
        /* A 200 may be a proxy's error page, which says nothing about ranges. */
        if (!fall_back(fill, reply->status == 206 ? FILL_WHOLE : fill->form + 1))
            reject_reply(fill, "has no ETag");
    } else if (!object_meta_matches(meta, &reply->headers) || written == WRITE_NOTE_REPLACED ||
               (kind != GET_REPLY_ODD && size != meta->size)) {
        end(fill, FLIGHT_CHANGED);
    } else if (written == WRITE_NOTE_PENDING) {
        await_write(&fill->timeout);
    } else if (fill->flight && !fill->append && get_answer(fill->get).same_host) {
        end(fill, FLIGHT_ABANDONED); /* its readers find the owner's own record */
    } else if (kind != GET_REPLY_ODD) {
        note_quirk(fill, sent);
        accept_reply(fill, sent);
    } else if (!fall_back(fill, FILL_WHOLE)) {
        reject_reply(fill, "is not for the bytes that were asked for");
    }
}

static void keep_tail(struct fill *fill, struct text bytes)
{
    size_t added = MIN(bytes.length, sizeof fill->tail), kept = sizeof fill->tail - added;
    memmove(fill->tail, fill->tail + added, kept);
    memcpy(fill->tail + kept, bytes.data + bytes.length - added, added);
}

static bool take_bytes(struct fill *fill, struct text bytes)
{
    uint64_t position = still_wanted(fill).start;
    if (!fill->append)
        memcpy(fill->memory + fill->received, bytes.data, bytes.length);
    else if (!append_add(fill->append, bytes))
        return false;
    if (fill->append && position < fill->needed_end && position + bytes.length >= fill->needed_end)
        append_flush(fill->append);
    keep_tail(fill, bytes);
    fill->received += (uint32_t)bytes.length;
    return true;
}

/* The next fill is offered the same data, and skips the `used` bytes of it. */
static struct fill *hand_over(struct fill *fill, size_t used)
{
    struct fill *next = fill->next;
    next->get = fill->get;
    next->form = fill->form;
    next->started = fill->started;
    next->skip = used;
    next->has_surplus = fill->has_surplus;
    next->needed_end = fill->needed_end;
    next->found_footer = fill->found_footer;
    memcpy(next->tail, fill->tail, sizeof next->tail);
    get_hand_over(next->get, &events, next);
    start_storing(next);

    fill->get = (struct get){0};
    fill->next = NULL;
    complete(fill);
    return next;
}

/* Sets `*next` if the rest of the data is another fill's. */
static bool offer_data(struct fill *fill, struct text data, struct fill **next)
{
    size_t skipped = MIN(fill->skip, data.length);
    struct text rest = text_after(data, skipped);
    struct text useful = text_first(rest, length_of(fill->span) - fill->received);
    if (is_unwanted(fill)) {
        end(fill, FLIGHT_ABANDONED);
        return true;
    }
    if (rest.length > length_of(still_wanted(fill)) && !fill->has_surplus) {
        reject_reply(fill, "is longer than its range");
        return true;
    }
    if (useful.length && !take_bytes(fill, useful))
        return false;
    fill->skip -= skipped;

    bool full = fill->received == length_of(fill->span);
    if (full && fill->next)
        *next = hand_over(fill, skipped + useful.length);
    else if (full && fill->has_surplus)
        complete(fill);
    else if (fill->changed)
        fill->changed(fill->owner);
    return true;
}

static bool on_data(void *owner, struct text data)
{
    struct fill *next = NULL, *after_next = NULL;
    bool taken = offer_data(owner, data, &next);
    return next ? offer_data(next, data, &after_next) : taken;
}

/* The origin has shown us this version without If-Match, so that header may even be the cause of a
 * 403 or a 404. */
static bool may_blame_form(const struct fill *fill, struct text failure)
{
    unsigned status = failure_status(failure);
    return get_may_blame_headers(failure) ||
           (fill->form == FILL_RANGE_IF_MATCH && (status == 403 || status == 404) &&
            !failure_has_code(failure, "InvalidObjectState") && !failure_key_code(failure));
}

/* A 412 or a 416 is usually true, and a simpler request then shows another version. */
static void on_done(void *owner, struct text failure)
{
    struct fill *fill = owner;
    unsigned status = failure_status(failure);
    bool from_owner = get_answer(fill->get).from_owner;
    fill->get = (struct get){0};
    if (!from_owner && may_blame_form(fill, failure) && fall_back(fill, fill->form + 1))
        return;
    if (status == 412 || status == 404 || status == 416) {
        end(fill, FLIGHT_CHANGED);
    } else if (failure.length) {
        buffer_append_text(&fill->failure, failure);
        end(fill, FLIGHT_FAILED);
    } else if (fill->received < length_of(fill->span)) {
        reject_reply(fill, "is shorter than its range");
    } else {
        complete(fill);
    }
}

/* The request */

static void write_headers(void *owner, struct buffer *lines)
{
    struct fill *fill = owner;
    get_write_headers(lines, &fill->object, range_asked(fill));
    if (fill->form == FILL_RANGE_IF_MATCH)
        headers_write(lines, TEXT("If-Match"), object_meta_etag(meta_of(fill)));
}

static const struct call_events events = {
    .reply = on_reply,
    .data = on_data,
    .done = on_done,
    .ask_for_rest = write_headers,
};

/* Once a client waits for it, it is no longer readahead, and slow transfers are not cut off. */
static void on_timeout(struct timer *timer)
{
    struct fill *fill = CONTAINER_OF(timer, struct fill, timeout);
    if (worker_set_is_empty(&fill->flight->waiters))
        end(fill, FLIGHT_ABANDONED);
    else
        timer_start(timer, fill->object.policy->readahead_timeout, on_timeout);
}

void fill_fetch(struct fill *fill)
{
    struct buffer lines = {0};
    write_headers(fill, &lines);
    testing_fail_point("fill_begun");
    struct get_request get = {
        .object = &fill->object,
        .lines = buffer_text(&lines),
        .length = length_of(still_wanted(fill)),
        .flights = {waiter_handle_of(fill->flight),
                    waiter_handle_of(fill->next ? fill->next->flight : NULL)},
        .pooled = fill->pooled,
        .range = get_range_of(still_wanted(fill)),
        .flags = fill->flight ? PEER_EXACT : 0,
        .version = meta_of(fill),
    };
    fill->get = get_start(&get, &events, fill);
    if (fill->purpose == FILL_READAHEAD && fill->object.policy->readahead_timeout)
        timer_start(&fill->timeout, fill->object.policy->readahead_timeout, on_timeout);
    buffer_free(&lines);
}

void fill_adopt(struct fill *fill, struct get get, struct span sent, micros started)
{
    fill->get = get;
    fill->started = started;
    get_hand_over(get, &events, fill);
    accept_reply(fill, sent);
}
