#include "shm/metadata.h"

#include <xxhash.h>

#include "io/testing.h"
#include "shm/metadata_eviction.h"

#define SHARD_BYTES (32 * MIB)
#define SHARDS_MAX 16
/* With fewer, chance would fill one shard long before the others. */
#define SHARD_ENTRIES_MIN 1024
#define OPTIMISTIC_TRIES 3
#define WALK_STEP_CELLS 65536
#define ALL_KINDS (~0U)

/* The shards follow it. */
struct metadata {
    _Alignas(METADATA_LINE) uint64_t seed;
    uint32_t shards;
    struct metadata_layout layout; /* of each */
};

static struct metadata plan(uint64_t max_bytes, uint32_t max_entries)
{
    assert(max_bytes >= METADATA_BYTES_MIN);
    uint32_t entries = max_entries ? max_entries : UINT32_MAX;
    uint64_t wanted = MIN(max_bytes / SHARD_BYTES, entries / SHARD_ENTRIES_MIN);
    uint32_t shards = (uint32_t)CLAMP(wanted, 1, SHARDS_MAX);
    size_t bytes = (max_bytes - sizeof(struct metadata)) / shards;
    return (struct metadata){.shards = shards,
                             .layout = metadata_shard_layout(bytes, entries / shards)};
}

static struct metadata_shard *shard_at(const struct metadata *store, uint32_t number)
{
    return (struct metadata_shard *)((char *)(store + 1) + number * store->layout.size);
}

size_t metadata_size(uint64_t max_bytes, uint32_t max_entries)
{
    struct metadata store = plan(max_bytes, max_entries);
    return sizeof store + store.shards * store.layout.size;
}

void metadata_init(struct metadata *store, uint64_t max_bytes, uint32_t max_entries, uint64_t seed)
{
    assert((uintptr_t)store % METADATA_LINE == 0);
    *store = plan(max_bytes, max_entries);
    store->seed = seed;
    for (uint32_t i = 0; i < store->shards; i++) {
        shard_at(store, i)->layout = store->layout;
        lock_init(&shard_at(store, i)->lock);
    }
}

size_t metadata_value_max(const struct metadata *store)
{
    return store->layout.value_max;
}

/* Where a key belongs. */
struct address {
    struct metadata_shard *shard;
    uint32_t shard_number;
    struct metadata_key key;
};

static struct address address_of(struct metadata *store, struct text key)
{
    uint64_t hash = XXH3_64bits_withSeed(key.data, key.length, store->seed);
    uint32_t number = (uint32_t)((hash >> 32) * store->shards >> 32);
    return (struct address){shard_at(store, number), number, {key, (uint32_t)hash}};
}

static struct metadata_entry entry_of(const struct metadata_record *record)
{
    return (struct metadata_entry){
        .kind = record->kind,
        .fetched = record->fetched,
        .expires = record->expires,
        .stamp = record->stamp,
        .serial = record->serial,
        .used = record->used,
        .reused = record->reused,
        .length = record->value_length,
    };
}

static struct metadata_record new_record(struct address address, const struct metadata_entry *entry,
                                         size_t length)
{
    return (struct metadata_record){
        .kind = (uint8_t)entry->kind,
        .fetched = entry->fetched,
        .expires = entry->expires,
        .stamp = entry->stamp,
        .serial = ++address.shard->puts * SHARDS_MAX + address.shard_number,
        .used = clock_aging(),
        .segment = METADATA_PROBATION,
        .hash = address.key.hash,
        .key_length = (uint32_t)address.key.text.length,
        .value_length = (uint32_t)length,
    };
}

static bool is_newer(const struct metadata_record *record, const struct metadata_entry *entry)
{
    if (record->stamp != entry->stamp)
        return record->stamp > entry->stamp;
    return record->fetched > entry->fetched;
}

enum put_mode {
    PUT_PLAIN,
    PUT_REFRESH,
    PUT_SWAP, /* `entry->serial` is the one expected */
};

