/* One request and its reply.
 *
 * The handler owns the exchange from the moment it is given until it calls exchange_finish() or
 * exchange_abort(), whatever happens to the client: a dead one shows only as a failed send or read.
 * One send and one read may be under way together, and no callback runs inside the call that asked
 * for it. Finish or abort only when no send is under way; a read under way is dropped. */
#pragma once

#include "http/request.h"
#include "io/clock.h"

#define EXCHANGE_LENGTH_UNKNOWN UINT64_MAX

struct exchange;

/* The X-Cache header. */
enum exchange_cache {
    CACHE_NONE,
    CACHE_HIT,
    CACHE_MISS,
    CACHE_REVALIDATED,
    CACHE_STALE,
    CACHE_BYPASS
};

/* `ok` is false when the client has gone, stalled or sent a malformed body. */
typedef void exchange_callback(struct exchange *exchange, bool ok);

struct exchange {
    void *owner;               /* the handler's */
    enum exchange_cache cache; /* for the handler to set before exchange_end_head() */
    struct account *account;   /* the handler's too, for the server's observer; may be NULL */
    size_t body_piece; /* for the handler to set, if it has the memory to read more at a time */
    micros started, first_sent;
    unsigned status;
    uint64_t body_sent;
    bool committed; /* some of the reply has gone out, so it cannot be begun again */

    struct connection *connection;
    exchange_callback *on_sent, *on_body;
    enum {
        FRAMING_NONE,
        FRAMING_LENGTH,
        FRAMING_CHUNKED,
        FRAMING_CLOSE
    } framing;
    uint64_t body_length;
    bool keep_alive;

    struct buffer reply; /* what goes out with the next send */
    /* Lines for any reply but a relayed one. They replace headers of the same names, except that
     * Vary is added to. */
    struct buffer extra_headers;
    struct request request;
};

/* Starts the reply, dropping any earlier start. Add headers with headers_write() on `reply`. */
void exchange_begin(struct exchange *exchange, unsigned status);

/* Adds Date, a request id, X-Cache and the framing. In a reply to HEAD, `length` is the length that
 * the body would have. */
void exchange_end_head(struct exchange *exchange, uint64_t length);

/* Copies body bytes into `reply`. A reply that can have no body ignores them. */
void exchange_write(struct exchange *exchange, struct text body);

/* Sends `reply`, then `body`, which may be empty and must stay valid until the callback. */
void exchange_send(struct exchange *exchange, struct text body, exchange_callback *done);

/* False if exchange_send() copies this body, so that it need not last until `done`. */
bool exchange_borrows(const struct exchange *exchange, struct text body);

/* Sends `reply`, then up to `length` bytes of a file from the page cache, without copying them.
 * Returns at once with the number of file bytes sent, or -1 on a file error. The callback runs when
 * more can be sent. */
ssize_t exchange_send_file(struct exchange *exchange, int fd, uint64_t offset, size_t length,
                           exchange_callback *done);

const char *exchange_cache_name(enum exchange_cache cache);

/* The most bytes worth passing to the next exchange_send_file(), or 0 if it cannot be used. */
size_t exchange_file_room(const struct exchange *exchange);

/* Bytes that were sent, and are still in the socket. It costs a system call. */
uint64_t exchange_unacknowledged(const struct exchange *exchange);

/* The client's address, in a static buffer. */
const char *exchange_client(const struct exchange *exchange);
const union server_address *exchange_client_address(const struct exchange *exchange);

/* Replaces `request.body` with the next bytes of the body. It may be empty once
 * `request.complete`. The first call answers "Expect: 100-continue". */
void exchange_read_body(struct exchange *exchange, exchange_callback *done);

/* Sends what is left in `reply`, and releases the exchange. */
void exchange_finish(struct exchange *exchange);

/* Releases the exchange and closes the connection, so that the client sees a truncated reply. */
void exchange_abort(struct exchange *exchange);
