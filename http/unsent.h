/* Bounds the bytes that wait in the kernel for clients who are not reading. Left alone, a socket
 * queues about 4 MiB, and a few hundred slow readers use up the host's TCP memory.
 *
 * A socket may queue UNSENT_USUAL bytes beyond its client's window. Refilling that little costs a
 * fast reader up to twice the CPU, so a limited number of sockets in a process hold a grant for
 * UNSENT_GRANTED. A grant moves on only from a socket that has drained. */
#pragma once

#include "io/list.h"

#define UNSENT_USUAL (128 * KIB)
#define UNSENT_GRANTED MIB

/* One for each socket. A zeroed one is not held. */
struct unsent_grant {
    struct list node;
    int fd;
};

/* Gives a listening socket the usual limit, which those that it accepts inherit. */
void unsent_limit_listener(int fd);

/* What all the grants of this process may come to. */
void unsent_set_budget(uint64_t bytes);

/* Before a send: gets the socket a grant, if `length` has use for one and one can be had. */
void unsent_prepare(struct unsent_grant *grant, int fd, size_t length);

size_t unsent_limit(const struct unsent_grant *grant);

/* Whether it is held, and the socket still has more than the usual queued. */
bool unsent_is_in_use(const struct unsent_grant *grant);

/* Before the socket is closed. */
void unsent_release(struct unsent_grant *grant);
