#include "daemon/supervisor.h"

#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "daemon/process.h"
#include "daemon/store/changes.h"
#include "daemon/worker.h"
#include "shm/segment.h"

#define TICK (250 * MILLISECOND)
#define STARTING_TICK (2 * MILLISECOND)
/* A worker that lived this long is replaced at once. Otherwise the pause doubles each time. */
#define STABLE_LIFE SECOND
#define BACKOFF_FIRST (20 * MILLISECOND)
#define BACKOFF_MAX (2 * SECOND)

struct child {
    pid_t pid; /* 0 while it is down */
    micros started, respawn_at, backoff;
    bool killed;
};

struct supervisor {
    struct listeners *listeners;
    SSL_CTX *tls;
    int signal_fd;
    unsigned count, running;
    bool ready, draining;
    micros drain_deadline;
    micros awake_since; /* silence from before a pause of our own is not held against a worker */
    struct child children[CREW_MAX];
};

static _Noreturn void become_worker(const struct supervisor *supervisor, unsigned number,
                                    pid_t parent)
{
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() != parent)
        _exit(EXIT_FAILURE);
    close(supervisor->signal_fd);
    worker_run(number, supervisor->listeners, supervisor->tls);
    exit(EXIT_SUCCESS);
}

static void spawn(struct supervisor *supervisor, unsigned number)
{
    struct child *child = &supervisor->children[number];
    pid_t parent = getpid(), pid = fork();
    if (pid == 0)
        become_worker(supervisor, number, parent);
    if (pid < 0) {
        log_error("fork: %m");
        child->respawn_at = clock_now() + BACKOFF_MAX;
        return;
    }
    *child = (struct child){.pid = pid, .started = clock_now(), .backoff = child->backoff};
    segment.counters->rows[number].pid = (uint64_t)pid;
    supervisor->running++;
}

static void give_back_all_of(unsigned number)
{
    struct counters_row *row = &segment.counters->rows[number];
    row->pid = row->heartbeat = row->connections = 0;
    flights_bury(segment.flights, number);
    /* A write that it had forwarded may yet land, and nobody is left to say which. */
    if (crew_held(segment.crew, number, BUDGET_WRITES))
        generations_bump_everything(segment.generations);
    crew_bury(segment.crew, number);
}

static void bury(struct supervisor *supervisor, unsigned number, int status)
{
    struct child *child = &supervisor->children[number];
    give_back_all_of(number);
    if (WIFSIGNALED(status) && !(supervisor->draining && child->killed))
        log_error("worker %u (pid %d) was killed by signal %d (%s)", number, child->pid,
                  WTERMSIG(status), strsignal(WTERMSIG(status)));
    else if (WIFEXITED(status) && (WEXITSTATUS(status) != 0 || !supervisor->draining))
        log_error("worker %u (pid %d) exited with status %d", number, child->pid,
                  WEXITSTATUS(status));
    if (!supervisor->draining)
        counters_raise(&segment.counters->rows[number].restarts, 1);
    bool stable = clock_now() - child->started >= STABLE_LIFE;
    child->backoff = stable ? 0 : CLAMP(2 * child->backoff, BACKOFF_FIRST, BACKOFF_MAX);
    child->respawn_at = clock_now() + child->backoff;
    child->pid = 0;
    supervisor->running--;
}

static void reap(struct supervisor *supervisor)
{
    int status;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;)
        for (unsigned number = 0; number < supervisor->count; number++)
            if (supervisor->children[number].pid == pid)
                bury(supervisor, number, status);
}

static void signal_workers(const struct supervisor *supervisor, int signal)
{
    for (unsigned number = 0; number < supervisor->count; number++)
        if (supervisor->children[number].pid)
            kill(supervisor->children[number].pid, signal);
}

/* A second request to stop cuts the drain short. */
static void drain(struct supervisor *supervisor)
{
    if (supervisor->draining) {
        supervisor->drain_deadline = clock_now();
        return;
    }
    log_info("draining");
    sd_notify(false, "STOPPING=1");
    supervisor->draining = true;
    supervisor->drain_deadline = clock_now() + process.settings->server.drain_timeout;
    listeners_close(supervisor->listeners);
    signal_workers(supervisor, SIGTERM);
}

static void read_signals(struct supervisor *supervisor)
{
    struct signalfd_siginfo signal;
    while (read(supervisor->signal_fd, &signal, sizeof signal) == sizeof signal)
        if (signal.ssi_signo == SIGTERM || signal.ssi_signo == SIGINT)
            drain(supervisor);
    reap(supervisor);
}

static void check_worker(struct supervisor *supervisor, unsigned number)
{
    struct child *child = &supervisor->children[number];
    micros heartbeat = (micros)segment.counters->rows[number].heartbeat;
    micros silence = clock_now() - MAX(heartbeat, MAX(child->started, supervisor->awake_since));
    if (supervisor->draining && clock_now() >= supervisor->drain_deadline)
        log_warning("worker %u is still busy at the end of the drain; ending it", number);
    else if (silence > process.settings->server.worker_timeout)
        log_error("worker %u has had no heartbeat for %.1f s; ending it", number,
                  (double)silence / SECOND);
    else
        return;
    child->killed = true;
    kill(child->pid, SIGKILL);
}

/* Returns how long until there is more to do. */
static micros tend_workers(struct supervisor *supervisor)
{
    micros wait = supervisor->ready ? TICK : STARTING_TICK;
    for (unsigned number = 0; number < supervisor->count; number++) {
        struct child *child = &supervisor->children[number];
        if (child->pid && !child->killed)
            check_worker(supervisor, number);
        else if (!child->pid && !supervisor->draining && child->respawn_at <= clock_now())
            spawn(supervisor, number);
        else if (!child->pid && !supervisor->draining)
            wait = MIN(wait, child->respawn_at - clock_now());
    }
    return wait;
}

static void report(struct supervisor *supervisor)
{
    segment_refresh_gauges();
    if (!supervisor->ready && segment.counters->gauges[GAUGE_WORKERS] == supervisor->count) {
        supervisor->ready = true;
        log_info("ready");
        sd_notify(false, "READY=1");
    }
}

static int watch_signals(void)
{
    static const int watched[] = {SIGTERM, SIGINT, SIGHUP, SIGCHLD};
    sigset_t signals;
    sigemptyset(&signals);
    for (size_t i = 0; i < COUNT_OF(watched); i++) {
        sigaddset(&signals, watched[i]);
        signal(watched[i], SIG_DFL); /* in case our parent ignored it */
    }
    sigprocmask(SIG_BLOCK, &signals, NULL);
    int fd = signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
    if (fd < 0)
        log_fatal("signalfd: %m");
    return fd;
}

void supervisor_run(struct listeners *listeners, SSL_CTX *tls)
{
    static struct supervisor supervisor;
    supervisor.listeners = listeners;
    supervisor.tls = tls;
    supervisor.count = process.settings->server.workers;
    supervisor.signal_fd = watch_signals();
    clock_tick();
    while (!supervisor.draining || supervisor.running) {
        micros before = clock_now(), wait = tend_workers(&supervisor);
        struct pollfd signals = {.fd = supervisor.signal_fd, .events = POLLIN};
        poll(&signals, 1, (int)howmany(wait, MILLISECOND));
        clock_tick();
        if (clock_now() - before > 4 * TICK)
            supervisor.awake_since = clock_now();
        read_signals(&supervisor);
        report(&supervisor);
    }
    changes_save();
    log_info("stopped");
}
