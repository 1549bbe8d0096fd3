#include "daemon/list/list.h"

#include <stdlib.h>

#include "daemon/list/bucket.h"
#include "daemon/list/list_reply.h"
#include "daemon/meta/list_flight.h"
#include "daemon/meta/list_hints.h"
#include "daemon/meta/list_refresh.h"
#include "daemon/origin/failure.h"
#include "daemon/origin/quirk.h"
#include "daemon/process/process.h"
#include "daemon/relay/relay.h"
#include "http/conditions.h"
#include "http/s3/error.h"
#include "http/s3/listing_fetch.h"
#include "shm/counters.h"

/* A request for fewer keys than this is a test of whether a folder exists. */
#define PROBE_KEYS 10
#define DOCUMENT_KEPT MIB
#define ATTRIBUTES_HEADER TEXT("x-amz-optional-object-attributes")

/* It borrows a target. */
struct list_query {
    struct exchange *exchange;
    const struct target *target;
    struct listing_request request;
    struct list_key id;
    const struct policy *policy;
};

enum step {
    STEP_SUBTREE,
    STEP_FOLDER,
    STEP_PAGE,
    STEP_RELAY,
};

/* A request that waits for the origin. */
struct list_miss {
    struct target target;
    struct list_query query;
    bool revalidate;
    enum step step;
    struct list_fetch_request wanted; /* of that step */
};

static void take_step(struct list_miss *miss, enum step first);

/* A target that owns its texts, and has an encoded `query` in place of the original's. */
static void copy_target(struct target *copy, const struct target *target, struct text query)
{
    *copy = (struct target){.origin = target->origin};
    buffer_append_text(&copy->decoded, target->bucket);
    copy->bucket = buffer_text(&copy->decoded);
    uri_query_parse(&copy->query, query);
}

/* The origin would not understand a continuation token of ours. */
static void copy_for_origin(struct target *copy, const struct target *target)
{
    struct buffer query = {0};
    listing_request_write_relayed(&query, &target->query);
    copy_target(copy, target, buffer_text(&query));
    buffer_free(&query);
}

static bool has_paging_quirk(const struct origin_settings *origin)
{
    return quirk_is_known(origin, QUIRK_START_AFTER) || quirk_is_known(origin, QUIRK_LIST_V2);
}

/* Our token is relayed as start-after, and an origin that ignores that would repeat keys. */
static bool refuse_our_token(struct exchange *exchange, const struct target *target)
{
    if (!listing_request_has_our_token(&target->query) || !has_paging_quirk(target->origin))
        return false;
    error_reply(exchange, 400, "InvalidArgument",
                "This continuation token is the cache's, and the origin cannot continue from it "
                "because it mishandles start-after. Start the listing again.");
    return true;
}

static void relay(struct exchange *exchange, const struct target *target)
{
    if (refuse_our_token(exchange, target))
        return;
    struct target rewritten;
    copy_for_origin(&rewritten, target);
    relay_start(exchange, &rewritten);
    target_free(&rewritten);
}

void list_relay(struct exchange *exchange, const struct target *target,
                const struct operation *operation, const struct caller *caller)
{
    if (refuse_our_token(exchange, target))
        return;
    struct target rewritten;
    copy_for_origin(&rewritten, target);
    relay_operation(exchange, &rewritten, operation, caller);
    target_free(&rewritten);
}

/* Origins disagree on whether a common prefix is listed when the start lies in it. A marker or a
 * token that is just that prefix continues from a page that ended with it. */
static bool starts_in_common_prefix(const struct list_query *query)
{
    const struct listing_scope *scope = &query->id.scope;
    if (!text_starts_with(scope->after, scope->prefix))
        return false;
    struct text common = listing_roll_up(scope, scope->after);
    bool may_continue = !query->request.is_v2 || query->request.token.data;
    return common.data && (common.length < scope->after.length || !may_continue);
}

