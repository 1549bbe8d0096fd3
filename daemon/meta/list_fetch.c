#include "daemon/meta/list_fetch.h"

#include <stdlib.h>

#include "daemon/meta/entry.h"
#include "daemon/meta/generation.h"
#include "daemon/meta/list_hints.h"
#include "daemon/origin/call.h"
#include "daemon/origin/failure.h"
#include "daemon/origin/quirk.h"
#include "http/s3/listing_fetch.h"
#include "io/testing.h"
#include "io/timer.h"

/* A thousand of the longest keys, with every byte percent-encoded, take under half of this. */
#define PAGE_BYTES_MAX (8 * MIB)
/* An origin may send shorter pages than it was asked for, within reason. */
#define SPARE_PAGES 256
#define KEYS_IN_A_SHORT_PAGE 100

enum method {
    METHOD_V2,
    METHOD_V1,
    METHOD_FROM_FIRST_NAME,
};

struct list_fetch {
    struct list_fetch_request wanted;
    list_fetch_callback *done;
    void *owner;
    struct listing_fetch fetch;
    struct buffer page;
    size_t pages_left;
    enum method method;
    bool has_page;       /* by this method */
    bool v2_failed;      /* it was rejected, or it started before start-after */
    uint64_t early_name; /* the hash of a first name that was before the start, or 0 */
    uint64_t stamp;      /* this and `asked` are from before the first page */
    micros asked;
    struct call *call;
    struct timer pause;
};

static void ask_for_page(struct list_fetch *fetch);
static void begin(struct list_fetch *fetch, enum method method);

struct list_fetch_request list_fetch_whole(struct list_key id, const struct policy *policy,
                                           enum metadata_kind kind)
{
    size_t max_keys = kind == METADATA_SUBTREE ? policy->max_subtree_keys : LIST_FETCH_FOLDER_KEYS;
    return (struct list_fetch_request){
        .id = id, .policy = policy, .kind = kind, .max_keys = max_keys, .whole = true};
}

static void finish(struct list_fetch *fetch, const struct list_fetch_result *result)
{
    fetch->done(fetch->owner, result);
    listing_fetch_free(&fetch->fetch);
    buffer_free(&fetch->page);
    settings_release(fetch->wanted.id.origin);
    free(fetch);
}

static void finish_unreadable(struct list_fetch *fetch, const char *why)
{
    const struct list_key *id = &fetch->wanted.id;
    if (!fetch->wanted.uncached) {
        log_warning("the listing of %s/%.*s/%.*s cannot be cached: %s", id->origin->endpoint,
                    TEXT_FORMAT(id->bucket), TEXT_FORMAT(id->scope.prefix), why);
        list_hints_put_obstacle(id, OBSTACLE_UNREADABLE);
    }
    finish(fetch,
           &(struct list_fetch_result){.outcome = LIST_FETCH_UNREADABLE, .bytes = text_of(why)});
}

static void finish_listed(struct list_fetch *fetch)
{
    const struct list_fetch_request *wanted = &fetch->wanted;
    struct buffer bytes = {0};
    listing_fetch_finish(&fetch->fetch, &bytes);
    struct list_fetch_result result = {
        .outcome = LIST_FETCH_LISTED,
        .bytes = buffer_text(&bytes),
        .item.entry = {.kind = wanted->kind, .fetched = fetch->asked, .stamp = fetch->stamp},
    };
    listing_open(&result.item.listing, result.bytes);
    if (wanted->whole && (result.item.listing.truncated || bytes.length > entry_value_max()))
        list_hints_put_obstacle(&wanted->id, OBSTACLE_TOO_LARGE);
    result.cached = !wanted->uncached && wanted->kind != METADATA_RENEWAL &&
                    list_cache_put(&wanted->id, wanted->policy, &result.item, result.bytes,
                                   wanted->pace != NULL);
    testing_fail_point("listing_published");
    finish(fetch, &result);
    buffer_free(&bytes);
}

