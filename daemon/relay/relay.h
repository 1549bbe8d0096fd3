/* Passes a request to the origin and the answer back, past the cache, in constant memory:
 *
 *     hold the start of the body -> invalidate -> forward -> invalidate again -> answer
 *
 * Once the origin has the whole of a write, the relay waits for its outcome even if the client
 * leaves. Both functions take over the exchange, of a request that has been authorised. */
#pragma once

#include "daemon/auth/caller.h"
#include "http/s3/operation.h"

void relay_operation(struct exchange *exchange, const struct target *target,
                     const struct operation *operation, const struct caller *caller);

/* For a read or a listing that the cache has turned out to be unable to serve. */
void relay_start(struct exchange *exchange, const struct target *target);
