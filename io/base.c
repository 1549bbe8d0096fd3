#include "io/base.h"

#include <stdlib.h>
#include <sys/random.h>

#include "io/log.h"

static void *checked(void *memory, size_t size)
{
    if (!memory)
        log_fatal("out of memory: cannot allocate %zu bytes", size);
    return memory;
}

void *base_zeroed(size_t size)
{
    return checked(calloc(1, MAX(size, 1)), size);
}

void *base_resize(void *memory, size_t size)
{
    return checked(realloc(memory, MAX(size, 1)), size);
}

uint64_t base_random(void)
{
    uint64_t value;
    if (getrandom(&value, sizeof value, 0) != sizeof value)
        log_fatal("getrandom: %m");
    return value;
}
