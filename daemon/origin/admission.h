/* The host-wide limit on requests in flight to each origin. Clients come before background work,
 * and workers that have to queue get equal shares. Relays go at their clients' pace, however slow,
 * so they leave a quarter of the places to fills. */
#pragma once

#include "daemon/settings/settings.h"
#include "io/list.h"

enum ticket_kind {
    TICKET_CLIENT,
    TICKET_BACKGROUND,
    TICKET_RELAY
};

/* A zeroed ticket holds nothing. */
struct ticket {
    const struct origin_settings *origin;
    enum ticket_kind kind; /* a relay becomes a client once it has its share */
    bool held, has_relay_share;
    struct list node;
    void (*granted)(struct ticket *ticket);
};

/* True if the ticket is held at once. Otherwise `granted` runs when it is. */
bool admission_request(struct ticket *ticket, const struct origin_settings *origin,
                       enum ticket_kind kind, void (*granted)(struct ticket *ticket));

/* Takes a place only if background work would be let in now, and never queues. */
bool admission_take_spare(struct ticket *ticket, const struct origin_settings *origin);

/* Gives the place back, or leaves the queue. */
void admission_release(struct ticket *ticket);

/* Whether background work would be let in now. */
bool admission_has_spare(const struct origin_settings *origin);
