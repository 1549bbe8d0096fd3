#include "daemon/read/meta_fetch.h"

#include "daemon/fleet/fleet.h"
#include "daemon/fleet/freshness.h"
#include "daemon/meta/generation.h"
#include "daemon/meta/list_lookup.h"
#include "daemon/meta/meta_cache.h"
#include "daemon/origin/failure.h"
#include "daemon/origin/quirk.h"
#include "daemon/read/pattern.h"
#include "daemon/read/readahead.h"
#include "daemon/store/store.h"
#include "shm/counters.h"

#define NO_RANGE ((struct range){RANGE_NONE})

/* Beyond any object, and safe to add a chunk to. */
#define OFFSET_MAX ((uint64_t)1 << 62)

static void send_request(struct meta_fetch *fetch, unsigned form);

static const struct object *object_of(const struct meta_fetch *fetch)
{
    return fetch->request->object;
}

static const struct object_meta *prior_of(const struct meta_fetch *fetch)
{
    return fetch->prior.length ? object_meta_in(&fetch->prior) : NULL;
}

static bool has_sent(const struct meta_fetch *fetch, unsigned form)
{
    return fetch->forms_sent >> form & 1;
}

/* Choosing the request */

static struct range chunk_at(const struct policy *policy, uint64_t position)
{
    uint64_t start = MIN(position, OFFSET_MAX) / policy->chunk_size * policy->chunk_size;
    return (struct range){RANGE_FROM, start, start + policy->chunk_size - 1};
}

/* For an object of unknown size. What will not be stored is not worth widening. A private fill
 * holds at most a chunk, so a longer suffix needs the size first. */
static struct range guess_range(const struct meta_fetch_request *request)
{
    const struct policy *policy = request->object->policy;
    struct range asked = request->range;
    bool exact = !policy->enabled || (policy->fetch == FETCH_ADAPTIVE && store_is_selective() &&
                                      asked.last - asked.first < policy->chunk_size);
    if (exact && asked.kind == RANGE_FROM && asked.first < OFFSET_MAX)
        return (struct range){RANGE_FROM, asked.first,
                              MIN(asked.last, asked.first + policy->chunk_size - 1)};
    if (policy->fetch == FETCH_CHUNKS)
        return asked.kind == RANGE_SUFFIX ? NO_RANGE : chunk_at(policy, asked.first);
    if (exact && asked.kind == RANGE_SUFFIX)
        return asked.last <= policy->chunk_size ? asked : NO_RANGE;
    return plan_first_range(asked, policy->chunk_size);
}

/* A chunk has one owner, so a range must not run on into the next. */
static struct range clip_to_chunk(const struct policy *policy, struct range range)
{
    if (range.kind == RANGE_FROM)
        range.last = MIN(range.last, chunk_at(policy, range.first).last);
    return range;
}

/* A suffix is kept by the owner of the first chunk, which costs a second copy. That is worth a
 * round trip only for a short one, and only while the size is not known. */
static struct range range_for_owner(const struct meta_fetch *fetch, struct range range)
{
    const struct policy *policy = object_of(fetch)->policy;
    if (range.kind == RANGE_SUFFIX &&
        (prior_of(fetch) || range.last > MAX(policy->chunk_size / 4, PLAN_SPLIT_MIN)))
        return NO_RANGE;
    return clip_to_chunk(policy, range);
}

/* As the owner. */
static struct range range_for_peer(const struct meta_fetch *fetch)
{
    const struct object *object = object_of(fetch);
    const struct object_meta *prior = prior_of(fetch);
    struct range asked = message_range(&object->for_peer->request);
    struct span wanted;
    if (!fetch->request->wants_body)
        return NO_RANGE;
    if (prior && prior->size && range_resolve(asked, prior->size, &wanted)) {
        struct span gap = pattern_gap(prior, wanted.start);
        struct span chunk = object_meta_chunk_span(prior, wanted.start / prior->chunk_size);
        if (gap.start != chunk.start || gap.end != chunk.end)
            return NO_RANGE;
    }
    if (object->for_peer->request.flags & PEER_EXACT &&
        asked.last - asked.first < object->policy->chunk_size)
        return asked;
    return clip_to_chunk(object->policy, guess_range(fetch->request));
}