/* Where the origin mishandles what the client itself has sent, the client gets the origin's answer.
 * A client that is in the middle of our tokens has no request of its own to relay. */
static bool meets_quirk(const struct list_query *query)
{
    const struct listing_request *request = &query->request;
    const struct origin_settings *origin = query->id.origin;
    if (request->token.data)
        return false;
    if (request->start.length && quirk_is_known(origin, QUIRK_LIST_ORDER))
        return true;
    return request->is_v2 && (quirk_is_known(origin, QUIRK_LIST_V2) ||
                              (request->start.length && quirk_is_known(origin, QUIRK_START_AFTER)));
}

/* False for any attributes but those that Mountpoint asks for. */
static bool parse_attributes(const struct headers *headers, bool *with_restore_status)
{
    for (size_t i = 0; i < headers->count; i++) {
        if (!text_equal_nocase(headers->fields[i].name, ATTRIBUTES_HEADER))
            continue;
        if (!text_equal(text_trim(headers->fields[i].value), TEXT("RestoreStatus")))
            return false;
        *with_restore_status = true;
    }
    return true;
}

/* Then only a listing of this very prefix can show how the origin spells it. */
static bool lacks_prefix_echo(const struct list_query *query)
{
    struct text prefix = query->request.prefix;
    if (!query->request.url_encoded || !listing_request_prefix_needs_encoding(prefix))
        return false;
    enum list_hints_echo echo = list_hints_echo(&query->id);
    return echo == ECHO_UNKNOWN || (echo == ECHO_ENCODED && !query->request.is_v2 &&
                                    memchr(prefix.data, ' ', prefix.length));
}

/* False when the request must be relayed. */
static bool parse_query(struct list_query *query, struct exchange *exchange,
                        const struct target *target)
{
    if (!listing_request_parse(&query->request, &target->query))
        return false;
    query->exchange = exchange;
    query->target = target;
    query->id = (struct list_key){target->origin, target->bucket,
                                  listing_request_scope(&query->request), false};
    query->policy = settings_policy(process.settings, target->bucket, query->request.prefix);
    return query->policy->enabled && !starts_in_common_prefix(query) && !meets_quirk(query) &&
           parse_attributes(&exchange->request.headers, &query->id.with_restore_status);
}

/* False when this listing cannot answer. */
static bool reply(const struct list_query *query, const struct list_cache_item *item,
                  enum exchange_cache cache)
{
    static struct buffer document;
    struct listing_request request = query->request;
    enum list_hints_echo echo = request.url_encoded ? list_hints_echo(&query->id) : ECHO_UNKNOWN;
    request.echo_raw_prefix = echo == ECHO_RAW || (echo == ECHO_NEVER_ENCODED && !request.is_v2);
    request.echo_space_as_plus = echo == ECHO_SPACE_AS_PLUS && !request.is_v2;
    if (!list_cache_render(&document, &query->id, item, &request))
        return false;
    /* A relay holds only a piece at a time. */
    if (!list_reply_send(query->exchange, &document, cache))
        relay(query->exchange, query->target);
    buffer_reset(&document, DOCUMENT_KEPT);
    return true;
}

/* The listings that might cover a request. The folder above can tell that a folder is absent. */
static size_t find_candidates(const struct list_query *query, struct list_key *ids)
{
    const struct list_key *own = &query->id;
    struct text prefix = own->scope.prefix, folder = listing_folder_of(prefix);
    size_t count = 0;
    ids[count++] = *own;
    if (own->scope.after.length) {
        ids[count] = *own;
        ids[count++].scope.after = TEXT_NONE;
    }
    if (folder.length < prefix.length || !text_equal(own->scope.delimiter, TEXT("/")))
        ids[count++] = list_key_of_folder(own, folder);
    if (folder.length)
        ids[count++] =
            list_key_of_folder(own, listing_folder_of(text_first(folder, folder.length - 1)));
    return count + list_key_of_recursive_prefix(own, query->policy, prefix, &ids[count]);
}

