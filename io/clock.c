#include "io/clock.h"

#include "io/testing.h"

static micros now;
static time_t wall;

void clock_tick(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    now = time.tv_sec * SECOND + time.tv_nsec / 1000;
    clock_gettime(CLOCK_REALTIME_COARSE, &time);
    wall = time.tv_sec;
}

micros clock_now(void)
{
    return now;
}

micros clock_aging(void)
{
    return now + testing_clock_offset();
}

time_t clock_wall(void)
{
    return wall;
}