/* No range means that HEAD will do. A prior version with nothing on disk saves no request, so the
 * size in it is not relied on. */
static struct range choose_range(const struct meta_fetch *fetch)
{
    const struct meta_fetch_request *request = fetch->request;
    const struct object_meta *prior = prior_of(fetch);
    struct span wanted;
    if (!request->wants_body)
        return NO_RANGE;
    if (!prior || prior->size == 0)
        return guess_range(request);
    if (!range_resolve(request->range, prior->size, &wanted))
        return NO_RANGE;

    struct span gap = pattern_gap(prior, wanted.start);
    struct span chunk = object_meta_chunk_span(prior, wanted.start / prior->chunk_size);
    if (gap.start == gap.end)
        return NO_RANGE;
    if (request->object->policy->fetch == FETCH_CHUNKS)
        return chunk_at(request->object->policy, wanted.start);
    if (gap.start == chunk.start && gap.end == chunk.end)
        return guess_range(request);
    return get_range_of(pattern_extent(request->object, prior, wanted, 0));
}

/* A request without a range is cut off after the bytes that are kept, which wastes what is in
 * transit. So it is sent only where a range would not do. */
static unsigned choose_form(const struct meta_fetch *fetch)
{
    const struct meta_fetch_request *request = fetch->request;
    const struct origin_settings *origin = request->object->origin;
    bool avoid_range =
        quirk_is_known(origin, QUIRK_RANGES) || quirk_is_known(origin, QUIRK_FIRST_RANGE);
    bool was_empty = prior_of(fetch) && prior_of(fetch)->size == 0;
    if (fetch->range.kind == RANGE_NONE)
        return META_FETCH_HEAD;
    if (request->range.kind == RANGE_NONE && (avoid_range || was_empty || request->wants_checksums))
        return META_FETCH_WHOLE;
    return avoid_range ? META_FETCH_HEAD : META_FETCH_RANGE;
}

/* For when HEAD would do, but has no body to give the cause of an error. */
static unsigned form_with_body(const struct meta_fetch *fetch)
{
    return fetch->request->wants_checksums ? META_FETCH_WHOLE : META_FETCH_RANGE;
}

/* The reply */

/* The flight starts before the metadata is published, so whoever finds the one finds the other. */
static struct fill *fill_for(struct meta_fetch *fetch, struct span span)
{
    const struct object *object = object_of(fetch);
    const struct object_meta *meta = object_meta_in(fetch->answer);
    struct fill_request request = {
        .object = object, .meta = meta, .purpose = fetch->request->purpose};
    enum fill_claim claim = FILL_NOT_STORED;
    struct fill *fill = NULL;
    if (object->policy->enabled) {
        struct span chunk = object_meta_chunk_span(meta, span.start / meta->chunk_size);
        fill = fill_lead(&request, span.start, (struct span){span.start, MIN(span.end, chunk.end)},
                         &claim);
    }
    if (fill)
        span.end = fill_extend(fill, span.end);
    else if (claim == FILL_NOT_STORED && fill_has_memory_for(span.end - span.start))
        fill = fetch->opening.fill = fill_new_private(&request, span);
    if (fill)
        fetch->opening.span = span;
    return fill;
}

static void keep_body(struct meta_fetch *fetch, struct span sent, uint64_t size)
{
    const struct meta_fetch_request *request = fetch->request;
    struct span span, wanted;
    struct fill *fill = range_resolve(fetch->range, size, &span) ? fill_for(fetch, span) : NULL;
    if (!fill)
        return;
    if (request->range.kind != RANGE_NONE && range_resolve(request->range, size, &wanted)) {
        fill->needed_end = wanted.end;
        if (wanted.end == size && (fill->flight || fill->pooled) && !request->object->for_peer &&
            request->purpose != FILL_WARM && request->object->policy->fetch == FETCH_ADAPTIVE)
            fill->found_footer = readahead_footer;
    }
    fill_adopt(fill, fetch->get, sent, fetch->started);
    fetch->get = (struct get){0};
}

