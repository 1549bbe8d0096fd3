/* The one store of byte strings for all metadata, shared by every worker.
 *
 * It lives in a zero-filled shared region that the caller provides, and touches pages only as it
 * fills. Keys and values are copied in and out, so no call returns with a lock held. All kinds
 * share one key space. Times are those of clock_aging(). Any entry may vanish at any time: when a
 * process dies inside a call, a part of the store is emptied.
 *
 * To make room, expired entries go first. Then entries that were never reused go, while they hold
 * over a tenth of the space, and otherwise reused ones: in both cases the least recently used of
 * the kind that holds most. So a flood of one kind cannot push out the hot entries of another. */
#pragma once

#include "io/buffer.h"
#include "io/clock.h"

#define METADATA_BYTES_MIN (256 * KIB)
#define METADATA_KEY_MAX (8 * KIB)

enum metadata_kind {
    METADATA_OBJECT,
    METADATA_NEGATIVE,
    METADATA_LISTING,
    METADATA_SUBTREE,
    METADATA_RENDERED,
    METADATA_NOTE,    /* small internal facts, and results handed to waiters */
    METADATA_UPLOAD,  /* where the parts of multipart uploads are spooled */
    METADATA_RENEWAL, /* listing pages that renew objects, and their bookkeeping */
    METADATA_KINDS
};

struct metadata_entry {
    /* The caller of a put sets these. */
    micros fetched, expires; /* expired once `expires` is not in the future */
    uint64_t stamp;
    enum metadata_kind kind;

    /* The store sets these. A get reports `used` and `reused` as they were before it. */
    bool reused;     /* there was a get since the put or the refresh */
    uint64_t serial; /* unique for each put, and never 0 */
    micros used;     /* the put or the last get, to within a second */
    size_t length;   /* of the value */
};

struct metadata;

/* The size of the region: at most `max_bytes`, with all bookkeeping. A `max_entries` of 0 leaves
 * only the limit on bytes. The region is aligned to 64 bytes. */
size_t metadata_size(uint64_t max_bytes, uint32_t max_entries);
void metadata_init(struct metadata *store, uint64_t max_bytes, uint32_t max_entries, uint64_t seed);

/* Replaces whatever has that key, unless that has a higher stamp, or the same stamp and a later
 * `fetched`. False when not stored. A value that is too large still removes the older entry. */
bool metadata_put(struct metadata *store, struct text key, struct metadata_entry *entry,
                  struct text value);

/* A put that no client asked for: the entry keeps its `used` and its protection from eviction,
 * while `reused` starts again from false. Stores nothing if the key has gone meanwhile. */
bool metadata_refresh(struct metadata *store, struct text key, struct metadata_entry *entry,
                      struct text value);

/* Compare and swap: a put that succeeds only while the entry's `serial` is the one given, or 0 for
 * no entry. Stamps and times play no part, and the entry keeps its protection from eviction. */
bool metadata_swap(struct metadata *store, struct text key, uint64_t serial,
                   struct metadata_entry *entry, struct text value);

/* Finds an entry, even an expired one, and counts that as a use. Replaces the content of `value`,
 * which may be NULL, and which a miss leaves empty. A steady hit writes no shared memory. */
bool metadata_get(struct metadata *store, struct text key, struct metadata_entry *entry,
                  struct buffer *value);

/* The same, but not a use. */
bool metadata_peek(struct metadata *store, struct text key, struct metadata_entry *entry,
                   struct buffer *value);

/* Speeds up a lookup that follows after other work. */
void metadata_prefetch(struct metadata *store, struct text key);

void metadata_remove(struct metadata *store, struct text key);

/* About half a shard, and a shard is about 32 MiB or the whole store. */
size_t metadata_value_max(const struct metadata *store);

/* Takes no lock. `bytes` counts whole cells, with keys and each entry's own record. */
void metadata_usage(const struct metadata *store, enum metadata_kind kind, uint64_t *entries,
                    uint64_t *bytes);

/* Removes up to `limit` entries whose `expires` is not after `deadline`, and says how many. */
size_t metadata_sweep(struct metadata *store, micros deadline, size_t limit);

#define METADATA_BIT(kind) (1U << (kind))

/* The same for some kinds alone, at no cost for the entries of the others. It goes from the least
 * recently used entry to the first that has not expired, so it may leave some behind. */
size_t metadata_sweep_kinds(struct metadata *store, unsigned kinds, micros deadline, size_t limit);

/* Set `kinds` and zero the rest. A walk holds nothing, so it may be paused or abandoned. */
struct metadata_walk {
    unsigned kinds; /* of METADATA_BIT() */
    uint32_t shard, cell;
};

enum metadata_step {
    METADATA_STEP_ENTRY, /* `key` and `entry` are filled */
    METADATA_STEP_AGAIN, /* nothing in this stretch */
    METADATA_STEP_END,
};

/* One short step, which is not a use. Entries of other kinds cost a bit each. An entry that stays
 * for the whole walk is seen once; one that is put meanwhile may be missed, or seen again. */
enum metadata_step metadata_walk_next(struct metadata *store, struct metadata_walk *walk,
                                      struct buffer *key, struct metadata_entry *entry);
