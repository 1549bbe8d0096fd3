/* What the workers share about each origin. */
#pragma once

#include "shm/crew.h"

struct origin_shared {
    /* Retries and hedges not yet paid for by first attempts, in fifths of a request. */
    _Alignas(64) _Atomic int32_t retry_debt;
};

struct origins {
    struct origin_shared each[CREW_ORIGINS];
};

/* Five first attempts earn one retry, and up to a hundred can be saved. However badly the origin
 * fails, retries then add only a fifth to its load. */
void origins_earn_retry(struct origin_shared *origin);
bool origins_spend_retry(struct origin_shared *origin);
