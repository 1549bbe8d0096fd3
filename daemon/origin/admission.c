#include "daemon/origin/admission.h"

#include "daemon/process.h"
#include "io/timer.h"
#include "shm/segment.h"

/* Background work and relays are not announced to other workers, and look again by themselves. So
 * do workers that raced for the last place and both stepped back. */
#define RETRY_PAUSE (20 * MILLISECOND)

static struct list queues[] = {LIST_INIT(queues[0]), LIST_INIT(queues[1]), LIST_INIT(queues[2])};
static uint32_t clients_queued[CREW_ORIGINS];
static struct timer retry;

static void serve_queues(void);

static unsigned others_queueing(const struct origin_settings *origin)
{
    unsigned count = 0;
    for (unsigned worker = 0; worker < segment.crew->count; worker++)
        count += worker != process.number &&
                 crew_held(segment.crew, worker, BUDGET_ORIGIN_QUEUE + origin->index) > 0;
    return count;
}

bool admission_has_spare(const struct origin_settings *origin)
{
    /* A quarter stays free, so that a client who comes next does not wait behind us. */
    uint32_t running = crew_total(segment.crew, BUDGET_ORIGIN + origin->index);
    return crew_total(segment.crew, BUDGET_ORIGIN_QUEUE + origin->index) == 0 &&
           (running == 0 || running < origin->max_connections * 3 / 4);
}

static bool take(struct ticket *ticket)
{
    const struct origin_settings *origin = ticket->origin;
    unsigned budget = BUDGET_ORIGIN + origin->index;
    uint32_t share = howmany(origin->max_connections, others_queueing(origin) + 1);
    ticket->held = (ticket->kind == TICKET_CLIENT || admission_has_spare(origin)) &&
                   crew_held(segment.crew, process.number, budget) < share &&
                   crew_take(segment.crew, process.number, budget, origin->max_connections);
    return ticket->held;
}

static void count_queued(const struct ticket *ticket, bool joined)
{
    unsigned index = ticket->origin->index;
    if (ticket->kind != TICKET_CLIENT)
        return;
    clients_queued[index] = joined ? clients_queued[index] + 1 : clients_queued[index] - 1;
    crew_set_held(segment.crew, process.number, BUDGET_ORIGIN_QUEUE + index, clients_queued[index]);
}

static void on_retry(struct timer *timer)
{
    (void)timer;
    serve_queues();
}

static void retry_later(void)
{
    if (!timer_running(&retry))
        timer_start(&retry, RETRY_PAUSE, on_retry);
}

static bool take_relay_share(struct ticket *ticket)
{
    const struct origin_settings *origin = ticket->origin;
    ticket->has_relay_share = crew_take(segment.crew, process.number, BUDGET_RELAYS + origin->index,
                                        MAX(origin->max_connections * 3 / 4, 1));
    if (ticket->has_relay_share)
        ticket->kind = TICKET_CLIENT;
    return ticket->has_relay_share;
}

static void enqueue(struct ticket *ticket)
{
    list_append(&queues[ticket->kind], &ticket->node);
    count_queued(ticket, true);
    retry_later();
}

static void promote_relays(void)
{
    list_for_each (node, &queues[TICKET_RELAY]) {
        struct ticket *ticket = CONTAINER_OF(node, struct ticket, node);
        if (take_relay_share(ticket)) {
            list_remove(node);
            enqueue(ticket);
        }
    }
    if (!list_empty(&queues[TICKET_RELAY]))
        retry_later();
}

/* `granted` may release its own ticket, and touches no other. */
static void serve_queues(void)
{
    promote_relays();
    for (unsigned kind = TICKET_CLIENT; kind <= TICKET_BACKGROUND; kind++) {
        uint64_t full = 0;
        list_for_each (node, &queues[kind]) {
            struct ticket *ticket = CONTAINER_OF(node, struct ticket, node);
            uint64_t origin = (uint64_t)1 << ticket->origin->index;
            if (full & origin || !take(ticket)) {
                full |= origin;
                continue;
            }
            list_remove(node);
            count_queued(ticket, false);
            ticket->granted(ticket);
        }
        if (full)
            retry_later();
    }
}

bool admission_request(struct ticket *ticket, const struct origin_settings *origin,
                       enum ticket_kind kind, void (*granted)(struct ticket *ticket))
{
    static struct wake_listener listener;
    *ticket = (struct ticket){.origin = origin, .kind = kind, .granted = granted};
    if ((kind != TICKET_RELAY || take_relay_share(ticket)) && clients_queued[origin->index] == 0 &&
        take(ticket))
        return true;
    process_listen(&listener, serve_queues);
    enqueue(ticket);
    return false;
}

bool admission_take_spare(struct ticket *ticket, const struct origin_settings *origin)
{
    *ticket = (struct ticket){.origin = origin, .kind = TICKET_BACKGROUND};
    return take(ticket);
}

void admission_release(struct ticket *ticket)
{
    if (list_linked(&ticket->node)) {
        list_remove(&ticket->node);
        count_queued(ticket, false);
    }
    if (ticket->has_relay_share)
        crew_give(segment.crew, process.number, BUDGET_RELAYS + ticket->origin->index);
    ticket->has_relay_share = false;
    if (!ticket->held)
        return;
    ticket->held = false;
    unsigned index = ticket->origin->index;
    crew_give(segment.crew, process.number, BUDGET_ORIGIN + index);
    for (unsigned worker = 0; worker < segment.crew->count; worker++)
        if (crew_held(segment.crew, worker, BUDGET_ORIGIN_QUEUE + index))
            process_wake(worker);
    if (!list_empty(&queues[TICKET_BACKGROUND]) || !list_empty(&queues[TICKET_RELAY]))
        process_wake(process.number);
}
