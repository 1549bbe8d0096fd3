/* For tests of what lives in shared memory. */
#pragma once

#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/unit/unit.h"

/* Zeroed, shared with children, and kept until the test program ends. */
static inline void *shared_memory(size_t size)
{
    void *memory =
        mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    assert_true(memory != MAP_FAILED);
    return memory;
}

/* Runs `step` again and again in a child, until shared_kill(). */
static inline pid_t shared_keep_doing(void (*step)(uint64_t *seed), uint64_t seed)
{
    pid_t child = fork();
    assert_true(child >= 0);
    if (child == 0)
        for (;;)
            step(&seed);
    return child;
}

static inline void shared_kill(pid_t child)
{
    int status;
    kill(child, SIGKILL);
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
}
