/* The chunk index: where each cached chunk lies, and how it has been used.
 *
 * Each shard is a chained hash table that grows one bucket at a time inside a sparse mapping, so
 * it is resident at 36 bytes a chunk. Lookups take no lock. If a process dies with a shard's lock,
 * the shard is rebuilt from its entries. */
#pragma once

#include "io/digest.h"
#include "shm/place.h"

#define INDEX_SHARDS 64
#define INDEX_USES_MAX 3

struct index;

struct index_state {
    /* Where the latest read ended. A read from here on is the same use walking on, and so is
     * the first read of a chunk that nobody has read. */
    uint32_t cursor : 27;
    uint32_t uses : 2;       /* reads after the first */
    uint32_t unverified : 1; /* written before this start, and not checked since */
    uint32_t readahead : 1;  /* brought in by readahead, and not read yet */
    uint32_t warm : 1;       /* brought in by an operator, and not read yet */
};

struct index_value {
    struct place place;
    struct index_state state;
};

size_t index_size(uint64_t max_entries);
void index_init(struct index *index, uint64_t max_entries, uint64_t seed);

bool index_find(struct index *index, struct digest key, struct index_value *value);

/* Finds a chunk, and notes a read of its bytes `start` to `end`. `value` is from before that. */
bool index_use(struct index *index, struct digest key, uint32_t start, uint32_t end,
               struct index_value *value);

/* Adds or replaces. False when the shard is full. */
bool index_put(struct index *index, struct digest key, struct index_value value);

/* Puts only if the key is now at `expected`; a zeroed place expects it to be absent. */
bool index_replace(struct index *index, struct digest key, struct place expected,
                   struct index_value value);

/* Removes only if the key is now at `expected`. */
bool index_remove(struct index *index, struct digest key, struct place expected);

/* Clears `unverified`, if the key is now at `expected`. */
void index_mark_verified(struct index *index, struct digest key, struct place expected);

/* Looks at a bounded run of entries from `*cursor`, which starts at 0 and wraps to it, and removes
 * those whose file is not `alive`. */
void index_sweep(struct index *index, uint64_t *cursor, bool (*alive)(file_handle file));

void index_usage(const struct index *index, uint64_t *entries, uint64_t *resident_bytes);
