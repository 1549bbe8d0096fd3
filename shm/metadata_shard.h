/* One shard of the metadata store: its layout, its hash table and its cells. Only shm/metadata*.c
 * include this.
 *
 * An entry is a chain of cells that holds its record, its key and its value, in that order, and is
 * named by the number of its first cell. Cell 0 means "none". The caller holds the shard's lock,
 * except for the functions marked "optimistic": those may run beside a writer, and then return
 * nonsense, but they stay inside the shard and they end. */
#pragma once

#include "shm/lock.h"
#include "shm/metadata.h"

#define METADATA_CELL 128
#define METADATA_LINE 64 /* of the processor's cache */

enum metadata_segment {
    METADATA_PROBATION,
    METADATA_PROTECTED,
    METADATA_SEGMENTS
};

struct metadata_record {
    micros fetched, expires, used;
    uint64_t stamp, serial;
    uint64_t traffic; /* the shard's, at the last recorded use */
    uint32_t hash, next_in_bucket;
    uint32_t older, newer, heap_position;
    uint32_t key_length, value_length;
    uint8_t kind, segment, reused;
};

/* The entries of one kind in one segment, by last use. */
struct metadata_queue {
    uint32_t oldest, newest;
    _Atomic uint32_t entries, cells; /* read without the lock */
};

/* Fixed from the start, and so safe for optimistic readers. */
struct metadata_layout {
    uint32_t max_entries, max_cells;
    size_t value_max;
    size_t buckets, marks, heap, links, cells, size; /* offsets from the shard */
};

/* All zero in an empty shard. */
struct metadata_contents {
    uint32_t entries, cells;
    uint32_t first_free;   /* a chain of the cells that were given back */
    uint32_t highest_cell; /* those above were never used, and their pages never touched */
    struct metadata_queue queues[METADATA_SEGMENTS][METADATA_KINDS];
};

struct metadata_shard {
    _Alignas(METADATA_LINE) struct metadata_layout layout;
    _Alignas(METADATA_LINE) struct lock lock;
    uint64_t puts;
    uint64_t traffic; /* the room that all puts have taken, in cells */
    struct metadata_contents contents;
};

struct metadata_key {
    struct text text;
    uint32_t hash;
};

static inline void *metadata_shard_at(struct metadata_shard *shard, size_t offset)
{
    return (char *)shard + offset;
}

static inline struct metadata_record *metadata_shard_record(struct metadata_shard *shard,
                                                            uint32_t cell)
{
    return metadata_shard_at(shard, shard->layout.cells + (size_t)cell * METADATA_CELL);
}

static inline uint32_t metadata_record_cells(const struct metadata_record *record)
{
    size_t bytes = sizeof *record + record->key_length + record->value_length;
    return (uint32_t)howmany(bytes, METADATA_CELL);
}

/* The largest shard that fits in `bytes`. */
struct metadata_layout metadata_shard_layout(size_t bytes, uint32_t max_entries);

/* Takes the lock, and empties the shard if the last holder died. */
void metadata_shard_lock(struct metadata_shard *shard);

/* Optimistic. The entry with that key, or 0. */
uint32_t metadata_shard_find(struct metadata_shard *shard, struct metadata_key key);
void metadata_shard_prefetch(struct metadata_shard *shard, struct metadata_key key);

/* Optimistic. Appends `length` bytes of an entry, from `offset` bytes after its record. */
void metadata_shard_read(struct metadata_shard *shard, uint32_t cell, size_t offset, size_t length,
                         struct buffer *out);

/* Evicts as needed, and adds an entry whose key is not in the shard. */
void metadata_shard_insert(struct metadata_shard *shard, const struct metadata_record *record,
                           struct text key, struct text value);
void metadata_shard_remove(struct metadata_shard *shard, uint32_t cell);

/* The first entry of one of `kinds` in the cells from `from` to before `to`, or 0. */
uint32_t metadata_shard_scan(struct metadata_shard *shard, unsigned kinds, uint32_t from,
                             uint32_t to);
