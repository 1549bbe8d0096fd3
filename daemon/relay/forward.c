#include "daemon/relay/forward.h"

#include "daemon/auth/rights.h"
#include "daemon/origin/provider.h"
#include "http/s3/targets.h"

/* We sign all that we send, so any header that may carry authority must have been signed. A
 * request with an extension that fails this has been refused by access_check(). */
static bool may_sign(struct text name, const struct caller *caller)
{
    switch (target_header_class(name, false)) {
    case FIELD_OPEN:
    case FIELD_CONDITION:
        return true;
    case FIELD_S3:
        return signature_covers(&caller->signature, name);
    case FIELD_EXTENSION:
        return caller->kind == CALLER_OWNER && signature_covers(&caller->signature, name);
    case FIELD_IGNORED:
        break;
    }
    return false;
}

static bool may_pass_through(struct text name, const struct caller *caller)
{
    if (headers_list_has(TEXT("content-length,transfer-encoding"), name))
        return false;
    if (headers_is_hop_by_hop(name) || text_equal_nocase(name, TEXT("expect")))
        return signature_covers(&caller->signature, name);
    return true;
}

static void copy_headers(struct forward *forward, const struct headers *headers,
                         const struct caller *caller,
                         bool (*is_wanted)(struct text name, const struct caller *caller))
{
    for (size_t i = 0; i < headers->count; i++) {
        struct header field = headers->fields[i];
        if (is_wanted(field.name, caller) && headers_value_is_safe(field.value))
            headers_write(&forward->headers, field.name, field.value);
    }
}

static void write_copy_source(struct forward *forward, struct text value)
{
    struct buffer *headers = &forward->headers;
    struct targets_source source = {0};
    const struct refusal *refusal = target_parse_source(&source, forward->call.origin, value);
    assert(!refusal); /* it has been authorised */
    buffer_append_text(headers, TEXT("x-amz-copy-source: "));
    targets_write_source(headers, &source);
    buffer_append_text(headers, TEXT("\r\n"));
    buffer_free(&source.storage);
}

static void write_passed_path(struct forward *forward)
{
    buffer_printf(&forward->passed_target, "/%.*s", TEXT_FORMAT(forward->call.bucket));
    if (forward->call.key.length) {
        buffer_append_char(&forward->passed_target, '/');
        uri_encode_path(&forward->passed_target, forward->call.key);
    }
}

static void pass_through(struct forward *forward, const struct request *request,
                         const struct caller *caller)
{
    if (forward->call.origin->bucket)
        write_passed_path(forward);
    else
        buffer_append_text(&forward->passed_target, request->path);
    if (request->query.length)
        buffer_printf(&forward->passed_target, "?%.*s", TEXT_FORMAT(request->query));
    copy_headers(forward, &request->headers, caller, may_pass_through);
}

static enum counter counter_of(const struct request *request, const struct operation *operation)
{
    if (operation_is_listing(operation))
        return COUNTER_ORIGIN_LIST;
    switch (request->method) {
    case HTTP_GET:
        return COUNTER_ORIGIN_GET;
    case HTTP_HEAD:
        return COUNTER_ORIGIN_HEAD;
    case HTTP_PUT:
        return COUNTER_ORIGIN_PUT;
    case HTTP_POST:
        return COUNTER_ORIGIN_POST;
    case HTTP_DELETE:
        return COUNTER_ORIGIN_DELETE;
    default:
        return COUNTER_ORIGIN_OTHER;
    }
}

static enum operation_query query_kept(const struct operation *operation,
                                       const struct caller *caller)
{
    bool owner_signed_all = caller->kind == CALLER_OWNER && !signature_is_v2(&caller->signature);
    /* On a write, a parameter that we take for harmless might change a key that stays cached. */
    if (owner_signed_all &&
        (operation->only_reads || rights_needed(operation).grant == RIGHTS_OWNER))
        return OPERATION_QUERY_ALL;
    return caller->kind == CALLER_ANONYMOUS ? OPERATION_QUERY_ARGUMENTS : OPERATION_QUERY_HEADERS;
}

void forward_prepare(struct forward *forward, const struct origin_settings *origin,
                     const struct request *request, const struct target *target,
                     const struct operation *operation, const struct caller *caller)
{
    buffer_append_text(&forward->names, target->bucket);
    buffer_append_text(&forward->names, target->key);
    forward->call = (struct call_request){
        .origin = origin,
        .method = request->method_name.data,
        .bucket = text_first(buffer_text(&forward->names), target->bucket.length),
        .key = text_after(buffer_text(&forward->names), target->bucket.length),
        .counter = counter_of(request, operation),
        .slow = operation->copy_source.data || request->method == HTTP_POST,
        .relayed = true,
        .verbatim = true,
        .once = request->method == HTTP_PUT || request->method == HTTP_DELETE,
    };
    if (origin->credentials == CREDENTIALS_PASSTHROUGH) {
        pass_through(forward, request, caller);
        return;
    }
    copy_headers(forward, &request->headers, caller, may_sign);
    /* The stored bytes, as a read through the cache gets. */
    if ((operation->id == S3_GET_OBJECT || operation->id == S3_HEAD_OBJECT) &&
        provider_of(origin)->unpacks_gzip)
        headers_write(&forward->headers, TEXT("Accept-Encoding"), TEXT("gzip"));
    if (caller->kind == CALLER_ANONYMOUS &&
        (operation->kind == OPERATION_PREFLIGHT || operation->kind == OPERATION_POST_FORM)) {
        write_passed_path(forward);
        return;
    }
    operation_write_query(&forward->query, &target->query, query_kept(operation, caller));
    if (operation->copy_source.data)
        write_copy_source(forward, operation->copy_source);
}

bool forward_is_unsigned(const struct forward *forward)
{
    return forward->passed_target.length > 0;
}

struct call *forward_send(struct forward *forward, const struct call_events *events, void *owner)
{
    forward->call.query = buffer_text(&forward->query);
    forward->call.headers = buffer_text(&forward->headers);
    forward->call.passed_target = buffer_text(&forward->passed_target);
    return call_start(&forward->call, events, owner);
}

void forward_free(struct forward *forward)
{
    buffer_free(&forward->headers);
    buffer_free(&forward->names);
    buffer_free(&forward->query);
    buffer_free(&forward->passed_target);
}
