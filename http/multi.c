#include "http/multi.h"

#include <poll.h>
#include <stdlib.h>

#include "io/log.h"
#include "io/ring.h"
#include "io/timer.h"

/* Each may bring 256 KiB to decrypt and checksum. A small request takes several turns of the event
 * loop, so a turn that served hundreds of them would delay it by hundreds of milliseconds. */
#define BULK_TASKS_PER_TURN 4

/* Lives until libcurl has dropped the socket and the last poll has completed. */
struct watch {
    curl_socket_t fd;
    unsigned wanted, polled;
    bool dropped, acting, bulk;
    int ready; /* the poll's result */
    struct task task;
    struct ring_op poll;
};

static CURLM *multi;
static const struct multi_events *owner;
static struct list bulk_tasks = LIST_INIT(bulk_tasks);
static struct task bulk_turn;
static struct timer timeout;

static void on_ready(struct ring_op *op, int result);

static void act(curl_socket_t fd, int events)
{
    int count;
    curl_multi_socket_action(multi, fd, events, &count);
    for (CURLMsg *message; (message = curl_multi_info_read(multi, &count));)
        if (message->msg == CURLMSG_DONE)
            owner->finished(message->easy_handle, message->data.result);
}

static void update(struct watch *watch)
{
    if (watch->acting || list_linked(&watch->task.node))
        return;
    if (watch->poll.pending) {
        if (watch->polled && watch->polled != watch->wanted) {
            watch->polled = 0;
            ring_cancel(&watch->poll);
        }
    } else if (watch->dropped) {
        free(watch);
    } else if (watch->wanted) {
        watch->polled = watch->wanted;
        io_uring_prep_poll_add(ring_prepare(&watch->poll, on_ready), watch->fd, watch->wanted);
    }
}

static void serve(struct task *task)
{
    struct watch *watch = CONTAINER_OF(task, struct watch, task);
    if (watch->ready > 0 && !watch->dropped) {
        watch->acting = true;
        /* Report errors as readiness, so that libcurl first reads any bytes that arrived before the
         * error. */
        int failed = POLLERR | POLLHUP | POLLRDHUP;
        act(watch->fd, (watch->ready & (POLLIN | failed) ? CURL_CSELECT_IN : 0) |
                           (watch->ready & (POLLOUT | failed) ? CURL_CSELECT_OUT : 0));
        watch->acting = false;
    }
    update(watch);
}

static void run_bulk_tasks(struct task *turn)
{
    for (unsigned i = 0; i < BULK_TASKS_PER_TURN && !list_empty(&bulk_tasks); i++) {
        struct task *task = CONTAINER_OF(list_shift(&bulk_tasks), struct task, node);
        task->run(task);
    }
    if (!list_empty(&bulk_tasks))
        ring_defer(turn, run_bulk_tasks);
}

void multi_defer_bulk(struct task *task, void (*run)(struct task *task))
{
    task_enqueue(&bulk_tasks, task, run);
    ring_defer(&bulk_turn, run_bulk_tasks);
}

static void on_ready(struct ring_op *op, int result)
{
    struct watch *watch = CONTAINER_OF(op, struct watch, poll);
    watch->ready = result;
    if (watch->bulk && result > 0)
        multi_defer_bulk(&watch->task, serve);
    else
        serve(&watch->task);
}

static int on_socket(CURL *easy, curl_socket_t fd, int what, void *unused, void *assigned)
{
    (void)unused;
    struct watch *watch = assigned;
    if (!watch) {
        watch = base_zeroed(sizeof *watch);
        watch->fd = fd;
        curl_multi_assign(multi, fd, watch);
    }
    watch->dropped = what == CURL_POLL_REMOVE;
    watch->bulk = !watch->dropped && owner->is_bulk(easy);
    watch->wanted = (what & CURL_POLL_IN ? POLLIN : 0U) | (what & CURL_POLL_OUT ? POLLOUT : 0U);
    update(watch);
    return 0;
}

static void on_timeout(struct timer *timer)
{
    (void)timer;
    act(CURL_SOCKET_TIMEOUT, 0);
}

static int on_timer_change(CURLM *handle, long milliseconds, void *unused)
{
    (void)handle, (void)unused;
    if (milliseconds < 0)
        timer_stop(&timeout);
    else
        timer_start(&timeout, milliseconds * MILLISECOND, on_timeout);
    return 0;
}

CURLM *multi_handle(const struct multi_events *events)
{
    if (multi)
        return multi;
    if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK || !(multi = curl_multi_init()))
        log_fatal("cannot start libcurl");
    owner = events;
    curl_multi_setopt(multi, CURLMOPT_SOCKETFUNCTION, on_socket);
    curl_multi_setopt(multi, CURLMOPT_TIMERFUNCTION, on_timer_change);
    return multi;
}
