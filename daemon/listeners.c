#include "daemon/listeners.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <unistd.h>

#include "http/server.h"

#define BACKLOG 65535 /* the kernel lowers it to net.core.somaxconn */
/* A ring lets go of its sockets a moment after its process has been killed. */
#define BIND_TRIES 50
#define BIND_PAUSE_MICROS 10000

static const struct {
    const char *name, *setting;
} roles[] = {
    [LISTENER_DATA] = {"data", "listen"},
    [LISTENER_TLS] = {"tls", "tls_listen"},
    [LISTENER_METRICS] = {"metrics", "metrics_listen"},
    [LISTENER_PROBES] = {"probes", "probe_listen"},
};

static void turn_on(int fd, int level, int option)
{
    int on = 1;
    setsockopt(fd, level, option, &on, sizeof on);
}

static bool bind_patiently(int fd, const struct settings_address *address)
{
    for (int tries = 1; bind(fd, (const struct sockaddr *)&address->socket, address->length);
         tries++) {
        if (errno != EADDRINUSE || tries == BIND_TRIES)
            return false;
        usleep(BIND_PAUSE_MICROS);
    }
    return true;
}

static int open_socket(const struct settings_address *address)
{
    int fd = socket(address->socket.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -1;
    turn_on(fd, SOL_SOCKET, SO_REUSEADDR);
    if (address->socket.ss_family == AF_INET6)
        turn_on(fd, IPPROTO_IPV6, IPV6_V6ONLY);
    if (bind_patiently(fd, address) && listen(fd, BACKLOG) == 0)
        return fd;
    int error = errno;
    close(fd);
    errno = error;
    return -1;
}

static void add(struct listeners *listeners, int fd, enum listener_role role)
{
    turn_on(fd, IPPROTO_TCP, TCP_NODELAY); /* accepted sockets inherit it */
    listeners->sockets =
        base_resize(listeners->sockets, (listeners->count + 1) * sizeof *listeners->sockets);
    listeners->sockets[listeners->count++] = (struct listening_socket){fd, role};

    union server_address bound = {0};
    socklen_t length = sizeof bound;
    getsockname(fd, &bound.any, &length);
    bool v6 = bound.any.sa_family == AF_INET6;
    log_write(NULL, LOG_LEVEL_INFO, "listening on %s%s%s:%u (%s)", v6 ? "[" : "",
              server_address_name(&bound), v6 ? "]" : "",
              ntohs(v6 ? bound.v6.sin6_port : bound.v4.sin_port), roles[role].name);
}

bool listeners_open(struct listeners *listeners, const struct server_settings *settings,
                    struct buffer *faults)
{
    const struct settings_addresses *addresses[] = {
        [LISTENER_DATA] = &settings->listen,
        [LISTENER_TLS] = &settings->tls_listen,
        [LISTENER_METRICS] = &settings->metrics_listen,
        [LISTENER_PROBES] = &settings->probe_listen,
    };
    for (enum listener_role role = 0; role < COUNT_OF(addresses); role++) {
        for (size_t i = 0; i < addresses[role]->count; i++) {
            int fd = open_socket(&addresses[role]->items[i]);
            if (fd < 0) {
                buffer_printf(faults, "cannot listen on %s: %m; free it, or change server.%s\n",
                              addresses[role]->items[i].name, roles[role].setting);
                return false;
            }
            add(listeners, fd, role);
        }
    }
    return true;
}

void listeners_close(struct listeners *listeners)
{
    for (size_t i = 0; i < listeners->count; i++)
        close(listeners->sockets[i].fd);
    free(listeners->sockets);
    *listeners = (struct listeners){0};
}
