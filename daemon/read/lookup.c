#include "daemon/read/lookup.h"

#include "daemon/fleet/freshness.h"
#include "daemon/meta/generation.h"
#include "daemon/origin/failure.h"
#include "daemon/read/lookup_refresh.h"
#include "daemon/store/store.h"
#include "io/testing.h"
#include "shm/counters.h"

#define RECOVERY_PAUSE (5 * MILLISECOND)

/* A flight's outcome is the leader's result, method and checksum mode, and a hash of its range. */
#define OUTCOME_RESULT 0xffU
#define OUTCOME_OF_GET 0x100U
#define OUTCOME_OF_CHECKSUM_MODE 0x200U
#define OUTCOME_RANGE_SHIFT 16

static const struct object *object_of(const struct lookup *lookup)
{
    return lookup->request.object;
}

static const struct object_meta *prior_of(const struct lookup *lookup)
{
    return lookup->prior.length ? object_meta_in(&lookup->prior) : NULL;
}

/* Stands for the range and the checksum mode in a flight's outcome. */
static unsigned request_hash(const struct lookup *lookup)
{
    const struct range *range = &lookup->request.range;
    struct digest bounds = {range->first, range->last};
    return range->kind == RANGE_NONE ? lookup->request.wants_checksums
                                     : (uint16_t)digest_hash(bounds, range->kind);
}

static void end_flight(struct lookup *lookup)
{
    if (!lookup->shared.led)
        return;
    unsigned outcome = lookup->result | (lookup->request.wants_body ? OUTCOME_OF_GET : 0) |
                       (lookup->request.wants_checksums ? OUTCOME_OF_CHECKSUM_MODE : 0) |
                       request_hash(lookup) << OUTCOME_RANGE_SHIFT;
    singleflight_end(&lookup->shared, outcome, buffer_text(&lookup->answer));
}

static void finish(struct lookup *lookup, enum exchange_cache cache)
{
    end_flight(lookup);
    lookup->state = LOOKUP_IDLE;
    lookup->cache = cache;
    lookup->done(lookup);
}

static bool meta_will_do(const struct lookup *lookup, const struct buffer *meta)
{
    const struct peer_terms *peer = object_of(lookup)->for_peer;
    if (peer && !freshness_accepts(peer, object_meta_in(meta)))
        return false;
    return object_meta_suffices(object_meta_in(meta), lookup->request.wants_body,
                                lookup->request.wants_checksums);
}

/* An error in reply to HEAD has no body, and a client that sent GET needs to read the cause. */
static bool answer_will_do(const struct lookup *lookup)
{
    if (lookup->result == META_FETCH_FOUND)
        return meta_will_do(lookup, &lookup->answer);
    return lookup->result != META_FETCH_FAILED || !lookup->request.wants_body ||
           failure_body(buffer_text(&lookup->answer)).length > 0;
}

static bool may_serve(const struct lookup *lookup, enum meta_cache_state state)
{
    const struct peer_terms *peer = object_of(lookup)->for_peer;
    if (peer && state == META_MISSING)
        return freshness_accepts_missing(peer, lookup->last_answered);
    /* Its age is for meta_will_do() to judge, but the other host cannot allow for headers that
     * change by themselves. */
    if (peer)
        return state != META_OUTDATED &&
               (state == META_FRESH || freshness_names_version(peer) ||
                clock_aging() - lookup->last_answered <
                    meta_cache_headers_ttl(object_meta_in(&lookup->answer)));
    if (lookup->revalidate || state == META_EXPIRED || state == META_OUTDATED)
        return false;
    if (!lookup->request.background || state == META_MISSING)
        return true;
    return state != META_STALE &&
           clock_aging() - lookup->last_answered < meta_cache_due_age(object_of(lookup)->policy);
}

