/* A worker process: one event loop that serves clients and does its share of the upkeep. */
#pragma once

#include <openssl/types.h>

#include "daemon/listeners.h"

/* Runs in a child of the supervisor, with SIGTERM, SIGINT and SIGHUP blocked. It returns when it
 * has drained after SIGTERM. `tls` may be NULL. */
void worker_run(unsigned number, const struct listeners *listeners, SSL_CTX *tls);
