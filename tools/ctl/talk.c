#include "tools/ctl/talk.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tools/show.h"

#define BLOCK (64 * KIB)
#define LINE_MAX_BYTES (4 * KIB)

enum outcome {
    OUTCOME_OPEN,
    OUTCOME_DONE,
    OUTCOME_BROKEN
};

struct line {
    struct talk *talk;
    int fd;
    enum outcome outcome;
    struct buffer in, out;
    struct name name;
    bool reading_input;
    struct buffer typed; /* the line of standard input so far */
    uint64_t line_number;
};

const char *talk_reason(const json_t *event)
{
    static struct buffer reason, shown;
    shown.length = 0;
    message_bytes(event, "reason", &reason);
    show_name(&shown, buffer_text(&reason));
    return buffer_string(&shown);
}

static void explain_no_connection(const char *run_dir, int error)
{
    struct buffer path = {0};
    show_name(&path, text_of(run_dir));
    buffer_append_text(&path, TEXT("/" MESSAGE_SOCKET));
    if (error == ENOENT || error == ECONNREFUSED)
        show_error("objcached is not running: nothing listens on %s (is --run-dir right?)",
                   buffer_string(&path));
    else
        show_error("cannot connect to %s: %s%s", buffer_string(&path), strerror(error),
                   error == EACCES ? "; run this as root or as the daemon's user" : "");
    buffer_free(&path);
}

static int connect_to_daemon(const char *run_dir)
{
    int directory = open(run_dir, O_PATH | O_DIRECTORY | O_CLOEXEC);
    int fd = directory < 0 ? -1 : socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    struct sockaddr_un address = message_address(directory);
    bool connected = fd >= 0 && connect(fd, (struct sockaddr *)&address, sizeof address) == 0;
    if (!connected)
        explain_no_connection(run_dir, errno);
    if (directory >= 0)
        close(directory);
    if (fd >= 0 && !connected)
        close(fd);
    return connected ? fd : -1;
}

static void make_room_for_error(const struct line *line)
{
    if (line->talk->before_error)
        line->talk->before_error(line->talk->owner);
}

static void break_off(struct line *line, const char *what, const char *why)
{
    make_room_for_error(line);
    show_error("%s: %s", what, why);
    line->outcome = OUTCOME_BROKEN;
}

static void queue_name(struct line *line, const struct name *name)
{
    message_append(&line->out, message_set_name(json_object(), buffer_text(&name->bucket),
                                                buffer_text(&name->key), name->is_prefix));
}

static void queue_end(struct line *line)
{
    message_append(&line->out, json_pack("{sb}", "end", true));
    line->reading_input = false;
}

static void take_typed_line(struct line *line)
{
    struct text typed = buffer_text(&line->typed);
    typed.length -= text_ends_with(typed, TEXT("\r"));
    line->typed.length = 0;
    line->line_number++;
    if (text_trim(typed).length == 0)
        return;
    const char *fault = names_parse(typed, line->talk->options->reading, &line->name);
    if (!fault) {
        queue_name(line, &line->name);
        return;
    }
    struct buffer shown = {0};
    show_name(&shown, text_first(typed, MESSAGE_KEY_MAX));
    make_room_for_error(line);
    show_error("line %" PRIu64 ", \"%s\": %s", line->line_number, buffer_string(&shown), fault);
    buffer_free(&shown);
    line->talk->bad_lines++;
}

/* A line is cut where it is already too long to be a name. */
static void read_input(struct line *line)
{
    static char block[BLOCK];
    ssize_t length = read(STDIN_FILENO, block, sizeof block);
    if (length < 0 && errno != EINTR && errno != EAGAIN)
        break_off(line, "cannot read standard input", strerror(errno));
    if (length < 0)
        return;
    for (struct text rest = {block, (size_t)length}; rest.data;) {
        struct text part = text_split(&rest, '\n');
        buffer_append_text(&line->typed, text_first(part, LINE_MAX_BYTES - line->typed.length));
        if (rest.data || length == 0)
            take_typed_line(line);
    }
    if (length == 0)
        queue_end(line);
}

static void take_event(struct line *line, const json_t *event)
{
    if (message_is(event, "event", "done")) {
        line->outcome = OUTCOME_DONE;
    } else if (message_is(event, "event", "refused")) {
        break_off(line, "objcached refused", talk_reason(event));
    } else {
        message_name(event, &line->name);
        line->talk->on_event(line->talk->owner, event, &line->name);
    }
}

static void read_events(struct line *line)
{
    ssize_t length = recv(line->fd, buffer_reserve(&line->in, BLOCK), BLOCK, 0);
    if (length <= 0) {
        break_off(line, "the command was cut short",
                  "objcached has stopped, or its worker was replaced; run it again");
        return;
    }
    line->in.length += (size_t)length;
    for (json_t *event; line->outcome == OUTCOME_OPEN && message_take(&line->in, &event);) {
        take_event(line, event);
        json_decref(event);
    }
}

/* If the daemon has hung up, reading tells why. */
static void write_names(struct line *line)
{
    ssize_t length = send(line->fd, line->out.data, line->out.length, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (length > 0)
        buffer_consume(&line->out, (size_t)length);
}

static void take_turn(struct line *line)
{
    struct pollfd polled[] = {
        {.fd = line->fd, .events = line->out.length ? POLLIN | POLLOUT : POLLIN},
        {.fd = line->reading_input && line->out.length < BLOCK ? STDIN_FILENO : -1,
         .events = POLLIN},
    };
    if (poll(polled, COUNT_OF(polled), -1) < 0)
        return;
    if (polled[1].revents)
        read_input(line);
    if (polled[0].revents & POLLOUT)
        write_names(line);
    if (polled[0].revents & ~POLLOUT)
        read_events(line);
}

static void queue_request(struct line *line)
{
    const struct talk *talk = line->talk;
    json_t *request = json_pack("{ss si}", "command", talk->command, "protocol", MESSAGE_PROTOCOL);
    message_set_number(request, "rate", talk->options->rate);
    message_set_number(request, "parallel", talk->options->parallel);
    message_append(&line->out, request);
    for (size_t i = 0; i < talk->names->count; i++)
        queue_name(line, &talk->names->items[i]);
    line->reading_input = talk->reads_input;
    if (!talk->reads_input)
        queue_end(line);
}

bool talk_run(struct talk *talk)
{
    struct line line = {.talk = talk, .fd = connect_to_daemon(talk->options->run_dir)};
    if (line.fd < 0)
        return false;
    queue_request(&line);
    while (line.outcome == OUTCOME_OPEN)
        take_turn(&line);
    close(line.fd);
    buffer_free(&line.in);
    buffer_free(&line.out);
    buffer_free(&line.typed);
    message_free_name(&line.name);
    return line.outcome == OUTCOME_DONE;
}