static bool may_replace(const struct metadata_record *old, const struct metadata_entry *entry,
                        enum put_mode mode)
{
    if (mode == PUT_SWAP)
        return entry->serial == (old ? old->serial : 0);
    return old ? !is_newer(old, entry) : mode == PUT_PLAIN;
}

static bool replace_locked(struct address address, struct metadata_entry *entry, struct text value,
                           enum put_mode mode)
{
    struct metadata_shard *shard = address.shard;
    uint32_t cell = metadata_shard_find(shard, address.key);
    const struct metadata_record *old = cell ? metadata_shard_record(shard, cell) : NULL;
    if (!may_replace(old, entry, mode))
        return false;

    struct metadata_record record = new_record(address, entry, value.length);
    if (old && mode == PUT_REFRESH)
        record.used = old->used;
    if (old && mode != PUT_PLAIN)
        record.segment = old->segment;
    if (cell)
        metadata_shard_remove(shard, cell);
    testing_fail_point("metadata_locked");
    if (value.length > shard->layout.value_max || address.key.text.length > METADATA_KEY_MAX)
        return false;
    metadata_shard_insert(shard, &record, address.key.text, value);
    *entry = entry_of(&record);
    return true;
}

static bool replace(struct address address, struct metadata_entry *entry, struct text value,
                    enum put_mode mode)
{
    assert(entry->kind < METADATA_KINDS);
    metadata_shard_lock(address.shard);
    bool stored = replace_locked(address, entry, value, mode);
    lock_release(&address.shard->lock);
    return stored;
}

bool metadata_put(struct metadata *store, struct text key, struct metadata_entry *entry,
                  struct text value)
{
    return replace(address_of(store, key), entry, value, PUT_PLAIN);
}

bool metadata_refresh(struct metadata *store, struct text key, struct metadata_entry *entry,
                      struct text value)
{
    return replace(address_of(store, key), entry, value, PUT_REFRESH);
}

bool metadata_swap(struct metadata *store, struct text key, uint64_t serial,
                   struct metadata_entry *entry, struct text value)
{
    entry->serial = serial;
    return replace(address_of(store, key), entry, value, PUT_SWAP);
}

void metadata_prefetch(struct metadata *store, struct text key)
{
    struct address address = address_of(store, key);
    metadata_shard_prefetch(address.shard, address.key);
}

/* Safe without the lock, though then the result may be nonsense. */
static bool copy_out(struct address address, struct metadata_record *record, struct buffer *value)
{
    if (value)
        value->length = 0;
    uint32_t cell = metadata_shard_find(address.shard, address.key);
    if (!cell)
        return false;
    *record = *(volatile struct metadata_record *)metadata_shard_record(address.shard, cell);
    if (value && record->value_length <= address.shard->layout.value_max)
        metadata_shard_read(address.shard, cell, address.key.text.length, record->value_length,
                            value);
    return true;
}

static bool look_up(struct address address, struct metadata_record *record, struct buffer *value)
{
    struct lock *lock = &address.shard->lock;
    for (int i = 0; i < OPTIMISTIC_TRIES; i++) {
        uint32_t sequence;
        if (!lock_read_begin(lock, &sequence))
            break;
        bool found = copy_out(address, record, value);
        if (lock_read_valid(lock, sequence))
            return found;
    }
    metadata_shard_lock(address.shard);
    bool found = copy_out(address, record, value);
    lock_release(lock);
    return found;
}

static void record_use(struct address address)
{
    metadata_shard_lock(address.shard);
    uint32_t cell = metadata_shard_find(address.shard, address.key);
    if (cell)
        metadata_eviction_use(address.shard, cell);
    lock_release(&address.shard->lock);
}

bool metadata_get(struct metadata *store, struct text key, struct metadata_entry *entry,
                  struct buffer *value)
{
    struct address address = address_of(store, key);
    struct metadata_record record;
    if (!look_up(address, &record, value))
        return false;
    if (metadata_eviction_use_matters(address.shard, &record))
        record_use(address);
    *entry = entry_of(&record);
    return true;
}

