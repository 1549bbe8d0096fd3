#include "io/ring.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "io/log.h"
#include "io/timer.h"

#define SUBMISSIONS 1024
#define COMPLETIONS 8192
#define RECEIVE_BUFFERS 256
#define RECEIVE_GROUP 0

static struct io_uring ring;
static struct io_uring_buf_ring *receive_ring;
static char *receive_memory;
static struct list tasks = LIST_INIT(tasks);

/* DEFER_TASKRUN is why kernel 6.1 is the minimum. */
static int create(struct io_uring *created)
{
    struct io_uring_params parameters = {
        .flags = IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN | IORING_SETUP_CQSIZE |
                 IORING_SETUP_SUBMIT_ALL,
        .cq_entries = COMPLETIONS,
    };
    return io_uring_queue_init_params(SUBMISSIONS, created, &parameters);
}

static bool disabled_by_sysctl(void)
{
    FILE *file = fopen("/proc/sys/kernel/io_uring_disabled", "re");
    if (!file)
        return false;
    bool disabled = fgetc(file) != '0';
    fclose(file);
    return disabled;
}

const char *ring_check(void)
{
    struct io_uring trial;
    int error = -create(&trial);
    if (error == 0) {
        io_uring_queue_exit(&trial);
        return NULL;
    }
    if (error == EPERM && disabled_by_sysctl())
        return "io_uring is turned off on this host; run `sysctl kernel.io_uring_disabled=0`";
    if (error == EPERM || error == ENOSYS)
        return "io_uring is refused by a seccomp filter, such as Docker's default profile, or is "
               "not in this kernel; allow io_uring_setup, io_uring_enter and io_uring_register";
    if (error == EINVAL)
        return "io_uring is too old in this kernel; Linux 6.1 or later is needed";
    if (error == ENOMEM)
        return "io_uring cannot lock its memory; raise the limit (ulimit -l, LimitMEMLOCK)";
    return strerror(error);
}

/* That depends on the kernel and on our capabilities, so try a ring with no allowance at all. */
static bool is_counted_as_locked(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_MEMLOCK, &limit) != 0 ||
        setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){0, limit.rlim_max}) != 0)
        return false;
    struct io_uring trial;
    int error = -create(&trial);
    setrlimit(RLIMIT_MEMLOCK, &limit);
    if (error == 0)
        io_uring_queue_exit(&trial);
    return error == ENOMEM;
}

uint64_t ring_locked_bytes(void)
{
    uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);
    uint64_t queues = page + COMPLETIONS * sizeof(struct io_uring_cqe) +
                      roundup(SUBMISSIONS * sizeof(uint32_t), page);
    uint64_t entries = roundup(SUBMISSIONS * sizeof(struct io_uring_sqe), page);
    uint64_t buffers = roundup(RECEIVE_BUFFERS * sizeof(struct io_uring_buf), page);
    return is_counted_as_locked() ? queues + entries + buffers : 0;
}

static char *receive_buffer(unsigned id)
{
    return receive_memory + id * RING_RECEIVE_SIZE;
}

static void offer_receive_buffer(unsigned id)
{
    io_uring_buf_ring_add(receive_ring, receive_buffer(id), RING_RECEIVE_SIZE, (uint16_t)id,
                          RECEIVE_BUFFERS - 1, 0);
    io_uring_buf_ring_advance(receive_ring, 1);
}

static void *map_pages(size_t size)
{
    void *pages = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (pages == MAP_FAILED)
        log_fatal("mmap of %zu bytes: %m", size);
    return pages;
}

void ring_open(void)
{
    if ((errno = -create(&ring)))
        log_fatal("io_uring_setup: %m");
    io_uring_register_ring_fd(&ring);
    unsigned threads[2] = {RING_DISK_THREADS, 0};
    io_uring_register_iowq_max_workers(&ring, threads);

    receive_memory = map_pages(RECEIVE_BUFFERS * RING_RECEIVE_SIZE);
    receive_ring = map_pages(RECEIVE_BUFFERS * sizeof(struct io_uring_buf));
    struct io_uring_buf_reg registration = {
        .ring_addr = (uintptr_t)receive_ring,
        .ring_entries = RECEIVE_BUFFERS,
        .bgid = RECEIVE_GROUP,
    };
    if ((errno = -io_uring_register_buf_ring(&ring, &registration, 0)))
        log_fatal("io_uring_register of the receive buffers: %m");
    for (unsigned id = 0; id < RECEIVE_BUFFERS; id++)
        offer_receive_buffer(id);
    clock_tick();
}

