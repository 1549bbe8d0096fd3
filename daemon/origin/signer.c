#include "daemon/origin/signer.h"

#include "http/date.h"
#include "http/s3/sigv4.h"
#include "http/s3/uri.h"

#define OWN_HEADERS_MAX 5
#define SLOW_TIMEOUT (15 * MINUTE)

struct outgoing {
    struct buffer path, url, date, authorization;
    struct header headers[HEADERS_MAX + OWN_HEADERS_MAX];
    size_t count;
};

static void add_header(struct outgoing *out, struct text name, struct text value)
{
    assert(out->count < COUNT_OF(out->headers));
    out->headers[out->count++] = (struct header){name, value};
}

static void address(struct outgoing *out, const struct call_request *request)
{
    buffer_printf(&out->path, "/%.*s", TEXT_FORMAT(request->bucket));
    if (request->key.length) {
        buffer_append_char(&out->path, '/');
        uri_encode_path(&out->path, request->key);
    }
    buffer_printf(&out->url, "%s%s%s%.*s", request->origin->endpoint, buffer_string(&out->path),
                  request->query.length ? "?" : "", TEXT_FORMAT(request->query));
    add_header(out, TEXT("Host"), text_of(strstr(request->origin->endpoint, "://") + 3));
}

static void sign(struct outgoing *out, const struct call_request *request)
{
    const struct origin_settings *origin = request->origin;
    struct text payload_hash =
        request->has_body ? request->payload_hash : TEXT(SIGV4_EMPTY_PAYLOAD);
    date_write_amz(&out->date, clock_wall());
    add_header(out, TEXT("x-amz-date"), buffer_text(&out->date));
    add_header(out, TEXT("x-amz-content-sha256"), payload_hash);
    if (origin->session_token)
        add_header(out, TEXT("x-amz-security-token"), text_of(origin->session_token));
    struct sigv4_request signing = {
        .method = text_of(request->method),
        .path = buffer_text(&out->path),
        .query = request->query,
        .headers = out->headers,
        .header_count = out->count,
        .payload_hash = payload_hash,
        .region = text_of(origin->region),
        .service = TEXT("s3"),
        .time = clock_wall(),
    };
    sigv4_authorization(&out->authorization, &signing, text_of(origin->access_key_id),
                        text_of(origin->secret_access_key));
    add_header(out, TEXT("Authorization"), buffer_text(&out->authorization));
}

struct transfer *signer_send(const struct call_request *request,
                             const struct transfer_events *events, void *owner)
{
    const struct origin_settings *origin = request->origin;
    struct outgoing out = {0};
    if (request->passed_target.length)
        buffer_printf(&out.url, "%s%.*s", origin->endpoint, TEXT_FORMAT(request->passed_target));
    else
        address(&out, request);
    struct text lines = request->headers;
    for (struct header field; headers_next(&lines, &field);)
        add_header(&out, field.name, field.value);
    if (!request->passed_target.length && origin->credentials == CREDENTIALS_AUTO &&
        origin->access_key_id)
        sign(&out, request);

    struct transfer_request sending = {
        .method = request->method,
        .url = buffer_string(&out.url),
        .headers = out.headers,
        .header_count = out.count,
        .has_body = request->has_body,
        .body_length = request->body_length,
        .ca_file = origin->ca_file,
        .connect_timeout = origin->connect_timeout,
        .timeout = request->slow ? MAX(origin->timeout, SLOW_TIMEOUT) : origin->timeout,
    };
    struct transfer *transfer = transfer_start(&sending, events, owner);
    buffer_free(&out.path);
    buffer_free(&out.url);
    buffer_free(&out.date);
    buffer_free(&out.authorization);
    return transfer;
}