bool metadata_peek(struct metadata *store, struct text key, struct metadata_entry *entry,
                   struct buffer *value)
{
    struct metadata_record record;
    if (!look_up(address_of(store, key), &record, value))
        return false;
    *entry = entry_of(&record);
    return true;
}

void metadata_remove(struct metadata *store, struct text key)
{
    struct address address = address_of(store, key);
    metadata_shard_lock(address.shard);
    uint32_t cell = metadata_shard_find(address.shard, address.key);
    if (cell)
        metadata_shard_remove(address.shard, cell);
    lock_release(&address.shard->lock);
}

void metadata_usage(const struct metadata *store, enum metadata_kind kind, uint64_t *entries,
                    uint64_t *bytes)
{
    *entries = *bytes = 0;
    for (uint32_t i = 0; i < store->shards; i++) {
        for (int segment = 0; segment < METADATA_SEGMENTS; segment++) {
            const struct metadata_queue *queue =
                &shard_at(store, i)->contents.queues[segment][kind];
            *entries += queue->entries;
            *bytes += (uint64_t)queue->cells * METADATA_CELL;
        }
    }
}

static uint32_t next_expired(struct metadata_shard *shard, unsigned kinds, micros deadline)
{
    if (kinds == ALL_KINDS)
        return metadata_eviction_expired(shard, deadline);
    for (int segment = 0; segment < METADATA_SEGMENTS; segment++) {
        for (int kind = 0; kind < METADATA_KINDS; kind++) {
            uint32_t cell = shard->contents.queues[segment][kind].oldest;
            if (cell && kinds & METADATA_BIT(kind) &&
                metadata_shard_record(shard, cell)->expires <= deadline)
                return cell;
        }
    }
    return 0;
}

static size_t sweep_shard(struct metadata_shard *shard, unsigned kinds, micros deadline,
                          size_t limit)
{
    size_t removed = 0;
    metadata_shard_lock(shard);
    for (uint32_t cell; removed < limit && (cell = next_expired(shard, kinds, deadline)); removed++)
        metadata_shard_remove(shard, cell);
    lock_release(&shard->lock);
    return removed;
}

size_t metadata_sweep_kinds(struct metadata *store, unsigned kinds, micros deadline, size_t limit)
{
    /* Each shard gets an even part of what is left, so that a busy one starves no other. */
    size_t removed = 0;
    for (uint32_t left = store->shards; left > 0 && removed < limit; left--) {
        size_t part = MAX((limit - removed) / left, 1);
        removed += sweep_shard(shard_at(store, left - 1), kinds, deadline, part);
    }
    return removed;
}

size_t metadata_sweep(struct metadata *store, micros deadline, size_t limit)
{
    return metadata_sweep_kinds(store, ALL_KINDS, deadline, limit);
}

enum metadata_step metadata_walk_next(struct metadata *store, struct metadata_walk *walk,
                                      struct buffer *key, struct metadata_entry *entry)
{
    if (walk->shard >= store->shards)
        return METADATA_STEP_END;
    struct metadata_shard *shard = shard_at(store, walk->shard);
    metadata_shard_lock(shard);
    uint32_t end = shard->contents.highest_cell + 1, stop = MIN(walk->cell + WALK_STEP_CELLS, end);
    uint32_t cell = metadata_shard_scan(shard, walk->kinds, walk->cell, stop);
    if (cell) {
        const struct metadata_record *record = metadata_shard_record(shard, cell);
        *entry = entry_of(record);
        key->length = 0;
        metadata_shard_read(shard, cell, 0, record->key_length, key);
    }
    lock_release(&shard->lock);

    walk->cell = cell ? cell + 1 : stop;
    if (walk->cell == end) {
        walk->shard++;
        walk->cell = 0;
    }
    return cell ? METADATA_STEP_ENTRY : METADATA_STEP_AGAIN;
}
