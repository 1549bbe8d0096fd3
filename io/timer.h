/* One-shot timers on the event loop's clock. A zeroed timer is stopped. Its owner stops it before
 * freeing it. */
#pragma once

#include "io/base.h"
#include "io/clock.h"

struct timer {
    void (*expired)(struct timer *timer);
    micros due;
    size_t position; /* in the heap, from 1 */
};

/* Starting a timer that is running moves it. */
void timer_start(struct timer *timer, micros delay, void (*expired)(struct timer *timer));
void timer_stop(struct timer *timer);

static inline bool timer_running(const struct timer *timer)
{
    return timer->position != 0;
}

/* For the event loop: when the next timer is due, and running those that are. */
micros timer_next(void);
void timer_run_due(void);