static void hang_up(struct meta_fetch *fetch)
{
    get_cancel(&fetch->get);
}

static void finish(struct meta_fetch *fetch, enum meta_fetch_result result)
{
    hang_up(fetch);
    if (result == META_FETCH_UNCACHEABLE)
        fetch->answer->length = 0;
    buffer_free(&fetch->prior);
    buffer_free(&fetch->first_failure);
    fetch->done(fetch, result);
}

/* False if the reply does not tell the object's size. */
static bool read_size(struct meta_fetch *fetch, const struct transfer_reply *reply,
                      struct span *sent, uint64_t *size)
{
    bool ranged = fetch->form == META_FETCH_RANGE ||
                  (fetch->form == META_FETCH_WHOLE && get_answer(fetch->get).from_owner);
    enum get_reply kind = get_check_reply(reply, ranged ? fetch->range : NO_RANGE, sent, size);
    fetch->range_misread |= ranged && kind == GET_REPLY_ODD;
    return (kind == GET_REPLY_RANGE || kind == GET_REPLY_WHOLE) && *size <= OFFSET_MAX;
}

/* Ages add up over hops, so the TTL counts from when the owner asked. A change that another process
 * was just recording may be within our stamp, though the owner was not told of it. */
static void allow_for_age(struct meta_fetch *fetch)
{
    struct peer_answer answer = get_answer(fetch->get);
    if (!answer.from_owner)
        return;
    uint64_t change = freshness_last_change(object_of(fetch));
    fetch->asked -= answer.age;
    if (change > fetch->last_change)
        fetch->stamp = MIN(fetch->stamp, change - 1);
}

/* In a fleet several lookups of one object run at once, and they must agree on its version's name.
 */
static void update_prior(struct meta_fetch *fetch)
{
    struct buffer latest = {0};
    micros fetched;
    enum meta_cache_state state = meta_cache_find(object_of(fetch), false, &latest, &fetched);
    if (state != META_UNKNOWN && state != META_MISSING) {
        fetch->prior.length = 0;
        buffer_append_text(&fetch->prior, buffer_text(&latest));
    }
    buffer_free(&latest);
}

static void on_reply(void *owner, const struct transfer_reply *reply)
{
    struct meta_fetch *fetch = owner;
    const struct object *object = object_of(fetch);
    bool is_get = fetch->form != META_FETCH_HEAD;
    struct span sent;
    allow_for_age(fetch);
    if (fleet_is_member())
        update_prior(fetch);
    struct object_meta_reply found = {
        .headers = &reply->headers,
        .stamp = fetch->stamp,
        .asked = fetch->asked,
        .from_peer = get_answer(fetch->get).was_hit,
        .renames = object->for_peer && prior_of(fetch) &&
                   freshness_doubts_bytes(object->for_peer, prior_of(fetch)),
        .from_get = is_get,
        .got_416 = is_get && (fetch->range_misread ||
                              failure_status(buffer_text(&fetch->first_failure)) == 416),
        .has_checksums = fetch->form != META_FETCH_RANGE && fetch->request->wants_checksums,
    };
    bool has_size = read_size(fetch, reply, &sent, &found.size);
    if (!has_size && fetch->form == META_FETCH_RANGE && !has_sent(fetch, META_FETCH_HEAD)) {
        hang_up(fetch);
        send_request(fetch, META_FETCH_HEAD);
        return;
    }
    if (!has_size || !object_meta_build(fetch->answer, object, &found, prior_of(fetch))) {
        finish(fetch, META_FETCH_UNCACHEABLE);
        return;
    }
    if (fetch->range_misread && !fetch->pooled && found.size > fetch->range.first)
        quirk_note(object->origin, QUIRK_FIRST_RANGE);
    fetch->range_misread = false;
    if (fetch->form == META_FETCH_RANGE && found.size > object->policy->chunk_size &&
        get_range_was_ignored(fetch->range, sent, found.size))
        quirk_note(object->origin, QUIRK_RANGES);
    fetch->needs_get = !is_get && found.size == 0 && fetch->request->wants_body;

    if (is_get)
        keep_body(fetch, sent, found.size);
    if (object->policy->enabled && !fetch->needs_get) {
        meta_cache_put(object, fetch->answer, fetch->asked);
        meta_cache_note_bucket(object, fetch->stamp);
    }
    /* A reply without a body is over, and its connection can be used again, once libcurl says so.
     */
    if (is_get && found.size > 0)
        finish(fetch, META_FETCH_FOUND);
}

