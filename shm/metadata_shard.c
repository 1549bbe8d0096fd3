#include "shm/metadata_shard.h"

#include "shm/metadata_eviction.h"

#define CELLS_MAX (1U << 30)
#define MARK_BITS 64

/* For each kind, a bit for each cell, set where an entry of that kind starts. */
struct marks {
    uint64_t of_kind[METADATA_KINDS];
};

/* A place in a chain of cells. */
struct cursor {
    struct metadata_shard *shard;
    uint32_t cell;
    size_t offset;
};

static size_t place(size_t *end, size_t count, size_t size)
{
    size_t start = *end;
    *end = roundup(start + count * size, (size_t)METADATA_LINE);
    return start;
}

static struct metadata_layout lay_out(uint32_t cells, uint32_t max_entries)
{
    struct metadata_layout layout = {
        .max_entries = MIN(max_entries, cells),
        .max_cells = cells,
        .value_max = MIN((size_t)cells * METADATA_CELL / 2, GIB),
        .size = sizeof(struct metadata_shard),
    };
    layout.buckets = place(&layout.size, layout.max_entries, sizeof(uint32_t));
    layout.marks = place(&layout.size, cells / MARK_BITS + 1, sizeof(struct marks));
    layout.heap = place(&layout.size, layout.max_entries, sizeof(uint32_t));
    layout.links = place(&layout.size, cells + 1, sizeof(uint32_t));
    layout.cells = place(&layout.size, cells + 1, METADATA_CELL);
    return layout;
}

struct metadata_layout metadata_shard_layout(size_t bytes, uint32_t max_entries)
{
    uint32_t cells = 0;
    for (uint32_t step = CELLS_MAX / 2; step; step /= 2)
        if (lay_out(cells + step, max_entries).size <= bytes)
            cells += step;
    return lay_out(cells, max_entries);
}

/* The links are kept apart from the cells, so that the processor can follow a chain ahead of the
 * copying. */
static uint32_t *link_of(struct metadata_shard *shard, uint32_t cell)
{
    return (uint32_t *)metadata_shard_at(shard, shard->layout.links) + cell;
}

static uint32_t *bucket_of(struct metadata_shard *shard, uint32_t hash)
{
    uint64_t bucket = (uint64_t)hash * shard->layout.max_entries >> 32;
    return (uint32_t *)metadata_shard_at(shard, shard->layout.buckets) + bucket;
}

static struct marks *marks_of(struct metadata_shard *shard, uint32_t cell)
{
    return (struct marks *)metadata_shard_at(shard, shard->layout.marks) + cell / MARK_BITS;
}

static void flip_mark(struct metadata_shard *shard, uint32_t cell, uint8_t kind)
{
    marks_of(shard, cell)->of_kind[kind] ^= (uint64_t)1 << cell % MARK_BITS;
}

void metadata_shard_lock(struct metadata_shard *shard)
{
    if (lock_acquire(&shard->lock))
        return;
    const struct metadata_layout *layout = &shard->layout;
    memset(&shard->contents, 0, sizeof shard->contents);
    memset(metadata_shard_at(shard, layout->buckets), 0, layout->marks - layout->buckets);
    memset(metadata_shard_at(shard, layout->marks), 0, layout->heap - layout->marks);
}

/* Every cell number that an optimistic reader follows comes through here. Cell 0 exists, so a walk
 * that has gone astray reads nonsense and nothing worse. */
static uint32_t follow(const struct metadata_shard *shard, const volatile uint32_t *link)
{
    uint32_t cell = *link;
    return cell <= shard->layout.max_cells ? cell : 0;
}

static struct cursor cursor_at(struct metadata_shard *shard, uint32_t cell, size_t offset)
{
    for (offset += sizeof(struct metadata_record); offset > METADATA_CELL; offset -= METADATA_CELL)
        cell = follow(shard, link_of(shard, cell));
    return (struct cursor){shard, cell, offset};
}

/* Steps over the next run of at most `wanted` bytes, and returns it. */
static char *cursor_take(struct cursor *cursor, size_t wanted, size_t *length)
{
    if (cursor->offset == METADATA_CELL) {
        cursor->cell = follow(cursor->shard, link_of(cursor->shard, cursor->cell));
        cursor->offset = 0;
    }
    char *run = (char *)metadata_shard_record(cursor->shard, cursor->cell) + cursor->offset;
    *length = MIN(wanted, METADATA_CELL - cursor->offset);
    cursor->offset += *length;
    return run;
}

static void cursor_write(struct cursor *cursor, struct text text)
{
    for (size_t done = 0, length; done < text.length; done += length) {
        char *run = cursor_take(cursor, text.length - done, &length);
        memcpy(run, text.data + done, length);
    }
}

