/* ListBuckets: asks each origin at which the caller has rights, one after another, and answers with
 * those of their buckets that are allowed. Nothing of it is cached. */
#pragma once

#include "daemon/auth/caller.h"

/* Takes over the exchange, of a caller who is not anonymous. */
void buckets_list(struct exchange *exchange, const struct caller *caller);
