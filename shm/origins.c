#include "shm/origins.h"

#define RETRY_COST 5
#define RETRY_DEBT_MAX (100 * RETRY_COST)

void origins_earn_retry(struct origin_shared *origin)
{
    int32_t debt = origin->retry_debt;
    while (debt > 0 && !atomic_compare_exchange_weak(&origin->retry_debt, &debt, debt - 1))
        continue;
}

bool origins_spend_retry(struct origin_shared *origin)
{
    int32_t debt = origin->retry_debt;
    while (debt + RETRY_COST <= RETRY_DEBT_MAX)
        if (atomic_compare_exchange_weak(&origin->retry_debt, &debt, debt + RETRY_COST))
            return true;
    return false;
}
