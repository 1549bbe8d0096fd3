/* Passes a request to the origin and streams the answer back, past the cache, in constant memory.
 */
#pragma once

#include "daemon/target.h"

/* Takes over the exchange. */
void relay_start(struct exchange *exchange, const struct target *target);