static bool has_key(struct metadata_shard *shard, uint32_t cell, struct metadata_key key)
{
    const struct metadata_record *record = metadata_shard_record(shard, cell);
    if (record->hash != key.hash || record->key_length != key.text.length)
        return false;
    struct cursor cursor = cursor_at(shard, cell, 0);
    for (size_t done = 0, length; done < key.text.length; done += length) {
        const char *run = cursor_take(&cursor, key.text.length - done, &length);
        if (memcmp(run, key.text.data + done, length) != 0)
            return false;
    }
    return true;
}

/* An object's entry takes about three cells, which are often neighbours. */
static void prefetch_entry(struct metadata_shard *shard, uint32_t cell)
{
    const char *start = (const char *)metadata_shard_record(shard, cell);
    __builtin_prefetch(link_of(shard, cell));
    for (size_t at = METADATA_LINE; at < 3 * METADATA_CELL; at += METADATA_LINE)
        __builtin_prefetch(start + at);
}

void metadata_shard_prefetch(struct metadata_shard *shard, struct metadata_key key)
{
    __builtin_prefetch(bucket_of(shard, key.hash));
}

uint32_t metadata_shard_find(struct metadata_shard *shard, struct metadata_key key)
{
    uint32_t cell = follow(shard, bucket_of(shard, key.hash));
    for (uint32_t steps = 0; cell && steps < shard->layout.max_entries; steps++) {
        prefetch_entry(shard, cell);
        if (has_key(shard, cell, key))
            return cell;
        cell = follow(shard, &metadata_shard_record(shard, cell)->next_in_bucket);
    }
    return 0;
}

void metadata_shard_read(struct metadata_shard *shard, uint32_t cell, size_t offset, size_t length,
                         struct buffer *out)
{
    if (length == 0)
        return;
    struct cursor cursor = cursor_at(shard, cell, offset);
    char *target = buffer_reserve(out, length);
    for (size_t done = 0, run_length; done < length; done += run_length) {
        const char *run = cursor_take(&cursor, length - done, &run_length);
        memcpy(target + done, run, run_length);
    }
    out->length += length;
}

static uint32_t allocate_cell(struct metadata_shard *shard)
{
    struct metadata_contents *contents = &shard->contents;
    uint32_t cell = contents->first_free;
    if (cell)
        contents->first_free = *link_of(shard, cell);
    else
        cell = ++contents->highest_cell;
    assert(cell <= shard->layout.max_cells);
    contents->cells++;
    return cell;
}

static uint32_t allocate_chain(struct metadata_shard *shard, uint32_t count)
{
    uint32_t first = allocate_cell(shard), last = first;
    for (uint32_t i = 1; i < count; i++) {
        uint32_t cell = allocate_cell(shard);
        *link_of(shard, last) = cell;
        last = cell;
    }
    *link_of(shard, last) = 0;
    return first;
}

static void free_chain(struct metadata_shard *shard, uint32_t first)
{
    uint32_t last = first, count = 1;
    for (; *link_of(shard, last); count++)
        last = *link_of(shard, last);
    *link_of(shard, last) = shard->contents.first_free;
    shard->contents.first_free = first;
    shard->contents.cells -= count;
}

void metadata_shard_insert(struct metadata_shard *shard, const struct metadata_record *record,
                           struct text key, struct text value)
{
    uint32_t count = metadata_record_cells(record);
    for (uint32_t victim; (victim = metadata_eviction_victim(shard, count));)
        metadata_shard_remove(shard, victim);

    uint32_t cell = allocate_chain(shard, count), *bucket = bucket_of(shard, record->hash);
    struct metadata_record *stored = metadata_shard_record(shard, cell);
    *stored = *record;
    stored->next_in_bucket = *bucket;
    *bucket = cell;
    struct cursor cursor = cursor_at(shard, cell, 0);
    cursor_write(&cursor, key);
    cursor_write(&cursor, value);
    flip_mark(shard, cell, record->kind);
    metadata_eviction_add(shard, cell);
}

void metadata_shard_remove(struct metadata_shard *shard, uint32_t cell)
{
    struct metadata_record *record = metadata_shard_record(shard, cell);
    uint32_t *link = bucket_of(shard, record->hash);
    while (*link != cell) {
        assert(*link);
        link = &metadata_shard_record(shard, *link)->next_in_bucket;
    }
    *link = record->next_in_bucket;
    metadata_eviction_remove(shard, cell);
    flip_mark(shard, cell, record->kind);
    free_chain(shard, cell);
}

uint32_t metadata_shard_scan(struct metadata_shard *shard, unsigned kinds, uint32_t from,
                             uint32_t to)
{
    for (; from < to; from += MARK_BITS - from % MARK_BITS) {
        const struct marks *marks = marks_of(shard, from);
        uint64_t bits = 0;
        for (unsigned kind = 0; kind < METADATA_KINDS; kind++)
            if (kinds & METADATA_BIT(kind))
                bits |= marks->of_kind[kind];
        bits >>= from % MARK_BITS;
        if (bits) {
            uint32_t cell = from + (uint32_t)__builtin_ctzll(bits);
            return cell < to ? cell : 0;
        }
    }
    return 0;
}