/* An empty result is a negative entry, so it gets the negative TTL. */
static bool is_young_enough(const struct list_query *query, const struct list_cache_item *item,
                            micros ttl)
{
    struct text prefix = query->request.prefix;
    if (listing_seek(&item->listing, prefix) == listing_seek_past(&item->listing, prefix))
        ttl = list_cache_absence_ttl(query->policy);
    return clock_aging() - item->entry.fetched < ttl;
}

enum staleness {
    FRESH,
    STALE_WHILE_REVALIDATE,
    STALE_IF_ERROR,
};

static bool reply_from_cache(const struct list_query *query, enum staleness staleness)
{
    const struct policy *policy = query->policy;
    const micros graces[] = {0, policy->stale_while_revalidate, policy->stale_if_error};
    if (staleness != FRESH && (!graces[staleness] || !policy->list_ttl))
        return false;
    micros ttl = policy->list_ttl + graces[staleness];
    enum exchange_cache cache = staleness == FRESH ? CACHE_HIT : CACHE_STALE;
    struct list_key ids[LIST_CACHE_CHOICES_MAX];
    size_t count = list_cache_choose(ids, find_candidates(query, ids), ttl);
    for (const struct list_key *id = ids; id < ids + count; id++) {
        struct list_cache_item item;
        if (list_cache_open(id, list_key_generation(id), &item) &&
            is_young_enough(query, &item, ttl) && reply(query, &item, cache)) {
            list_cache_note_hit(id, &item);
            if (staleness == STALE_WHILE_REVALIDATE)
                list_refresh_stale(id);
            return true;
        }
    }
    return false;
}

static void release(struct list_miss *miss)
{
    target_free(&miss->target);
    free(miss);
}

static void fall_back(struct list_miss *miss, const char *why)
{
    const struct list_key *id = &miss->query.id;
    counters_add(COUNTER_LISTING_FALLBACKS, 1);
    log_warning("a listing of %s/%.*s is relayed uncached, since %s; check that the origin allows "
                "ListObjectsV2 with encoding-type, fetch-owner and max-keys=1000",
                id->origin->endpoint, TEXT_FORMAT(id->bucket), why);
    relay(miss->query.exchange, &miss->target);
    release(miss);
}

/* A policy may allow only some max-keys, and an origin may fail V2 in any way. */
static bool may_be_our_fault(const struct list_miss *miss, unsigned status)
{
    const struct listing_request *request = &miss->query.request;
    if (status == 429 || status == 503 || status == 504)
        return false;
    return !request->is_v2 ||
           (status == 403 && request->max_keys != listing_fetch_page_keys(miss->wanted.max_keys));
}

static void on_failure(struct list_miss *miss, struct text failure)
{
    unsigned status = failure_status(failure);
    if (status == 400 || status == 405 || status == 501) {
        list_hints_put_obstacle(&miss->wanted.id, OBSTACLE_UNREADABLE);
        fall_back(miss, "the origin rejected our parameters");
    } else if (status == 403 && miss->step == STEP_SUBTREE) {
        /* A narrower prefix may be allowed. */
        list_hints_put_obstacle(&miss->wanted.id, OBSTACLE_FAILING);
        take_step(miss, STEP_FOLDER);
    } else if (failure_is_transient(failure) && reply_from_cache(&miss->query, STALE_IF_ERROR)) {
        release(miss);
    } else if (may_be_our_fault(miss, status)) {
        fall_back(miss, "our own request failed");
    } else {
        miss->query.exchange->cache = CACHE_MISS;
        failure_reply(miss->query.exchange, failure);
        release(miss);
    }
}

static void on_list_fetched(void *owner, const struct list_fetch_result *result)
{
    struct list_miss *miss = owner;
    if (meets_quirk(&miss->query))
        fall_back(miss, "the origin mishandles it");
    else if (result->outcome == LIST_FETCH_FAILED)
        on_failure(miss, result->bytes);
    else if (result->outcome == LIST_FETCH_LISTED && reply(&miss->query, &result->item, CACHE_MISS))
        release(miss);
    else
        take_step(miss, miss->step + 1);
}

