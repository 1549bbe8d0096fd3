#include "http/exchange.h"

#include "http/connection.h"
#include "http/date.h"

/* Up to here, a copy behind the headers costs less than sending two buffers. */
#define JOINED_BODY_MAX (8 * KIB)

static const char *reason_of(unsigned status)
{
    static const char *const reasons[] = {
        [200] = "OK",
        [202] = "Accepted",
        [204] = "No Content",
        [206] = "Partial Content",
        [301] = "Moved Permanently",
        [304] = "Not Modified",
        [307] = "Temporary Redirect",
        [400] = "Bad Request",
        [403] = "Forbidden",
        [404] = "Not Found",
        [405] = "Method Not Allowed",
        [408] = "Request Timeout",
        [409] = "Conflict",
        [411] = "Length Required",
        [412] = "Precondition Failed",
        [414] = "URI Too Long",
        [416] = "Requested Range Not Satisfiable",
        [431] = "Request Header Fields Too Large",
        [500] = "Internal Server Error",
        [501] = "Not Implemented",
        [502] = "Bad Gateway",
        [503] = "Service Unavailable",
        [504] = "Gateway Timeout",
    };
    return status < COUNT_OF(reasons) && reasons[status] ? reasons[status] : "Unknown";
}

void exchange_begin(struct exchange *exchange, unsigned status)
{
    assert(!exchange->committed);
    struct buffer *reply = &exchange->reply;
    exchange->status = status;
    exchange->body_sent = 0;
    reply->length = 0;
    buffer_append_text(reply, TEXT("HTTP/1.1 "));
    buffer_append_number(reply, status);
    buffer_append_char(reply, ' ');
    buffer_append_text(reply, text_of(reason_of(status)));
    buffer_append_text(reply, TEXT("\r\n"));
}

static void write_date(struct buffer *reply)
{
    static struct buffer date;
    static time_t date_time;
    if (date_time != clock_wall()) {
        date_time = clock_wall();
        date.length = 0;
        date_write_http(&date, date_time);
    }
    headers_write(reply, TEXT("Date"), buffer_text(&date));
}

/* S3 puts a request id on every reply. Only a reply relayed from the origin can have one
 * already. */
static void write_request_id(struct exchange *exchange)
{
    static uint64_t next;
    const struct text name = TEXT("x-amz-request-id");
    bool may_have_one = exchange->cache == CACHE_BYPASS || exchange->status >= 300;
    if (may_have_one && headers_find_line(buffer_text(&exchange->reply), name).data)
        return;
    next = next ? next + 1 : base_random();
    buffer_append_text(&exchange->reply, TEXT("x-amz-request-id: "));
    buffer_append_hex(&exchange->reply, &next, sizeof next);
    buffer_append_text(&exchange->reply, TEXT("\r\n"));
}

static void write_framing(struct exchange *exchange, uint64_t length)
{
    struct buffer *reply = &exchange->reply;
    bool bodiless = exchange->status == 204 || exchange->status == 304;
    if (length != EXCHANGE_LENGTH_UNKNOWN && !bodiless) {
        buffer_append_text(reply, TEXT("Content-Length: "));
        buffer_append_number(reply, length);
        buffer_append_text(reply, TEXT("\r\n"));
    }
    exchange->body_length = length;
    if (bodiless || exchange->request.method == HTTP_HEAD) {
        exchange->framing = FRAMING_NONE;
    } else if (length != EXCHANGE_LENGTH_UNKNOWN) {
        exchange->framing = FRAMING_LENGTH;
    } else if (exchange->request.is_http_1_0) {
        exchange->framing = FRAMING_CLOSE;
    } else {
        exchange->framing = FRAMING_CHUNKED;
        buffer_append_text(reply, TEXT("Transfer-Encoding: chunked\r\n"));
    }
}

const char *exchange_cache_name(enum exchange_cache cache)
{
    static const char *const names[] = {"", "HIT", "MISS", "REVALIDATED", "STALE", "BYPASS"};
    return names[cache];
}

static bool adds_to_vary(struct text lines, struct text names)
{
    while (names.data)
        if (!headers_vary_by(lines, text_trim(text_split(&names, ','))))
            return true;
    return false;
}

static void write_extra_headers(struct exchange *exchange)
{
    static struct buffer earlier;
    struct buffer *reply = &exchange->reply;
    struct text extra = buffer_text(&exchange->extra_headers), own = buffer_text(reply);
    size_t status_length = text_split(&own, '\n').length + 1;
    earlier.length = 0;
    buffer_append_text(&earlier, own);
    reply->length = status_length;

    own = buffer_text(&earlier);
    for (struct header field; headers_next(&own, &field);)
        if (text_equal_nocase(field.name, TEXT("vary"))
                ? adds_to_vary(extra, field.value)
                : !headers_find_line(extra, field.name).data)
            headers_write(reply, field.name, field.value);
    buffer_append_text(reply, extra);
}