/* True if that finished the lookup. `is_first` is false for a second look by the same request. */
static bool finish_from_memory(struct lookup *lookup, bool is_first)
{
    const struct object *object = object_of(lookup);
    bool is_use = (is_first && !lookup->request.background) || object->for_peer;
    enum meta_cache_state state =
        meta_cache_find(object, is_use, &lookup->answer, &lookup->last_answered);
    if (state == META_UNKNOWN)
        return false;
    lookup->result = state == META_MISSING ? META_FETCH_FAILED : META_FETCH_FOUND;
    if (may_serve(lookup, state)) {
        if (answer_will_do(lookup)) {
            if (is_use)
                counters_add(state == META_MISSING ? COUNTER_NEGATIVE_HIT : COUNTER_OBJECT_HIT, 1);
            if ((state == META_DUE || state == META_STALE) && !object->for_peer)
                lookup_refresh_start(object, state == META_DUE ? COUNTER_RENEWED_EARLY
                                                               : COUNTER_RENEWED_STALE);
            finish(lookup, state == META_STALE ? CACHE_STALE : CACHE_HIT);
            return true;
        }
        lookup->needs_error_body = state == META_MISSING;
    }
    if (state != META_MISSING) {
        buffer_swap(&lookup->prior, &lookup->answer);
        lookup->prior_fetched = lookup->last_answered;
        lookup->prior_source = PRIOR_MEMORY;
    }
    return false;
}

static bool can_serve_stale(const struct lookup *lookup)
{
    const struct policy *policy = object_of(lookup)->policy;
    return failure_is_transient(buffer_text(&lookup->answer)) && !object_of(lookup)->for_peer &&
           lookup->prior_source == PRIOR_MEMORY && policy->stale_if_error > 0 &&
           meta_will_do(lookup, &lookup->prior) &&
           clock_aging() - lookup->prior_fetched < policy->ttl + policy->stale_if_error &&
           object_is_unchanged_since(object_of(lookup), object_meta_in(&lookup->prior)->stamp);
}

static bool confirms_prior(const struct lookup *lookup)
{
    return lookup->result == META_FETCH_FOUND && lookup->prior.length &&
           digest_equal(object_meta_in(&lookup->prior)->version,
                        object_meta_in(&lookup->answer)->version);
}

/* For an answer that the origin has just given, to this request or to the one that it followed. */
static void accept_answer(struct lookup *lookup)
{
    end_flight(lookup);
    if (lookup->result == META_FETCH_FAILED && can_serve_stale(lookup)) {
        buffer_swap(&lookup->prior, &lookup->answer);
        lookup->result = META_FETCH_FOUND;
        finish(lookup, CACHE_STALE);
    } else {
        finish(lookup, confirms_prior(lookup) ? CACHE_REVALIDATED : CACHE_MISS);
    }
}

/* The old metadata is still on disk, and would come back once memory has lost the new: as it is
 * under ttl = forever, and otherwise through a listing page that agrees with it. */
static void retract_prior(const struct lookup *lookup)
{
    const struct object *object = object_of(lookup);
    const struct policy *policy = object->policy;
    const struct object_meta *prior = object_meta_in(&lookup->prior);
    if (!lookup->prior.length || !policy->ttl || !object_is_unchanged_since(object, prior->stamp))
        return;
    if (confirms_prior(lookup)) {
        if ((policy->ttl == FOREVER || policy->trust_listings) && disk_meta_is_hinted(object) &&
            meta_cache_headers_differ(prior, object_meta_in(&lookup->answer)))
            object_note_change(object);
    } else if (lookup->result == META_FETCH_FOUND ||
               failure_status(buffer_text(&lookup->answer)) == 404) {
        if (policy->ttl == FOREVER)
            object_note_change(object);
        else
            renewal_retract(object, prior);
    }
}

static void on_fetched(struct meta_fetch *fetch, enum meta_fetch_result result)
{
    struct lookup *lookup = CONTAINER_OF(fetch, struct lookup, fetch);
    assert(lookup->state == LOOKUP_FETCHING);
    lookup->result = result;
    lookup->opening = fetch->opening;
    retract_prior(lookup);
    testing_fail_point("head_published");
    accept_answer(lookup);
}

static void ask_origin(struct lookup *lookup)
{
    lookup->state = LOOKUP_FETCHING;
    lookup->request.revalidate = lookup->revalidate;
    lookup->request.flight = lookup->shared.led;
    testing_fail_point("lookup_led");
    meta_fetch_start(&lookup->fetch, &lookup->request, prior_of(lookup), lookup->needs_error_body,
                     &lookup->answer, on_fetched);
}

