/* The event loop: one io_uring for each process, which carries sockets, disk and waits.
 *
 * An operation is a `struct ring_op` inside its owner. The owner, and any memory that the entry
 * names, must stay until the operation's last completion has arrived. */
#pragma once

#include <liburing.h>

#include "io/list.h"

#define RING_DISK_THREADS 64 /* at most; each carries one large read or one write at a time */
/* Enough for most requests. The buffers are used in turn, so all of them end up resident, and one
 * connection can fill them all before it is throttled. */
#define RING_RECEIVE_SIZE (4 * KIB)

struct ring_op;

/* `result` is what the system call would return, or a negated errno. */
typedef void ring_callback(struct ring_op *op, int result);

struct ring_op {
    ring_callback *done;
    bool pending;   /* a completion is still to come */
    unsigned flags; /* of the latest completion */
#ifdef __SANITIZE_ADDRESS__
    struct list node; /* shows the leak checker what only the kernel points to */
#endif
};

/* Work that runs later in this turn of the loop or in the next, and never inside its caller. */
struct task {
    struct list node;
    void (*run)(struct task *task);
};

/* A task that is already queued keeps its place. */
static inline void task_enqueue(struct list *queue, struct task *task,
                                void (*run)(struct task *task))
{
    task->run = run;
    if (!list_linked(&task->node))
        list_append(queue, &task->node);
}

/* NULL if this process can use io_uring, or else the reason and the remedy. */
const char *ring_check(void);

/* What one ring counts for against RLIMIT_MEMLOCK, or 0 where the kernel does not count it. */
uint64_t ring_locked_bytes(void);

void ring_open(void);

/* Submits, waits, then runs completions, timers and tasks. */
void ring_turn(void);

/* An entry for the caller to fill with io_uring_prep_*(). A NULL `op` ignores the result. */
struct io_uring_sqe *ring_prepare(struct ring_op *op, ring_callback *done);

/* Asks a pending operation to end early. Its completion still arrives. */
void ring_cancel(struct ring_op *op);

/* Closes a file on a kernel thread: the last close of an unlinked one frees all its pages. */
void ring_close_file(int fd);

bool ring_supports(int opcode);

/* Scheduling a task that is already scheduled does nothing. */
void ring_defer(struct task *task, void (*run)(struct task *task));

static inline void ring_undefer(struct task *task)
{
    list_remove(&task->node);
}

/* Receives into buffers that all sockets share, so that an idle socket holds none. The bytes are at
 * ring_received() until the callback returns. After -ENOBUFS, call this again. */
void ring_receive(struct ring_op *op, ring_callback *done, int fd, bool multishot);
const char *ring_received(const struct ring_op *op);