static void check_enter(int result)
{
    if (result >= 0 || result == -ETIME || result == -EINTR || result == -EAGAIN ||
        result == -EBUSY)
        return;
    log_fatal("io_uring_enter: %s", strerror(-result));
}

static void set_pending(struct ring_op *op, bool pending)
{
    op->pending = pending;
#ifdef __SANITIZE_ADDRESS__
    static struct list in_kernel = LIST_INIT(in_kernel);
    list_remove(&op->node);
    if (pending)
        list_append(&in_kernel, &op->node);
#endif
}

struct io_uring_sqe *ring_prepare(struct ring_op *op, ring_callback *done)
{
    struct io_uring_sqe *entry;
    while (!(entry = io_uring_get_sqe(&ring)))
        check_enter(io_uring_submit(&ring));
    if (op) {
        assert(!op->pending);
        op->done = done;
        set_pending(op, true);
    }
    io_uring_sqe_set_data(entry, op);
    return entry;
}

void ring_cancel(struct ring_op *op)
{
    if (op->pending)
        io_uring_prep_cancel(ring_prepare(NULL, NULL), op, 0);
}

void ring_close_file(int fd)
{
    struct io_uring_sqe *entry = ring_prepare(NULL, NULL);
    io_uring_prep_close(entry, fd);
    entry->flags |= IOSQE_ASYNC;
}

bool ring_supports(int opcode)
{
    struct io_uring_probe *probe = io_uring_get_probe_ring(&ring);
    bool supported = probe && io_uring_opcode_supported(probe, opcode);
    io_uring_free_probe(probe);
    return supported;
}

void ring_defer(struct task *task, void (*run)(struct task *task))
{
    task_enqueue(&tasks, task, run);
}

void ring_receive(struct ring_op *op, ring_callback *done, int fd, bool multishot)
{
    struct io_uring_sqe *entry = ring_prepare(op, done);
    io_uring_prep_recv(entry, fd, NULL, 0, 0);
    entry->flags |= IOSQE_BUFFER_SELECT;
    entry->buf_group = RECEIVE_GROUP;
    if (multishot)
        entry->ioprio |= IORING_RECV_MULTISHOT;
}

const char *ring_received(const struct ring_op *op)
{
    return receive_buffer(op->flags >> IORING_CQE_BUFFER_SHIFT);
}

static void submit_and_wait(void)
{
    micros wait = list_empty(&tasks) ? MIN(timer_next() - clock_now(), MINUTE) : 0;
    if (wait <= 0) {
        check_enter(io_uring_submit_and_get_events(&ring));
        return;
    }
    struct __kernel_timespec timeout = {wait / SECOND, wait % SECOND * 1000};
    struct io_uring_cqe *first;
    check_enter(io_uring_submit_and_wait_timeout(&ring, &first, 1, &timeout, NULL));
}

static void run_completions(void)
{
    for (unsigned left = io_uring_cq_ready(&ring); left > 0; left--) {
        struct io_uring_cqe *completion = &ring.cq.cqes[*ring.cq.khead & ring.cq.ring_mask];
        struct ring_op *op = io_uring_cqe_get_data(completion);
        int result = completion->res;
        unsigned flags = completion->flags;
        io_uring_cq_advance(&ring, 1);
        if (op) {
            op->flags = flags;
            set_pending(op, flags & IORING_CQE_F_MORE);
            op->done(op, result);
        }
        if (flags & IORING_CQE_F_BUFFER)
            offer_receive_buffer(flags >> IORING_CQE_BUFFER_SHIFT);
    }
}

/* A task that reschedules itself runs in the next turn, after that turn's I/O completions. */
static void run_tasks(void)
{
    static struct list due;
    list_move(&due, &tasks);
    for (struct list *node; (node = list_shift(&due));) {
        struct task *task = CONTAINER_OF(node, struct task, node);
        task->run(task);
    }
}

void ring_turn(void)
{
    submit_and_wait();
    clock_tick();
    run_completions();
    timer_run_due();
    run_tasks();
}
