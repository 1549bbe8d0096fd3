#include "daemon/read/get.h"

#include <inttypes.h>

#include "daemon/fleet/freshness.h"
#include "daemon/origin/failure.h"
#include "daemon/origin/provider.h"

void get_write_headers(struct buffer *lines, const struct object *object, struct range range)
{
    if (range.kind == RANGE_FROM)
        buffer_printf(lines, "Range: bytes=%" PRIu64 "-%" PRIu64 "\r\n", range.first, range.last);
    else if (range.kind == RANGE_SUFFIX)
        buffer_printf(lines, "Range: bytes=-%" PRIu64 "\r\n", range.last);
    if (object->requester_pays)
        headers_write(lines, TEXT("x-amz-request-payer"), TEXT("requester"));
    if (provider_of(object->origin)->unpacks_gzip)
        headers_write(lines, TEXT("Accept-Encoding"), TEXT("gzip"));
}

static struct peer_call *ask_owner(const struct get_request *get,
                                   const struct call_request *fallback,
                                   const struct call_events *events, void *owner)
{
    struct peer_request request = {
        .kind = get->length ? PEER_READ : PEER_HEAD,
        .flags = get->flags | (get->range.kind == RANGE_SUFFIX ? PEER_SUFFIX : 0) |
                 (get->background ? PEER_BACKGROUND : 0),
        .first = get->range.first,
        .last = get->range.last,
    };
    if (get->version)
        request.version = freshness_version_of(get->version);
    freshness_demand(&request, get->object, get->not_before);
    return peer_call_start(get->object, &request, fallback, events, owner);
}

struct get get_start(const struct get_request *get, const struct call_events *events, void *owner)
{
    const struct object *object = get->object;
    struct buffer query = {0};
    object_write_query(object, &query);
    struct call_request request = {
        .origin = object->origin,
        .method = get->length ? "GET" : "HEAD",
        .bucket = object->bucket,
        .key = object->key,
        .query = buffer_text(&query),
        .headers = get->lines,
        .counter = get->length ? COUNTER_ORIGIN_GET : COUNTER_ORIGIN_HEAD,
        .account = object->account,
        .background = get->background,
        .bulk = get_is_bulk(get->length),
        .unsized = get->unsized,
        .rechecks = get->rechecks,
        .flights = {get->flights[0], get->flights[1]},
    };
    struct get started = {0};
    if (get->pooled)
        started.peer = ask_owner(get, &request, events, owner);
    else
        started.origin = call_start(&request, events, owner);
    buffer_free(&query);
    return started;
}

void get_hand_over(struct get get, const struct call_events *events, void *owner)
{
    if (get.peer)
        peer_call_hand_over(get.peer, events, owner);
    else
        call_hand_over(get.origin, events, owner);
}

void get_resume(struct get get)
{
    if (get.peer)
        peer_call_resume(get.peer);
    else if (get.origin)
        call_resume(get.origin);
}

void get_cancel(struct get *get)
{
    if (get->peer)
        peer_call_cancel(get->peer);
    else if (get->origin)
        call_cancel(get->origin);
    *get = (struct get){0};
}

struct peer_answer get_answer(struct get get)
{
    return get.peer ? peer_call_answer(get.peer) : (struct peer_answer){0};
}

/* Some servers send the bytes of a range as if they were the object. Such a body is as long as the
 * range, or shorter if the object ends within it. */
static bool could_be_the_range(struct range asked, uint64_t length)
{
    if (asked.kind == RANGE_SUFFIX)
        return length == asked.last;
    return asked.kind == RANGE_FROM &&
           (asked.first ? length <= asked.last - asked.first + 1 : length == asked.last + 1);
}

enum get_reply get_check_reply(const struct transfer_reply *reply, struct range asked,
                               struct span *sent, uint64_t *size)
{
    struct text content_range = headers_find(&reply->headers, TEXT("content-range"));
    bool has_length = reply->length != TRANSFER_LENGTH_UNKNOWN;
    if (reply->status == 200 && !content_range.data) {
        *size = reply->length;
        *sent = (struct span){0, *size};
        return !has_length || could_be_the_range(asked, *size) ? GET_REPLY_AMBIGUOUS
                                                               : GET_REPLY_WHOLE;
    }
    struct span expected;
    bool right = (reply->status == 206 || reply->status == 200) &&
                 range_parse_content_range(content_range, sent, size) &&
                 range_resolve(asked, *size, &expected) && sent->start == expected.start &&
                 sent->end == expected.end &&
                 (!has_length || reply->length == sent->end - sent->start);
    return right ? GET_REPLY_RANGE : GET_REPLY_ODD;
}

bool get_range_was_ignored(struct range asked, struct span sent, uint64_t size)
{
    struct span wanted;
    return range_resolve(asked, size, &wanted) &&
           (sent.start < wanted.start || sent.end > wanted.end);
}

bool get_may_blame_headers(struct text failure)
{
    static const char *const other_causes[] = {
        "ExpiredToken",         "InvalidToken",
        "TokenRefreshRequired", "AuthorizationHeaderMalformed",
        "InvalidBucketName",    "KeyTooLongError",
        "RequestTimeout"};
    unsigned status = failure_status(failure);
    if (status == 403) /* a proxy has dropped a header that we signed */
        return failure_has_code(failure, "SignatureDoesNotMatch");
    if (status == 501)
        return true;
    if (status < 400 || status == 401 || status == 404 || failure_is_transient(failure))
        return false;
    for (size_t i = 0; i < COUNT_OF(other_causes); i++)
        if (failure_has_code(failure, other_causes[i]))
            return false;
    return true;
}
