/* A client for what wrk cannot do: requests in order, at a fixed rate, or with HEAD. It checks the
 * status, length and bytes of every reply against content.h, and ends at the first wrong one.
 *
 *   load [-c CONNECTIONS] [-r REQUESTS_PER_SECOND] [-t SECONDS] [-I] PORT < REQUESTS
 *
 * A line of REQUESTS is "PATH" or "PATH FIRST LENGTH". Each is sent once, in order; with -t they
 * are drawn at random for that long. -I sends HEAD. The result is printed as JSON. */
#include <err.h>
#include <errno.h>
#include <inttypes.h>
#include <llhttp.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "io/buffer.h"
#include "tests/bench/content.h"
#include "tests/bench/nanos.h"

#define CONNECTIONS_MAX 256
#define PATIENCE (30 * NANOS_PER_SECOND)

struct connection {
    int fd;
    bool busy;
    llhttp_t parser;
    nanos free_since, started;
    struct text line;
    struct content content;
    unsigned status;      /* the one expected */
    uint64_t offset, end; /* the part of the object that is still to come */
};

static struct {
    unsigned connections;
    uint16_t port;
    double rate, seconds;
    bool head;
} options = {.connections = 1};

static struct connection connections[CONNECTIONS_MAX], *idle[CONNECTIONS_MAX];
static size_t idle_count;
static struct buffer input, lines, latencies; /* bytes, struct text and nanos */
static uint64_t issued, body_bytes;
static nanos start;
static int poller;

static void read_lines(void)
{
    char block[64 * KIB];
    for (size_t length; (length = fread(block, 1, sizeof block, stdin));)
        buffer_append(&input, block, length);
    for (struct text rest = {input.data, input.length}; rest.length;) {
        struct text line = text_split(&rest, '\n');
        buffer_append(&lines, &line, sizeof line);
    }
    if (!lines.length)
        errx(2, "no requests on standard input");
}

static struct text next_line(void)
{
    size_t count = lines.length / sizeof(struct text);
    size_t index = options.seconds > 0 ? (size_t)random() % count : issued;
    return ((struct text *)(void *)lines.data)[index];
}

static bool has_more(nanos now)
{
    if (options.seconds > 0)
        return now - start < nanos_of(options.seconds);
    return issued < lines.length / sizeof(struct text);
}

static int on_headers_complete(llhttp_t *parser)
{
    struct connection *connection = parser->data;
    if (!connection->busy || parser->status_code != connection->status)
        errx(1, "%.*s: status %u, expected %s", TEXT_FORMAT(connection->line), parser->status_code,
             connection->busy ? (connection->status == 404 ? "404" : "success") : "no reply");
    if (connection->status != 404 && parser->content_length != connection->end - connection->offset)
        errx(1, "%.*s: wrong length %" PRIu64, TEXT_FORMAT(connection->line),
             parser->content_length);
    return options.head; /* 1 tells llhttp that no body follows */
}

static int on_body(llhttp_t *parser, const char *data, size_t length)
{
    struct connection *connection = parser->data;
    if (connection->status != 404 &&
        !content_matches(&connection->content, connection->offset, (struct text){data, length}))
        errx(1, "%.*s: wrong bytes after offset %" PRIu64, TEXT_FORMAT(connection->line),
             connection->offset);
    connection->offset += length;
    body_bytes += length;
    return 0;
}

static int on_message_complete(llhttp_t *parser)
{
    struct connection *connection = parser->data;
    connection->busy = false;
    connection->free_since = nanos_now();
    nanos latency = connection->free_since - connection->started;
    buffer_append(&latencies, &latency, sizeof latency);
    idle[idle_count++] = connection;
    return 0;
}

static void open_connection(struct connection *connection)
{
    static const llhttp_settings_t callbacks = {
        .on_headers_complete = on_headers_complete,
        .on_body = on_body,
        .on_message_complete = on_message_complete,
    };
    struct sockaddr_in address = {.sin_family = AF_INET,
                                  .sin_port = htons(options.port),
                                  .sin_addr = {htonl(INADDR_LOOPBACK)}};
    struct epoll_event event = {EPOLLIN, {.ptr = connection}};
    connection->fd = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(connection->fd, (struct sockaddr *)&address, sizeof address) != 0 ||
        epoll_ctl(poller, EPOLL_CTL_ADD, connection->fd, &event) != 0)
        err(1, "cannot connect to port %u", options.port);
    llhttp_init(&connection->parser, HTTP_RESPONSE, &callbacks);
    connection->parser.data = connection;
    idle[idle_count++] = connection;
}

