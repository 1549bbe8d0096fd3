#include "daemon/read/read.h"

#include <inttypes.h>

#include "daemon/origin/failure.h"
#include "daemon/read/body.h"
#include "daemon/read/lookup.h"
#include "daemon/read/lookup_cause.h"
#include "daemon/read/part.h"
#include "daemon/relay/relay.h"
#include "http/conditions.h"
#include "http/s3/error.h"
#include "http/s3/multipart.h"
#include "io/pool.h"

/* An object that has changed this often before we could send a byte is relayed. */
#define RESTARTS_MAX 2

struct read {
    struct exchange *exchange;
    struct conditions conditions;
    bool checksum_mode, partial, by_part;
    struct span span;
    unsigned restarts;

    struct buffer overrides; /* header lines from response-* parameters */
    struct object object;
    struct part_lookup part;
    struct lookup lookup;
    struct body body;
};

static void dispose(void *object)
{
    struct read *read = object;
    buffer_free(&read->overrides);
    object_free(&read->object);
    part_lookup_free(&read->part);
    lookup_free(&read->lookup);
}

static struct pool reads = {.size = sizeof(struct read), .keep = POOL_KEPT_MAX, .dispose = dispose};

static void recycle(struct read *read)
{
    object_release_settings(&read->object);
    pool_put(&reads, read);
}

static const struct object_meta *meta_of(const struct read *read)
{
    return object_meta_in(&read->lookup.answer);
}

static void write_object_headers(const struct read *read)
{
    struct buffer *reply = &read->exchange->reply;
    struct text lines = object_meta_lines(meta_of(read)), overrides = buffer_text(&read->overrides);
    if (overrides.length == 0)
        buffer_append_text(reply, lines);
    for (struct header field; overrides.length && headers_next(&lines, &field);)
        if (!headers_find_line(overrides, field.name).data)
            headers_write(reply, field.name, field.value);
    buffer_append_text(reply, overrides);
    if (read->by_part)
        part_lookup_write_headers(&read->part, reply);
    else if (read->checksum_mode && !read->partial)
        buffer_append_text(reply, object_meta_checksum_lines(meta_of(read)));
    buffer_append_text(reply, TEXT("Accept-Ranges: bytes\r\n"));
}

static void write_headers(struct read *read)
{
    struct exchange *exchange = read->exchange;
    exchange_begin(exchange, read->partial ? 206 : 200);
    write_object_headers(read);
    if (read->partial)
        range_write_content_range(&exchange->reply, read->span, meta_of(read)->size);
    exchange_end_head(exchange, read->span.end - read->span.start);
}

static void reply_not_modified(struct read *read)
{
    struct text lines = object_meta_lines(meta_of(read));
    exchange_begin(read->exchange, 304);
    for (struct header field; headers_next(&lines, &field);)
        if (!text_starts_with_nocase(field.name, TEXT("content-")))
            headers_write(&read->exchange->reply, field.name, field.value);
    exchange_end_head(read->exchange, 0);
    exchange_finish(read->exchange);
}

static void reply_unsatisfiable(struct read *read)
{
    struct buffer details = {0}, document = {0};
    uint64_t size = meta_of(read)->size;
    buffer_printf(&details, "<ActualObjectSize>%" PRIu64 "</ActualObjectSize>", size);
    error_write(&document, "InvalidRange", TEXT("The requested range is not satisfiable"),
                buffer_text(&details));
    exchange_begin(read->exchange, 416);
    buffer_printf(&read->exchange->reply, "Content-Range: bytes */%" PRIu64 "\r\n", size);
    reply_xml_finish(read->exchange, buffer_text(&document));
    buffer_free(&details);
    buffer_free(&document);
}

enum decision {
    DECIDED_BODY,
    DECIDED_ANSWERED,
    DECIDED_REVALIDATE,
    DECIDED_RELAY,
};

static bool may_be_outdated(const struct read *read)
{
    return (read->lookup.cache == CACHE_HIT || meta_of(read)->from_peer) &&
           !read->lookup.revalidate;
}

/* A client whose precondition fails may know of a newer version than we do. If it fails on the
 * current one too, the refusal is left to the origin, since some ignore the condition. */
static enum decision decide(struct read *read)
{
    const struct object_meta *meta = meta_of(read);
    struct range range = read->lookup.request.range;
    if (!conditions_are_clear(&read->conditions, object_meta_etag(meta), meta->modified,
                              clock_wall()) ||
        (read->by_part && !part_lookup_fits(&read->part, meta)))
        return DECIDED_RELAY;
    enum conditions_result result =
        conditions_evaluate(&read->conditions, object_meta_etag(meta), meta->modified);
    if (!conditions_allow_range(&read->conditions, object_meta_etag(meta), meta->modified))
        range.kind = RANGE_NONE;
    read->partial = range.kind != RANGE_NONE;
    bool satisfiable = range_resolve(range, meta->size, &read->span);

