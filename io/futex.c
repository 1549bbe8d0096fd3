#include "io/futex.h"

#include <errno.h>
#include <linux/futex.h>
#include <pthread.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "io/log.h"
#include "io/ring.h"
#include "io/testing.h"

/* Newer than the headers of the oldest systems that we build on. */
#define OPCODE_FUTEX_WAIT 51
#define FUTEX_FLAG_32_BITS 2

static _Atomic uint32_t *watched;
static void (*on_woken)(void);
static struct ring_op wait_op;
static int event_fd = -1;

static void wait_again(void);

static void on_wait_over(struct ring_op *op, int result)
{
    (void)op;
    if (result < 0 && result != -EAGAIN && result != -EINTR)
        log_fatal("waiting on the futex: %s", strerror(-result));
    /* Clear the word before looking for work, so that a signal from now on wakes us again. */
    if (event_fd < 0)
        atomic_store(watched, 0);
    wait_again();
    on_woken();
}

static void wait_again(void)
{
    static uint64_t events;
    struct io_uring_sqe *entry = ring_prepare(&wait_op, on_wait_over);
    if (event_fd >= 0) {
        io_uring_prep_read(entry, event_fd, &events, sizeof events, 0);
        return;
    }
    io_uring_prep_rw(OPCODE_FUTEX_WAIT, entry, FUTEX_FLAG_32_BITS, (void *)watched, 0, 0);
    entry->addr3 = FUTEX_BITSET_MATCH_ANY;
}

static void *relay_signals(void *unused)
{
    for (;;) {
        if (atomic_exchange(watched, 0))
            eventfd_write(event_fd, 1);
        else
            syscall(SYS_futex, watched, FUTEX_WAIT, 0, NULL, NULL, 0);
    }
    return unused;
}

void futex_watch(_Atomic uint32_t *word, void (*woken)(void))
{
    watched = word;
    on_woken = woken;
    if (!ring_supports(OPCODE_FUTEX_WAIT) || testing_flag("no_futex_wait")) {
        pthread_t thread;
        event_fd = eventfd(0, EFD_CLOEXEC);
        if (event_fd < 0 || (errno = pthread_create(&thread, NULL, relay_signals, NULL)))
            log_fatal("cannot start the futex thread: %m");
        pthread_setname_np(thread, "futex");
        pthread_detach(thread);
    }
    wait_again();
}

void futex_signal(_Atomic uint32_t *word)
{
    if (atomic_exchange(word, 1) == 0)
        syscall(SYS_futex, word, FUTEX_WAKE, 1, NULL, NULL, 0);
}

void futex_signal_anew(_Atomic uint32_t *word)
{
    atomic_store(word, 1);
    syscall(SYS_futex, word, FUTEX_WAKE, 1, NULL, NULL, 0);
}