static bool wants_whole_folder(const struct list_query *query)
{
    const struct listing_scope *scope = &query->id.scope;
    return text_equal(scope->delimiter, TEXT("/")) && scope->after.length == 0 &&
           listing_folder_of(scope->prefix).length == scope->prefix.length &&
           query->request.max_keys == LISTING_PAGE_KEYS;
}

/* A full first page costs one request, as a short one does, and answers the next few too. */
static struct list_fetch_request page_request(const struct list_query *query)
{
    size_t max_keys = query->request.max_keys;
    if (max_keys >= PROBE_KEYS && !query->id.scope.after.length && query->policy->list_ttl)
        max_keys = LISTING_PAGE_KEYS;
    return (struct list_fetch_request){
        .id = query->id, .policy = query->policy, .kind = METADATA_LISTING, .max_keys = max_keys};
}

/* False when the step does not suit the request, or is known to lead nowhere. */
static bool plan(const struct list_query *query, enum step step, struct list_fetch_request *wanted)
{
    const struct policy *policy = query->policy;
    struct list_key id = query->id;
    if (step == STEP_PAGE) {
        *wanted = page_request(query);
        return list_hints_obstacle(&id) != OBSTACLE_UNREADABLE;
    }
    bool suits = step == STEP_FOLDER
                     ? wants_whole_folder(query)
                     : list_key_of_recursive_prefix(&query->id, policy, query->request.prefix, &id);
    *wanted =
        list_fetch_whole(id, policy, step == STEP_FOLDER ? METADATA_LISTING : METADATA_SUBTREE);
    return suits && policy->list_ttl && list_hints_obstacle(&id) == OBSTACLE_NONE;
}

static void take_step(struct list_miss *miss, enum step first)
{
    for (miss->step = first; miss->step < STEP_RELAY; miss->step++) {
        if (plan(&miss->query, miss->step, &miss->wanted)) {
            miss->wanted.account = miss->query.exchange->account;
            list_flight_start(&miss->wanted, miss->revalidate, on_list_fetched, miss);
            return;
        }
    }
    fall_back(miss, "our own request got no usable reply");
}

static void start_miss(struct exchange *exchange, const struct target *target, bool revalidate,
                       enum step first)
{
    struct list_miss *miss = base_zeroed(sizeof *miss);
    struct buffer query = {0};
    for (size_t i = 0; i < target->query.count; i++)
        uri_query_append(&query, target->query.parameters[i].name,
                         target->query.parameters[i].value);
    copy_target(&miss->target, target, buffer_text(&query));
    buffer_free(&query);
    miss->revalidate = revalidate;
    take_step(miss, parse_query(&miss->query, exchange, &miss->target) ? first : STEP_RELAY);
}

void list_start(struct exchange *exchange, const struct target *target, enum operation_kind kind)
{
    bool revalidate =
        conditions_forbid_cache(headers_find(&exchange->request.headers, TEXT("cache-control")));
    struct list_query query;
    if (kind == OPERATION_HEAD_BUCKET || kind == OPERATION_GET_LOCATION) {
        if (headers_find(&exchange->request.headers, ATTRIBUTES_HEADER).data ||
            !bucket_start(exchange, target, kind, revalidate))
            relay_start(exchange, target);
    } else if (!parse_query(&query, exchange, target)) {
        relay(exchange, target);
    } else if (lacks_prefix_echo(&query)) {
        start_miss(exchange, target, revalidate, STEP_FOLDER);
    } else if (revalidate || !(reply_from_cache(&query, FRESH) ||
                               reply_from_cache(&query, STALE_WHILE_REVALIDATE))) {
        start_miss(exchange, target, revalidate, STEP_SUBTREE);
    }
}