    if ((result != CONDITIONS_PASS || !satisfiable) && read->lookup.request.wants_body &&
        object_meta_may_be_archived(meta))
        return DECIDED_RELAY;
    if (result == CONDITIONS_NOT_MODIFIED) {
        reply_not_modified(read);
    } else if (meta->size == 0 &&
               (range.kind == RANGE_SUFFIX || (read->partial && !meta->got_416))) {
        /* Servers differ on ranges of an empty object, and a HEAD's 0 may be false. */
        return DECIDED_RELAY;
    } else if (result != CONDITIONS_PASS) {
        return may_be_outdated(read) ? DECIDED_REVALIDATE : DECIDED_RELAY;
    } else if (!satisfiable && range.first > 0 && may_be_outdated(read)) {
        /* It may have grown. A range from 0 is no sign of that: clients send it for any object. */
        return DECIDED_REVALIDATE;
    } else if (!satisfiable) {
        reply_unsatisfiable(read);
    } else if (!read->lookup.request.wants_body || meta->size == 0) {
        write_headers(read);
        exchange_finish(read->exchange);
    } else {
        return DECIDED_BODY;
    }
    return DECIDED_ANSWERED;
}

/* After a reload the URL may name another object than the one that was authorised, or none. */
static void relay(struct read *read)
{
    const struct object *object = &read->object;
    struct target target = {.origin = object->origin, .bucket = object->bucket, .key = object->key};
    uri_query_parse(&target.query, read->exchange->request.query);
    relay_start(read->exchange, &target);
    target_free(&target);
}

static void on_first_bytes(struct body *body)
{
    struct read *read = CONTAINER_OF(body, struct read, body);
    if (body->window.context.missed && read->exchange->cache != CACHE_BYPASS)
        read->exchange->cache = CACHE_MISS;
    write_headers(read);
}

static void on_body_done(struct body *body, enum body_result result, struct text failure)
{
    struct read *read = CONTAINER_OF(body, struct read, body);
    struct exchange *exchange = read->exchange;
    bool again = result == BODY_CHANGED && !exchange->committed;
    bool relays = result == BODY_RELAY && !exchange->committed;
    if (result == BODY_SENT) {
        exchange_finish(exchange);
    } else if (exchange->committed) {
        exchange_abort(exchange);
    } else if (result == BODY_FAILED) {
        exchange->cache = CACHE_MISS;
        failure_reply(exchange, failure);
    }
    body_close(body);
    if (again && read->restarts++ < RESTARTS_MAX) {
        lookup_start(&read->lookup);
        return;
    }
    if (again || relays)
        relay(read);
    recycle(read);
}

static void send_body(struct read *read)
{
    static const struct body_events events = {on_first_bytes, on_body_done};
    const struct object *object = &read->object;
    struct range range = read->partial ? read->lookup.request.range : (struct range){RANGE_NONE};
    bool open_ended =
        object->policy->fetch == FETCH_ADAPTIVE &&
        plan_is_open_ended(range, object->origin->fetch_concurrency * object->policy->chunk_size);
    body_start(&read->body, read->exchange, object, meta_of(read), read->span, open_ended,
               read->lookup.opening, &events);
}

static void on_looked_up(struct lookup *lookup)
{
    struct read *read = CONTAINER_OF(lookup, struct read, lookup);
    enum decision decision = DECIDED_RELAY;
    read->exchange->cache = read->object.policy->enabled ? lookup->cache : CACHE_BYPASS;
    account_note_cause(read->exchange->account, lookup_cause(lookup));
    if (lookup->result == META_FETCH_FOUND) {
        decision = decide(read);
    } else if (lookup->result == META_FETCH_FAILED) {
        failure_reply(read->exchange, buffer_text(&lookup->answer));
        decision = DECIDED_ANSWERED;
    }
    if (decision == DECIDED_BODY) {
        send_body(read);
        return;
    }

    if (lookup->opening.fill)
        fill_free(lookup->opening.fill);
    if (decision == DECIDED_REVALIDATE) {
        lookup->revalidate = true;
        lookup_start(lookup);
        return;
    }
    if (decision == DECIDED_RELAY)
        relay(read);
    recycle(read);
}

/* The values of the headers that choose the reply, besides the conditions. */
struct read_fields {
    struct text range, checksum_mode;
};

#define IS_NAMED(name, literal) \
    ((name).length == sizeof(literal) - 1 && text_equal_nocase(name, TEXT(literal)))

