/* The listening sockets. The supervisor owns them, and every worker accepts from each. */
#pragma once

#include "daemon/settings/settings.h"

enum listener_role {
    LISTENER_DATA,
    LISTENER_TLS,
    LISTENER_METRICS,
    LISTENER_PROBES
};

struct listeners {
    struct listening_socket {
        int fd;
        enum listener_role role;
    } * sockets;
    size_t count;
};

/* False with a line appended to `faults`. */
bool listeners_open(struct listeners *listeners, const struct server_settings *settings,
                    struct buffer *faults);
void listeners_close(struct listeners *listeners);
