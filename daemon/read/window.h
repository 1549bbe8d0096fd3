/* The chunks of one read, in order: the one being sent, and those after it that are being fetched.
 * It keeps origin.fetch_concurrency fetches going, and runs at most twice that many chunks ahead.
 */
#pragma once

#include "daemon/read/source.h"
#include "io/list.h"

struct window {
    struct source_context context;
    struct source *current;
    bool missed; /* some chunk so far was not on disk */

    struct span span;
    uint64_t next, last; /* the first chunk not looked at yet, and the span's last */
    struct source first; /* the only one that most reads need */
    struct list ahead;   /* only chunks that were not on disk */
    bool counted;        /* the current chunk, as a hit or a miss */
};

/* What the request that brought the head has already set going. */
struct window_opening {
    uint64_t chunk;    /* or UINT64_MAX */
    bool own;          /* this reader's request, not another's */
    struct fill *fill; /* a private one, which the window takes; or NULL */
};

/* `context` is filled in beforehand. `span` is not empty. */
void window_open(struct window *window, struct span span, struct window_opening opening);

/* Polls the current chunk, and starts fetches for later ones. */
enum source_state window_poll(struct window *window, struct source_view *view);

/* A later chunk that is known to have failed or changed, or NULL. */
struct source *window_find_trouble(const struct window *window);

/* Only starts fetches, and leaves the current chunk's bytes where they are. */
void window_look_ahead(struct window *window);

/* Moves on by `length` bytes of the current chunk. False at the end of the span. */
bool window_advance(struct window *window, uint64_t length);

/* Whether every chunk has been looked at, so that readahead would be in nobody's way. */
bool window_is_fully_started(const struct window *window);

void window_close(struct window *window);
