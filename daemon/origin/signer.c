#include "daemon/origin/signer.h"

#include "http/date.h"
#include "http/s3/sigv4.h"
#include "http/s3/uri.h"

#define OWN_HEADERS_MAX 5
#define SLOW_TIMEOUT (15 * MINUTE)
/* For a smaller body, waiting for 100 Continue costs more than resending after a rare refusal. */
#define EXPECT_CONTINUE_MIN (2 * MIB)

struct outgoing {
    struct buffer host, path, url, date, authorization;
    struct header headers[HEADERS_MAX + OWN_HEADERS_MAX];
    size_t count;
};

static void add_header(struct outgoing *out, struct text name, struct text value)
{
    assert(out->count < COUNT_OF(out->headers));
    out->headers[out->count++] = (struct header){name, value};
}

static void write_url(struct outgoing *out, const struct call_request *request,
                      const struct route *route)
{
    bool in_host = route_write_host(&out->host, route, request->origin, request->bucket);
    if (!in_host) {
        buffer_append_char(&out->path, '/');
        uri_encode_component(&out->path, request->bucket); /* RGW's may be TENANT:BUCKET */
    }
    if (in_host || request->key.length)
        buffer_append_char(&out->path, '/');
    uri_encode_path(&out->path, request->key);
    struct text endpoint = text_of(request->origin->endpoint);
    struct text scheme = text_split(&endpoint, ':');
    buffer_printf(&out->url, "%.*s://%s%s%s%.*s", TEXT_FORMAT(scheme), buffer_string(&out->host),
                  buffer_string(&out->path), request->query.length ? "?" : "",
                  TEXT_FORMAT(request->query));
    add_header(out, TEXT("Host"), buffer_text(&out->host));
}

static void sign(struct outgoing *out, const struct call_request *request,
                 const struct route *route, const struct key *key)
{
    time_t now = clock_wall() + route->clock_offset;
    struct text payload_hash =
        request->has_body ? request->payload_hash : TEXT(SIGV4_EMPTY_PAYLOAD);
    date_write_amz(&out->date, now);
    add_header(out, TEXT("x-amz-date"), buffer_text(&out->date));
    add_header(out, TEXT("x-amz-content-sha256"), payload_hash);
    if (key->token)
        add_header(out, TEXT("x-amz-security-token"), text_of(key->token));
    struct sigv4_request signing = {
        .method = text_of(request->method),
        .path = buffer_text(&out->path),
        .query = request->query,
        .headers = out->headers,
        .header_count = out->count,
        .payload_hash = payload_hash,
        .region = text_of(route_region(route, request->origin)),
        .service = TEXT("s3"),
        .time = now,
    };
    sigv4_authorization(&out->authorization, &signing, text_of(key->id), text_of(key->secret));
    add_header(out, TEXT("Authorization"), buffer_text(&out->authorization));
}

struct transfer *signer_send(const struct call_request *request, const struct route *route,
                             const struct key *key, const struct transfer_events *events,
                             void *owner)
{
    const struct origin_settings *origin = request->origin;
    struct outgoing out = {0};
    /* A preflight or a form goes unsigned too, but to the bucket's usual host. */
    if (request->passed_target.length && origin->credentials == CREDENTIALS_PASSTHROUGH)
        buffer_printf(&out.url, "%s%.*s", origin->endpoint, TEXT_FORMAT(request->passed_target));
    else
        write_url(&out, request, route);
    struct text lines = request->headers;
    for (struct header field; headers_next(&lines, &field);)
        add_header(&out, field.name, field.value);
    if (!request->passed_target.length && key->state == KEY_READY)
        sign(&out, request, route, key);

    struct transfer_request sending = {
        .method = request->method,
        .url = buffer_string(&out.url),
        .headers = out.headers,
        .header_count = out.count,
        .has_body = request->has_body,
        .body_length = request->body_length,
        .body_piece = request->body_piece,
        .expect_continue = request->has_body && request->body_length >= EXPECT_CONTINUE_MIN,
        .bulk = request->bulk || (request->has_body && request->body_length > MIB),
        .allow_proxy = true,
        .ca_file = origin->ca_file,
        .connect_timeout = origin->connect_timeout,
        .timeout = request->slow ? MAX(origin->timeout, SLOW_TIMEOUT) : origin->timeout,
    };
    struct transfer *transfer = transfer_start(&sending, events, owner);
    buffer_free(&out.host);
    buffer_free(&out.path);
    buffer_free(&out.url);
    buffer_free(&out.date);
    buffer_free(&out.authorization);
    return transfer;
}