void exchange_end_head(struct exchange *exchange, uint64_t length)
{
    struct buffer *reply = &exchange->reply;
    if (exchange->extra_headers.length && exchange->cache != CACHE_BYPASS)
        write_extra_headers(exchange);
    write_date(reply);
    write_request_id(exchange);
    if (exchange->cache)
        headers_write(reply, TEXT("X-Cache"), text_of(exchange_cache_name(exchange->cache)));
    write_framing(exchange, length);
    exchange->keep_alive =
        connection_can_keep_alive(exchange->connection) && exchange->framing != FRAMING_CLOSE;
    if (!exchange->keep_alive)
        buffer_append_text(reply, TEXT("Connection: close\r\n"));
    else if (exchange->request.is_http_1_0)
        buffer_append_text(reply, TEXT("Connection: keep-alive\r\n"));
    buffer_append_text(reply, TEXT("\r\n"));
}

static void count_body(struct exchange *exchange, size_t length)
{
    exchange->body_sent += length;
    assert(exchange->body_sent <= exchange->body_length);
}

void exchange_write(struct exchange *exchange, struct text body)
{
    if (exchange->framing == FRAMING_NONE || body.length == 0)
        return;
    if (exchange->framing == FRAMING_CHUNKED)
        buffer_printf(&exchange->reply, "%zx\r\n", body.length);
    buffer_append_text(&exchange->reply, body);
    if (exchange->framing == FRAMING_CHUNKED)
        buffer_append_text(&exchange->reply, TEXT("\r\n"));
    count_body(exchange, body.length);
}

static void start_sending(struct exchange *exchange, exchange_callback *done)
{
    if (!exchange->committed)
        exchange->first_sent = clock_now();
    exchange->committed = true;
    exchange->on_sent = done;
}

bool exchange_borrows(const struct exchange *exchange, struct text body)
{
    return exchange->framing == FRAMING_LENGTH && body.length > JOINED_BODY_MAX;
}

void exchange_send(struct exchange *exchange, struct text body, exchange_callback *done)
{
    if (exchange_borrows(exchange, body)) {
        count_body(exchange, body.length);
    } else {
        exchange_write(exchange, body);
        body = TEXT_NONE;
    }
    start_sending(exchange, done);
    connection_send(exchange->connection, body);
}

ssize_t exchange_send_file(struct exchange *exchange, int fd, uint64_t offset, size_t length,
                           exchange_callback *done)
{
    assert(exchange->framing == FRAMING_LENGTH);
    start_sending(exchange, done);
    ssize_t sent =
        stream_send_file(&exchange->connection->stream, &exchange->reply, fd, offset, length);
    count_body(exchange, (size_t)MAX(sent, 0));
    return sent;
}

size_t exchange_file_room(const struct exchange *exchange)
{
    const struct stream *stream = &exchange->connection->stream;
    /* As much as the socket may queue, plus as much again for what it sends immediately. */
    return stream->tls || stream->half_closed ? 0 : 2 * unsent_limit(&stream->grant);
}

uint64_t exchange_unacknowledged(const struct exchange *exchange)
{
    return stream_unacknowledged(&exchange->connection->stream);
}

const char *exchange_client(const struct exchange *exchange)
{
    return server_address_name(&exchange->connection->client);
}

const union server_address *exchange_client_address(const struct exchange *exchange)
{
    return &exchange->connection->client;
}

void exchange_read_body(struct exchange *exchange, exchange_callback *done)
{
    assert(!exchange->on_body);
    exchange->on_body = done;
    connection_read_body(exchange->connection);
}

static void on_finished(struct exchange *exchange, bool ok)
{
    connection_end_exchange(exchange->connection, ok);
}

void exchange_finish(struct exchange *exchange)
{
    exchange->on_body = NULL;
    /* The body is shorter than its Content-Length. Only closing the connection can tell the
     * client. */
    if (exchange->framing == FRAMING_LENGTH && exchange->body_sent != exchange->body_length) {
        exchange_abort(exchange);
        return;
    }
    if (exchange->framing == FRAMING_CHUNKED)
        buffer_append_text(&exchange->reply, TEXT("0\r\n\r\n"));
    if (exchange->reply.length)
        exchange_send(exchange, TEXT_NONE, on_finished);
    else
        connection_end_exchange(exchange->connection, true);
}

void exchange_abort(struct exchange *exchange)
{
    connection_end_exchange(exchange->connection, false);
}