static void note_order(struct list_fetch *fetch)
{
    if (!quirk_is_known(fetch->wanted.id.origin, QUIRK_LIST_ORDER))
        quirk_note(fetch->wanted.id.origin, QUIRK_LIST_ORDER);
    fetch->fetch.folders_first = true;
}

static void on_reply(void *owner, const struct transfer_reply *reply)
{
    struct list_fetch *fetch = owner;
    fetch->page.length = 0;
    /* Its folder listings never show their order, since keys and common prefixes come apart. */
    if (text_starts_with(headers_find(&reply->headers, TEXT("server")), TEXT("SeaweedFS")))
        note_order(fetch);
}

static void on_page_too_large(struct timer *pause)
{
    struct list_fetch *fetch = CONTAINER_OF(pause, struct list_fetch, pause);
    call_cancel(fetch->call);
    finish_unreadable(fetch, "a page is too large");
}

static bool on_data(void *owner, struct text data)
{
    struct list_fetch *fetch = owner;
    if (fetch->page.length + data.length > PAGE_BYTES_MAX) {
        timer_start(&fetch->pause, 0, on_page_too_large);
        return false;
    }
    buffer_append_text(&fetch->page, data);
    return true;
}

/* A page that broke off is asked for again from its start. */
static void retry_page(void *owner, struct buffer *headers)
{
    (void)owner, (void)headers;
}

static bool may_reject_v2(struct text failure)
{
    unsigned status = failure_status(failure);
    return status == 400 || status == 405 || status == 501 ||
           (status == 404 && !failure_has_code(failure, "NoSuchBucket"));
}

static void on_failure(struct list_fetch *fetch, struct text failure)
{
    if (fetch->method == METHOD_V2 && !fetch->has_page && may_reject_v2(failure)) {
        fetch->v2_failed = true;
        begin(fetch, METHOD_V1);
    } else {
        finish(fetch, &(struct list_fetch_result){.outcome = LIST_FETCH_FAILED, .bytes = failure});
    }
}

static enum list_hints_echo echo_of(const struct list_fetch *fetch)
{
    const struct list_key *id = &fetch->wanted.id;
    if (fetch->fetch.ignores_encoding)
        return ECHO_NEVER_ENCODED;
    if (fetch->fetch.echoes_raw_prefix)
        return ECHO_RAW;
    if (memchr(id->scope.prefix.data, ' ', id->scope.prefix.length))
        return fetch->fetch.echoes_plus ? ECHO_SPACE_AS_PLUS : ECHO_SPACE_AS_PERCENT;
    enum list_hints_echo known = list_hints_echo(id);
    return known == ECHO_SPACE_AS_PLUS || known == ECHO_SPACE_AS_PERCENT ? known : ECHO_ENCODED;
}

/* That another method works where V2 failed is the proof that V2 was the cause. */
static void learn_from_first_page(struct list_fetch *fetch)
{
    const struct list_key *id = &fetch->wanted.id;
    fetch->has_page = true;
    if (fetch->v2_failed)
        quirk_note(id->origin, id->scope.after.length ? QUIRK_START_AFTER : QUIRK_LIST_V2);
    if (listing_request_prefix_needs_encoding(id->scope.prefix))
        list_hints_put_echo(id, echo_of(fetch));
}

static void on_refused_page(struct list_fetch *fetch)
{
    bool starts_early = fetch->fetch.starts_early;
    if (starts_early && fetch->method == METHOD_V2) {
        fetch->v2_failed = true;
        begin(fetch, METHOD_V1);
    } else if (starts_early && fetch->wanted.kind != METADATA_RENEWAL) {
        fetch->early_name = fetch->fetch.first_name;
        begin(fetch, METHOD_FROM_FIRST_NAME);
    } else {
        if (fetch->fetch.is_unsorted)
            note_order(fetch);
        /* It ignores the start as well, so our tokens must not be relayed. */
        if (fetch->v2_failed && fetch->early_name)
            quirk_note(fetch->wanted.id.origin, QUIRK_START_AFTER);
        finish_unreadable(fetch, fetch->fetch.refusal);
    }
}

/* A name from before the start was the very first if the origin ignores the start. If it was not,
 * the origin has another order, and skipping such names would lose them. */