static void on_renewed(struct renewal *renewal, bool renewed)
{
    struct lookup *lookup = CONTAINER_OF(renewal, struct lookup, renewal);
    assert(lookup->state == LOOKUP_RENEWING);
    if (!renewed) {
        ask_origin(lookup);
        return;
    }
    buffer_swap(&lookup->prior, &lookup->answer);
    lookup->result = META_FETCH_FOUND;
    finish(lookup, CACHE_REVALIDATED);
}

static void revalidate_prior(struct lookup *lookup)
{
    const struct object *object = object_of(lookup);
    /* A GET of an object with no bytes on disk brings the metadata at no extra cost. */
    if (lookup->revalidate || lookup->needs_error_body || !meta_will_do(lookup, &lookup->prior) ||
        (lookup->request.wants_body && !disk_meta_is_hinted(object))) {
        ask_origin(lookup);
        return;
    }
    /* An early renewal from an old page would be due again at once. */
    micros oldest = lookup->request.background ? clock_aging() - object->policy->ttl / 2 : -FOREVER;
    lookup->state = LOOKUP_RENEWING;
    lookup->renewal = (struct renewal){
        .object = object,
        .meta = &lookup->prior,
        .since = MAX(lookup->last_answered, oldest),
        .background = lookup->request.background,
        .done = on_renewed,
    };
    renewal_start(&lookup->renewal);
}

static void on_disk_meta(struct disk_meta *disk, bool found)
{
    struct lookup *lookup = CONTAINER_OF(disk, struct lookup, disk);
    const struct object *object = object_of(lookup);
    assert(lookup->state == LOOKUP_READING_DISK);
    if (!found) {
        ask_origin(lookup);
        return;
    }
    /* Its age is unknown, so only an endless TTL lets it serve as it is. */
    const struct object_meta *meta = object_meta_in(&lookup->answer);
    lookup->result = META_FETCH_FOUND;
    if (meta_cache_ttl(object, meta) == FOREVER && !lookup->revalidate && answer_will_do(lookup) &&
        object_is_unchanged_since(object, meta->stamp) && meta->stamp <= generation_now()) {
        meta_cache_put(object, &lookup->answer, clock_aging());
        finish(lookup, CACHE_HIT);
        return;
    }
    buffer_swap(&lookup->prior, &lookup->answer);
    lookup->prior_source = PRIOR_DISK;
    revalidate_prior(lookup);
}

static void look_on_disk(struct timer *pause)
{
    struct lookup *lookup = CONTAINER_OF(pause, struct lookup, pause);
    lookup->state = LOOKUP_READING_DISK;
    if (store_is_recovering())
        timer_start(pause, RECOVERY_PAUSE, look_on_disk);
    else if (lookup->prior_source != PRIOR_NONE)
        revalidate_prior(lookup);
    else
        disk_meta_read(&lookup->disk, object_of(lookup), &lookup->answer, on_disk_meta);
}

static struct lookup *lookup_of(struct singleflight *shared)
{
    return CONTAINER_OF(shared, struct lookup, shared);
}

static struct digest flight_id(struct singleflight *shared)
{
    const struct object *object = object_of(lookup_of(shared));
    struct digest id = digest_of(buffer_text(&object->name));
    id.high += generation_of(object->scope);
    /* An owner must not wait for a lookup that may be waiting for an owner. Each chunk has a flight
     * of its own, which also fetches it. */
    if (object->for_peer)
        id.low += 1 + object->for_peer->request.first / object->policy->chunk_size;
    return id;
}

static bool take_cached(struct singleflight *shared)
{
    return finish_from_memory(lookup_of(shared), false);
}

static void lead(struct singleflight *shared)
{
    look_on_disk(&lookup_of(shared)->pause);
}

/* An archived object refuses GET and answers HEAD, and a bad range fails only itself. So does
 * checksum mode, for which AWS demands further permissions. */
static bool shares_failure(const struct lookup *lookup, unsigned outcome, struct text failure)
{
    unsigned status = failure_status(failure);
    /* It may date from before the other host's write, which only the cached one can show. */
    if (status == 404 && object_of(lookup)->for_peer)
        return false;
    if (status == 404 || status == 429 || status == 503 || status == 504)
        return true;
    if (((outcome & OUTCOME_OF_GET) != 0) != lookup->request.wants_body)
        return false;
    bool may_be_for_headers = outcome & OUTCOME_OF_CHECKSUM_MODE || get_may_blame_headers(failure);
    return !may_be_for_headers || outcome >> OUTCOME_RANGE_SHIFT == request_hash(lookup);
}

