#include "io/pool.h"

#include <stdlib.h>

#ifdef __SANITIZE_ADDRESS__
#define POOLING false
#else
#define POOLING true
#endif

void *pool_get(struct pool *pool)
{
    return pool->count ? pool->kept[--pool->count] : base_zeroed(pool->size);
}

void pool_put(struct pool *pool, void *object)
{
    if (POOLING && pool->count < pool->keep) {
        pool->kept[pool->count++] = object;
        return;
    }
    if (pool->dispose)
        pool->dispose(object);
    free(object);
}
