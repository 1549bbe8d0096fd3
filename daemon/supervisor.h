/* The parent process. It forks the workers, replaces those that die or hang, gives back what they
 * held, and drains them on SIGTERM. It serves nothing and takes no lock, so no worker can stall it.
 */
#pragma once

#include <openssl/types.h>

#include "daemon/listeners.h"

/* Returns once the workers have drained. */
void supervisor_run(struct listeners *listeners, SSL_CTX *tls);
