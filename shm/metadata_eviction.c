#include "shm/metadata_eviction.h"

/* Entries that were never reused may keep one part in this many of a full shard. */
#define PROBATION_PARTS 10
/* A use is recorded again after this long, or once puts have turned over one part in this many. */
#define USE_INTERVAL SECOND
#define USE_TRAFFIC_PARTS 16

static uint32_t *heap_of(struct metadata_shard *shard)
{
    return metadata_shard_at(shard, shard->layout.heap);
}

static micros expiry_at(struct metadata_shard *shard, uint32_t position)
{
    return metadata_shard_record(shard, heap_of(shard)[position])->expires;
}

static void heap_set(struct metadata_shard *shard, uint32_t position, uint32_t cell)
{
    heap_of(shard)[position] = cell;
    metadata_shard_record(shard, cell)->heap_position = position;
}

/* Moves the hole at `position` up or down to where `cell` belongs, and fills it. */
static void heap_settle(struct metadata_shard *shard, uint32_t position, uint32_t cell)
{
    micros expires = metadata_shard_record(shard, cell)->expires;
    while (position > 0 && expiry_at(shard, (position - 1) / 2) > expires) {
        heap_set(shard, position, heap_of(shard)[(position - 1) / 2]);
        position = (position - 1) / 2;
    }
    uint32_t count = shard->contents.entries;
    for (uint32_t child; (child = 2 * position + 1) < count; position = child) {
        if (child + 1 < count && expiry_at(shard, child + 1) < expiry_at(shard, child))
            child++;
        if (expiry_at(shard, child) >= expires)
            break;
        heap_set(shard, position, heap_of(shard)[child]);
    }
    heap_set(shard, position, cell);
}

static void enqueue(struct metadata_shard *shard, uint32_t cell)
{
    struct metadata_record *record = metadata_shard_record(shard, cell);
    struct metadata_queue *queue = &shard->contents.queues[record->segment][record->kind];
    record->traffic = shard->traffic;
    record->older = queue->newest;
    record->newer = 0;
    if (queue->newest)
        metadata_shard_record(shard, queue->newest)->newer = cell;
    else
        queue->oldest = cell;
    queue->newest = cell;
    queue->entries++;
    queue->cells += metadata_record_cells(record);
}

static void dequeue(struct metadata_shard *shard, uint32_t cell)
{
    struct metadata_record *record = metadata_shard_record(shard, cell);
    struct metadata_queue *queue = &shard->contents.queues[record->segment][record->kind];
    if (record->older)
        metadata_shard_record(shard, record->older)->newer = record->newer;
    else
        queue->oldest = record->newer;
    if (record->newer)
        metadata_shard_record(shard, record->newer)->older = record->older;
    else
        queue->newest = record->older;
    queue->entries--;
    queue->cells -= metadata_record_cells(record);
}

void metadata_eviction_add(struct metadata_shard *shard, uint32_t cell)
{
    /* Where entries run out before cells do, even a small one takes its share of the shard. */
    uint32_t share = shard->layout.max_cells / shard->layout.max_entries;
    shard->traffic += MAX(metadata_record_cells(metadata_shard_record(shard, cell)), share);
    enqueue(shard, cell);
    heap_settle(shard, shard->contents.entries++, cell);
}

void metadata_eviction_remove(struct metadata_shard *shard, uint32_t cell)
{
    dequeue(shard, cell);
    uint32_t last = heap_of(shard)[--shard->contents.entries];
    if (last != cell)
        heap_settle(shard, metadata_shard_record(shard, cell)->heap_position, last);
}

bool metadata_eviction_use_matters(const struct metadata_shard *shard,
                                   const struct metadata_record *record)
{
    return !record->reused || clock_aging() - record->used >= USE_INTERVAL ||
           shard->traffic - record->traffic > shard->layout.max_cells / USE_TRAFFIC_PARTS;
}

void metadata_eviction_use(struct metadata_shard *shard, uint32_t cell)
{
    struct metadata_record *record = metadata_shard_record(shard, cell);
    dequeue(shard, cell);
    record->segment = METADATA_PROTECTED;
    record->reused = true;
    record->used = clock_aging();
    enqueue(shard, cell);
}

uint32_t metadata_eviction_expired(struct metadata_shard *shard, micros deadline)
{
    return shard->contents.entries && expiry_at(shard, 0) <= deadline ? heap_of(shard)[0] : 0;
}

/* What a segment holds of whatever has run out, and the oldest entry of its largest kind. */
struct holding {
    uint32_t total, victim;
};

static struct holding holding_of(const struct metadata_queue *queues, bool out_of_cells)
{
    struct holding holding = {0};
    uint32_t most = 0;
    for (int kind = 0; kind < METADATA_KINDS; kind++) {
        uint32_t held = out_of_cells ? queues[kind].cells : queues[kind].entries;
        holding.total += held;
        if (held > most) {
            most = held;
            holding.victim = queues[kind].oldest;
        }
    }
    return holding;
}

uint32_t metadata_eviction_victim(struct metadata_shard *shard, uint32_t cells)
{
    const struct metadata_contents *contents = &shard->contents;
    bool out_of_cells = contents->cells + cells > shard->layout.max_cells;
    if (!out_of_cells && contents->entries < shard->layout.max_entries)
        return 0;
    uint32_t expired = metadata_eviction_expired(shard, clock_aging());
    if (expired)
        return expired;

    struct holding probation = holding_of(contents->queues[METADATA_PROBATION], out_of_cells);
    struct holding reused = holding_of(contents->queues[METADATA_PROTECTED], out_of_cells);
    uint32_t capacity = out_of_cells ? shard->layout.max_cells : shard->layout.max_entries;
    bool crowded = probation.total > capacity / PROBATION_PARTS;
    return crowded || !reused.victim ? probation.victim : reused.victim;
}