static struct text *value_for(struct text name, struct conditions *conditions,
                              struct read_fields *fields)
{
    return IS_NAMED(name, "range")                 ? &fields->range
           : IS_NAMED(name, "x-amz-checksum-mode") ? &fields->checksum_mode
           : IS_NAMED(name, "if-match")            ? &conditions->if_match
           : IS_NAMED(name, "if-none-match")       ? &conditions->if_none_match
           : IS_NAMED(name, "if-modified-since")   ? &conditions->if_modified_since
           : IS_NAMED(name, "if-unmodified-since") ? &conditions->if_unmodified_since
           : IS_NAMED(name, "if-range")            ? &conditions->if_range
                                                   : NULL;
}

/* False if one of them is repeated: servers take the first, the last or both. */
static bool read_headers(struct read *read, const struct request *request,
                         struct read_fields *fields)
{
    struct lookup *lookup = &read->lookup;
    read->conditions = (struct conditions){0};
    lookup->revalidate = false;
    for (size_t i = 0; i < request->headers.count; i++) {
        const struct header *field = &request->headers.fields[i];
        struct text *value = value_for(field->name, &read->conditions, fields);
        if (value && value->data)
            return false;
        if (value)
            *value = field->value;
        else if (IS_NAMED(field->name, "cache-control"))
            lookup->revalidate |= conditions_forbid_cache(field->value);
    }
    read->checksum_mode = text_equal_nocase(fields->checksum_mode, TEXT("ENABLED"));
    lookup->request = (struct meta_fetch_request){
        .object = &read->object,
        .wants_body = request->method == HTTP_GET,
        .range = range_parse(fields->range),
    };
    lookup->request.wants_checksums =
        read->checksum_mode && lookup->request.range.kind == RANGE_NONE;
    return true;
}

static bool read_overrides(struct read *read, const struct uri_query *query)
{
    static const char *const names[] = {"Cache-Control",    "Content-Disposition",
                                        "Content-Encoding", "Content-Language",
                                        "Content-Type",     "Expires"};
    const struct text prefix = TEXT("response-");
    read->overrides.length = 0;
    for (size_t i = 0; i < query->count; i++) {
        struct uri_parameter parameter = query->parameters[i];
        for (size_t n = 0; n < COUNT_OF(names) && text_starts_with(parameter.name, prefix); n++) {
            struct text name = text_of(names[n]);
            if (!text_equal_nocase(text_after(parameter.name, prefix.length), name) ||
                headers_find_line(buffer_text(&read->overrides), name).data)
                continue;
            if (!headers_value_is_safe(parameter.value))
                return false;
            headers_write(&read->overrides, name, parameter.value);
        }
    }
    return true;
}

static void on_part_found(struct part_lookup *part, bool found)
{
    struct read *read = CONTAINER_OF(part, struct read, part);
    if (found) {
        read->lookup.request.range = part->range;
        read->lookup.request.wants_checksums = false;
        lookup_start(&read->lookup);
    } else {
        relay(read);
        recycle(read);
    }
}

static void find_part(struct read *read, struct text number, struct text range)
{
    struct part_lookup *part = &read->part;
    part->object = &read->object;
    part->checksum_mode = read->checksum_mode;
    part->revalidate = read->lookup.revalidate;
    part->done = on_part_found;
    if (!range.data && !read->conditions.if_range.data && read->object.policy->enabled &&
        text_to_number(number, &part->number) && part->number <= MULTIPART_PARTS_MAX)
        part_lookup_start(part);
    else
        on_part_found(part, false);
}

void read_start(struct exchange *exchange, const struct target *target,
                const struct operation *operation, bool requester_pays)
{
    struct text version_id = uri_query_find(&target->query, TEXT("versionId"));
    struct read *read = pool_get(&reads);
    if (!read_overrides(read, &target->query) ||
        (version_id.data && (version_id.length == 0 || version_id.length > URI_KEY_MAX ||
                             !headers_value_is_safe(version_id)))) {
        error_reply(exchange, 400, "InvalidArgument",
                    "versionId is empty or too long, or it or a response-* parameter holds a "
                    "control character.");
        recycle(read);
        return;
    }
    read->exchange = exchange;
    read->restarts = 0;
    object_set(&read->object, target->origin, target->bucket, target->key, version_id);
    if (requester_pays)
        object_set_requester_pays(&read->object);
    object_set_account(&read->object, exchange->account);
    read->by_part = operation->has_part_number;
    read->lookup.done = on_looked_up;
    struct read_fields fields = {0};
    if (!read_headers(read, &exchange->request, &fields) || !range_is_clear(fields.range)) {
        relay(read);
        recycle(read);
    } else if (read->by_part) {
        find_part(read, uri_query_find(&target->query, TEXT("partNumber")), fields.range);
    } else {
        lookup_start(&read->lookup);
    }
}
