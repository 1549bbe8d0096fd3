#include "tests/unit/unit.h"

#include "io/timer.h"

static struct timer timers[200];
static unsigned fired;

static void count_firing(struct timer *timer)
{
    assert_false(timer_running(timer));
    assert_true(timer->due <= MIN(clock_now(), timer_next()));
    fired++;
}

TEST(the_next_timer_is_always_the_earliest)
{
    uint64_t seed = 1;
    clock_tick();
    for (unsigned step = 0; step < 50000; step++) {
        struct timer *timer = &timers[unit_random(&seed, COUNT_OF(timers))];
        if (unit_random(&seed, 3))
            timer_start(timer, (micros)unit_random(&seed, 1000), count_firing);
        else
            timer_stop(timer);
        micros earliest = FOREVER;
        for (size_t i = 0; i < COUNT_OF(timers); i++)
            earliest = timer_running(&timers[i]) ? MIN(earliest, timers[i].due) : earliest;
        assert_int_equal(timer_next(), earliest);
    }

    unsigned running = 0;
    for (size_t i = 0; i < COUNT_OF(timers); i++)
        running += timer_running(&timers[i]);
    while (timer_next() != FOREVER) {
        clock_tick();
        timer_run_due();
    }
    assert_int_equal(fired, running);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(the_next_timer_is_always_the_earliest)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