static bool on_data(void *owner, struct text data)
{
    (void)owner, (void)data;
    return true;
}

static void file_missing(struct meta_fetch *fetch)
{
    const struct object *object = object_of(fetch);
    struct text failure = buffer_text(fetch->answer);
    if (failure_has_code(failure, "NoSuchKey"))
        meta_cache_note_bucket(object, fetch->stamp);
    else if (failure_body(failure).length == 0 && !object->version_id.length &&
             meta_cache_know_bucket(object))
        meta_cache_write_no_such_key(fetch->answer, object);
    if (headers_find_line(failure_headers(buffer_text(fetch->answer)), TEXT("x-amz-delete-marker"))
            .data)
        list_lookup_note_delete_marker(object);
    counters_add(COUNTER_NEGATIVE_MISS, 1);
    list_lookup_note_missing(object);
    meta_cache_put_missing(object, buffer_text(fetch->answer), fetch->asked, fetch->stamp);
}

/* A HEAD that fails as the GET before it did shows that our range was not the cause, and the GET's
 * answer is the one with a body. */
static void on_failure(struct meta_fetch *fetch, struct text failure)
{
    unsigned status = failure_status(failure);
    bool repeats = status == failure_status(buffer_text(&fetch->first_failure));
    if (repeats)
        failure = buffer_text(&fetch->first_failure);
    fetch->answer->length = 0;
    buffer_append_text(fetch->answer, failure);
    if (status == 404 && object_of(fetch)->policy->enabled)
        file_missing(fetch);

    bool blames_range = fetch->form == META_FETCH_RANGE && get_may_blame_headers(failure);
    bool lacks_body =
        fetch->request->wants_body && failure_body(buffer_text(fetch->answer)).length == 0;
    /* After an unusable reply to our range, only the client's own GET can show what it is due. */
    bool head_stood_in = fetch->form == META_FETCH_HEAD && has_sent(fetch, META_FETCH_RANGE) &&
                         lacks_body && !repeats && fetch->request->purpose != FILL_WARM;
    if (blames_range && status == 416 && fetch->request->range.kind == RANGE_NONE) {
        fetch->range_misread = true; /* unless the object is empty */
        send_request(fetch, META_FETCH_WHOLE);
    } else if (blames_range && !has_sent(fetch, META_FETCH_HEAD)) {
        fetch->range_misread = status == 416;
        buffer_append_text(&fetch->first_failure, failure);
        send_request(fetch, META_FETCH_HEAD);
    } else if (blames_range || head_stood_in) {
        finish(fetch, META_FETCH_UNCACHEABLE);
    } else if (lacks_body && fetch->forms_sent == 1U << META_FETCH_HEAD) {
        send_request(fetch, form_with_body(fetch));
    } else {
        finish(fetch, META_FETCH_FAILED);
    }
}

static void on_done(void *owner, struct text failure)
{
    struct meta_fetch *fetch = owner;
    if (failure.length)
        allow_for_age(fetch);
    fetch->get = (struct get){0};
    if (failure.length)
        on_failure(fetch, failure);
    else if (!fetch->needs_get)
        finish(fetch, META_FETCH_FOUND);
    else if (fetch->request->range.kind == RANGE_NONE || fetch->request->purpose == FILL_WARM)
        send_request(fetch, META_FETCH_WHOLE);
    else
        finish(fetch, META_FETCH_UNCACHEABLE);
}

static unsigned peer_flags(const struct meta_fetch *fetch)
{
    const struct meta_fetch_request *request = fetch->request;
    bool checksums = request->wants_checksums && fetch->form != META_FETCH_RANGE;
    return PEER_EXACT | (request->range.kind == RANGE_NONE ? PEER_WHOLE : 0) |
           (checksums ? PEER_CHECKSUMS : 0);
}