static bool start_was_heeded(const struct list_fetch *fetch)
{
    uint64_t first = fetch->fetch.first_name;
    return fetch->method == METHOD_FROM_FIRST_NAME && first && first != fetch->early_name;
}

static void on_done(void *owner, struct text failure)
{
    struct list_fetch *fetch = owner;
    timer_stop(&fetch->pause);
    if (failure.length) {
        on_failure(fetch, failure);
        return;
    }
    if (fetch->wanted.pace)
        testing_fail_point("warming");
    enum listing_fetch_state state =
        listing_fetch_add_page(&fetch->fetch, buffer_text(&fetch->page));
    if (start_was_heeded(fetch)) {
        note_order(fetch);
        finish_unreadable(fetch, "the names are not in order");
        return;
    }
    if (state != LISTING_FETCH_REFUSED && !fetch->has_page)
        learn_from_first_page(fetch);
    if (state == LISTING_FETCH_REFUSED)
        on_refused_page(fetch);
    else if (state == LISTING_FETCH_MORE && --fetch->pages_left > 0)
        ask_for_page(fetch);
    else
        finish_listed(fetch);
}

static void send_request(struct timer *pause)
{
    static const struct call_events events = {
        .reply = on_reply, .data = on_data, .done = on_done, .ask_for_rest = retry_page};
    struct list_fetch *fetch = CONTAINER_OF(pause, struct list_fetch, pause);
    struct buffer query = {0};
    listing_fetch_write_query(&fetch->fetch, &query);
    struct call_request request = {
        .origin = fetch->wanted.id.origin,
        .method = "GET",
        .bucket = fetch->wanted.id.bucket,
        .query = buffer_text(&query),
        .headers = fetch->wanted.id.with_restore_status
                       ? TEXT("x-amz-optional-object-attributes: RestoreStatus\r\n")
                       : TEXT(""),
        .counter = COUNTER_ORIGIN_LIST,
        .account = fetch->wanted.account,
        .background = fetch->wanted.background,
    };
    fetch->call = call_start(&request, &events, fetch);
    buffer_free(&query);
}

static void ask_for_page(struct list_fetch *fetch)
{
    if (fetch->wanted.pace)
        timer_start(&fetch->pause, fetch->wanted.pace(), send_request);
    else
        send_request(&fetch->pause);
}

static void begin(struct list_fetch *fetch, enum method method)
{
    const struct list_fetch_request *wanted = &fetch->wanted;
    /* The page that a client waits for is worth having even if the store will not take it. */
    size_t max_bytes = wanted->whole ? entry_value_max() : PAGE_BYTES_MAX;
    listing_fetch_free(&fetch->fetch);
    listing_fetch_start(&fetch->fetch, wanted->id.scope, wanted->max_keys, max_bytes);
    fetch->fetch.by_marker = method == METHOD_V1;
    fetch->fetch.from_first_name = method == METHOD_FROM_FIRST_NAME;
    fetch->fetch.folders_first = quirk_is_known(wanted->id.origin, QUIRK_LIST_ORDER);
    fetch->method = method;
    fetch->has_page = false;
    fetch->pages_left = wanted->kind == METADATA_RENEWAL
                            ? 1
                            : SPARE_PAGES + wanted->max_keys / KEYS_IN_A_SHORT_PAGE;
    ask_for_page(fetch);
}

void list_fetch_start(const struct list_fetch_request *wanted, list_fetch_callback *done,
                      void *owner)
{
    struct list_fetch *fetch = base_zeroed(sizeof *fetch);
    *fetch = (struct list_fetch){
        .wanted = *wanted,
        .done = done,
        .owner = owner,
        .stamp = generation_now(),
        .asked = clock_aging(),
    };
    const struct list_key *id = &wanted->id;
    settings_hold(id->origin);
    bool avoids_v2 = quirk_is_known(id->origin, QUIRK_LIST_V2) ||
                     (id->scope.after.length && quirk_is_known(id->origin, QUIRK_START_AFTER));
    begin(fetch, avoids_v2 ? METHOD_V1 : METHOD_V2);
}
