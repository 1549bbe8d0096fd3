#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "shm/lock.h"
#include "tests/unit/unit.h"

struct guarded {
    struct lock lock;
    uint64_t count;
};

static struct guarded *new_guarded(void)
{
    struct guarded *guarded =
        mmap(NULL, sizeof *guarded, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    assert_ptr_not_equal(guarded, MAP_FAILED);
    lock_init(&guarded->lock);
    return guarded;
}

/* Returns what lock_acquire() told the process that died. */
static bool die_holding(struct guarded *guarded)
{
    pid_t child = fork();
    if (child == 0) {
        guarded->count = lock_acquire(&guarded->lock);
        raise(SIGKILL);
    }
    assert_int_equal(waitpid(child, NULL, 0), child);
    return guarded->count;
}

TEST(a_read_is_valid_until_somebody_takes_the_lock)
{
    struct lock *lock = &new_guarded()->lock;
    uint32_t before, during;
    assert_true(lock_read_begin(lock, &before));
    assert_true(lock_read_valid(lock, before));
    assert_true(lock_acquire(lock));
    assert_false(lock_read_begin(lock, &during));
    assert_false(lock_read_valid(lock, before));
    lock_release(lock);
    assert_false(lock_read_valid(lock, before));
}

TEST(a_death_is_reported_until_a_repair_ends)
{
    struct guarded *guarded = new_guarded();
    uint32_t sequence;
    assert_true(die_holding(guarded));
    assert_false(die_holding(guarded));
    assert_false(lock_read_begin(&guarded->lock, &sequence));
    assert_false(lock_acquire(&guarded->lock));
    lock_release(&guarded->lock);
    assert_true(lock_read_begin(&guarded->lock, &sequence));
    assert_true(lock_acquire(&guarded->lock));
    lock_release(&guarded->lock);
}

TEST(processes_exclude_each_other)
{
    struct guarded *guarded = new_guarded();
    pid_t child = fork();
    for (int i = 0; i < 200000; i++) {
        if (lock_acquire(&guarded->lock))
            guarded->count++;
        lock_release(&guarded->lock);
    }
    if (child == 0)
        _exit(0);
    assert_int_equal(waitpid(child, NULL, 0), child);
    assert_int_equal(guarded->count, 400000);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_read_is_valid_until_somebody_takes_the_lock),
        cmocka_unit_test(a_death_is_reported_until_a_repair_ends),
        cmocka_unit_test(processes_exclude_each_other),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