/* An owner must not take this host back to an earlier version than it has seen. */
static micros not_before(const struct meta_fetch *fetch)
{
    if (fetch->request->revalidate)
        return clock_aging();
    return prior_of(fetch) ? prior_of(fetch)->asked : 0;
}

static void set_form(struct meta_fetch *fetch, unsigned form)
{
    if (form != META_FETCH_HEAD && fetch->range.kind == RANGE_NONE)
        fetch->range = chunk_at(object_of(fetch)->policy, 0);
    fetch->form = form;
}

static uint64_t expected_length(const struct meta_fetch *fetch)
{
    if (fetch->form == META_FETCH_HEAD)
        return 0;
    uint64_t length = fetch->range.last - fetch->range.first + 1;
    return prior_of(fetch) ? MIN(length, MAX(prior_of(fetch)->size, 1)) : length;
}

static void send_request(struct meta_fetch *fetch, unsigned form)
{
    static const struct call_events events = {.reply = on_reply, .data = on_data, .done = on_done};
    const struct object *object = object_of(fetch);
    set_form(fetch, form);
    fetch->forms_sent |= 1U << form;
    fetch->stamp = generation_now();
    fetch->last_change = fetch->pooled ? freshness_last_change(object) : 0;
    fetch->asked = clock_aging();
    fetch->started = clock_now();

    struct buffer lines = {0};
    get_write_headers(&lines, object, form == META_FETCH_RANGE ? fetch->range : NO_RANGE);
    if (fetch->request->wants_checksums && form != META_FETCH_RANGE)
        headers_write(&lines, TEXT("x-amz-checksum-mode"), TEXT("ENABLED"));
    struct get_request get = {
        .object = object,
        .lines = buffer_text(&lines),
        .length = expected_length(fetch),
        .unsized = true,
        .background = fetch->request->background,
        .rechecks = failure_status(buffer_text(&fetch->first_failure)) == 403,
        .flights = {waiter_handle_of(fetch->request->flight)},
        .pooled = fetch->pooled,
        .range = form == META_FETCH_HEAD ? NO_RANGE : fetch->range,
        .flags = peer_flags(fetch),
        .not_before = not_before(fetch),
    };
    fetch->get = get_start(&get, &events, fetch);
    buffer_free(&lines);
}

/* Sets up a zeroed fetch, and returns the form of its first request. */
static unsigned prepare(struct meta_fetch *fetch, const struct meta_fetch_request *request,
                        const struct object_meta *prior, bool insist_on_get)
{
    fetch->request = request;
    if (prior)
        buffer_append(&fetch->prior, prior, object_meta_size(prior));
    fetch->pooled = fleet_pools(request->object);
    fetch->range = request->object->for_peer ? range_for_peer(fetch) : choose_range(fetch);
    if (fetch->pooled)
        fetch->range = range_for_owner(fetch, fetch->range);
    unsigned form = choose_form(fetch);
    return form == META_FETCH_HEAD && insist_on_get ? form_with_body(fetch) : form;
}

enum flight_delay meta_fetch_delay(const struct meta_fetch_request *request,
                                   const struct object_meta *prior, bool insist_on_get)
{
    if (request->background)
        return FLIGHT_BACKGROUND;
    struct meta_fetch fetch = {0};
    set_form(&fetch, prepare(&fetch, request, prior, insist_on_get));
    bool is_bulk = get_is_bulk(expected_length(&fetch));
    buffer_free(&fetch.prior);
    return is_bulk ? FLIGHT_BULK : FLIGHT_PROMPT;
}

void meta_fetch_start(struct meta_fetch *fetch, const struct meta_fetch_request *request,
                      const struct object_meta *prior, bool insist_on_get, struct buffer *answer,
                      void (*done)(struct meta_fetch *fetch, enum meta_fetch_result result))
{
    *fetch = (struct meta_fetch){.answer = answer, .done = done};
    send_request(fetch, prepare(fetch, request, prior, insist_on_get));
}