static bool take_result(struct singleflight *shared, unsigned outcome, struct text result)
{
    struct lookup *lookup = lookup_of(shared);
    assert(lookup->state == LOOKUP_FOLLOWING);
    lookup->result = outcome & OUTCOME_RESULT;
    lookup->answer.length = 0;
    buffer_append_text(&lookup->answer, result);
    bool failed = lookup->result == META_FETCH_FAILED;
    bool answered = lookup->result == META_FETCH_UNCACHEABLE || result.data;
    if (answered && answer_will_do(lookup) &&
        (!failed || shares_failure(lookup, outcome, result))) {
        accept_answer(lookup);
        return true;
    }
    lookup->needs_error_body |= answered && failed && lookup->request.wants_body;
    return finish_from_memory(lookup, false);
}

static enum flight_delay own_delay(struct singleflight *shared)
{
    const struct lookup *lookup = lookup_of(shared);
    return meta_fetch_delay(&lookup->request, prior_of(lookup), lookup->needs_error_body);
}

static void share_fetch(struct lookup *lookup)
{
    static const struct singleflight_calls calls = {flight_id, take_cached, lead, take_result};
    lookup->state = LOOKUP_FOLLOWING;
    singleflight_start_overtaking(&lookup->shared, &calls, lookup->revalidate, own_delay);
}

static bool answer_from_listing(struct lookup *lookup, enum list_lookup_verdict verdict)
{
    lookup->result = verdict == LIST_LOOKUP_META ? META_FETCH_FOUND : META_FETCH_FAILED;
    return verdict == LIST_LOOKUP_META || verdict == LIST_LOOKUP_MISSING;
}

static void on_listed(struct list_lookup *listing, enum list_lookup_verdict verdict)
{
    struct lookup *lookup = CONTAINER_OF(listing, struct lookup, listing);
    assert(lookup->state == LOOKUP_LISTING);
    if (answer_from_listing(lookup, verdict))
        finish(lookup, CACHE_MISS);
    else
        share_fetch(lookup);
}

/* A key that has existed probably still does, and then a listing would be fetched for nothing. */
static bool has_been_seen(const struct lookup *lookup)
{
    return lookup->prior.length || disk_meta_is_hinted(object_of(lookup));
}

static void consult_listings(struct lookup *lookup)
{
    lookup->listing = (struct list_lookup){
        .object = object_of(lookup),
        .bare_meta_will_do = !lookup->request.wants_body && !lookup->request.wants_checksums,
        .answer = &lookup->answer,
        .done = on_listed,
    };
    /* A listing does not overrule what the origin has said of this key since. */
    enum list_lookup_verdict verdict = list_lookup_consult(&lookup->listing, lookup->last_answered);
    if (answer_from_listing(lookup, verdict)) {
        finish(lookup, CACHE_HIT);
        return;
    }
    counters_add(COUNTER_OBJECT_MISS, 1);
    if (verdict == LIST_LOOKUP_UNKNOWN && !lookup->needs_error_body && !has_been_seen(lookup)) {
        lookup->state = LOOKUP_LISTING;
        list_lookup_list(&lookup->listing);
    } else {
        share_fetch(lookup);
    }
}

void lookup_start(struct lookup *lookup)
{
    assert(lookup->state == LOOKUP_IDLE);
    lookup->prior.length = 0;
    lookup->prior_source = PRIOR_NONE;
    lookup->needs_error_body = false;
    lookup->last_answered = -FOREVER;
    lookup->opening = (struct window_opening){0};
    if (!object_of(lookup)->policy->enabled) {
        ask_origin(lookup);
        return;
    }
    /* The chunk may be on its way with the metadata, so the flight is looked for first. */
    if (object_of(lookup)->for_peer) {
        share_fetch(lookup);
        return;
    }
    if (finish_from_memory(lookup, true))
        return;
    if (lookup->request.background) {
        share_fetch(lookup);
    } else if (lookup->revalidate) {
        counters_add(COUNTER_OBJECT_MISS, 1);
        share_fetch(lookup);
    } else {
        consult_listings(lookup);
    }
}

void lookup_free(struct lookup *lookup)
{
    buffer_free(&lookup->answer);
    buffer_free(&lookup->prior);
}