static void send_request(struct connection *connection, struct text line)
{
    static struct buffer request;
    struct text rest = line, path = text_split(&rest, ' ');
    connection->line = line;
    connection->status = content_find(path, &connection->content) ? 200 : 404;
    connection->offset = 0;
    connection->end = connection->content.size;
    request.length = 0;
    buffer_append_text(&request, options.head ? TEXT("HEAD ") : TEXT("GET "));
    buffer_append_text(&request, path);
    buffer_append_text(&request, TEXT(" HTTP/1.1\r\nHost: 127.0.0.1\r\n"));
    if (rest.data) {
        uint64_t length;
        if (!text_to_number(text_split(&rest, ' '), &connection->offset) ||
            !text_to_number(rest, &length))
            errx(2, "%.*s: expected PATH FIRST LENGTH", TEXT_FORMAT(line));
        connection->status = 206;
        connection->end = connection->offset + length;
        buffer_printf(&request, "Range: bytes=%" PRIu64 "-%" PRIu64 "\r\n", connection->offset,
                      connection->end - 1);
    }
    buffer_append_text(&request, TEXT("\r\n"));
    if (send(connection->fd, request.data, request.length, MSG_NOSIGNAL) != (ssize_t)request.length)
        err(1, "%.*s: send", TEXT_FORMAT(line));
}

/* Sends what is due, and returns how long to wait. A paced request that found no free connection is
 * timed from when it was due, so that a stalled server cannot hide its stall. */
static nanos send_due_requests(void)
{
    for (nanos now; idle_count && has_more(now = nanos_now()); issued++) {
        nanos due = options.rate > 0 ? start + nanos_of((double)issued / options.rate) : now;
        if (due > now)
            return due - now;
        struct connection *connection = idle[--idle_count];
        connection->busy = true;
        connection->started = !idle_count && connection->free_since > due ? due : now;
        send_request(connection, next_line());
    }
    return PATIENCE;
}

static void receive(struct connection *connection)
{
    static char block[256 * KIB];
    ssize_t length = recv(connection->fd, block, sizeof block, 0);
    if (length <= 0)
        errx(1, "%.*s: %s", TEXT_FORMAT(connection->line),
             length ? strerror(errno) : "the server closed the connection");
    if (llhttp_execute(&connection->parser, block, (size_t)length) != HPE_OK)
        errx(1, "%.*s: %s", TEXT_FORMAT(connection->line),
             llhttp_get_error_reason(&connection->parser));
}

static void run(void)
{
    for (;;) {
        struct epoll_event events[CONNECTIONS_MAX];
        nanos wait = send_due_requests();
        if (wait == PATIENCE && idle_count == options.connections)
            return;
        struct timespec timeout = nanos_timespec(wait);
        int count = epoll_pwait2(poller, events, CONNECTIONS_MAX, &timeout, NULL);
        if (count == 0 && wait == PATIENCE)
            errx(1, "the server has stopped answering");
        for (int i = 0; i < count; i++)
            receive(events[i].data.ptr);
    }
}

static int compare(const void *a, const void *b)
{
    nanos first = *(const nanos *)a, second = *(const nanos *)b;
    return (first > second) - (first < second);
}

static void report(nanos elapsed)
{
    nanos *sorted = (nanos *)(void *)latencies.data;
    size_t count = latencies.length / sizeof *sorted;
    if (!count)
        errx(1, "no request was answered");
    qsort(sorted, count, sizeof *sorted, compare);
    size_t p50 = count / 2, p99 = count * 99 / 100;
    printf("{\"requests\": %zu, \"size\": %" PRIu64 ", \"seconds\": %.6f, \"p50\": %.9f, "
           "\"p99\": %.9f}\n",
           count, body_bytes, (double)elapsed / NANOS_PER_SECOND,
           (double)sorted[p50] / NANOS_PER_SECOND, (double)sorted[p99] / NANOS_PER_SECOND);
}

static bool parse_options(int argc, char **argv)
{
    for (int option; (option = getopt(argc, argv, "c:r:t:I")) != -1;) {
        if (option == 'c')
            options.connections = (unsigned)strtoul(optarg, NULL, 10);
        else if (option == 'r')
            options.rate = strtod(optarg, NULL);
        else if (option == 't')
            options.seconds = strtod(optarg, NULL);
        else if (option == 'I')
            options.head = true;
        else
            return false;
    }
    if (optind == argc - 1)
        options.port = (uint16_t)strtoul(argv[optind], NULL, 10);
    return options.port && options.connections && options.connections <= CONNECTIONS_MAX;
}

int main(int argc, char **argv)
{
    if (!parse_options(argc, argv))
        errx(2, "usage: load [-c 1..%d] [-r RATE] [-t SECONDS] [-I] PORT", CONNECTIONS_MAX);
    content_init();
    read_lines();
    srandom((unsigned)base_random());
    poller = epoll_create1(0);
    for (unsigned i = 0; i < options.connections; i++)
        open_connection(&connections[i]);
    start = nanos_now();
    run();
    report(nanos_now() - start);
    return 0;
}
