#include "shm/checksum_cache.h"

#include <stdatomic.h>

#define GROUP_BYTES (CHECKSUM_CACHE_GROUP * LOGFILE_BLOCK_SIZE)
#define SLOTS_MAX (32 * GIB / GROUP_BYTES)

struct slot {
    _Atomic uint64_t name;
    char checksums[CHECKSUM_CACHE_GROUP][LOGFILE_CHECKSUM_SIZE];
};

struct checksum_cache {
    uint64_t count;
    struct slot slots[];
};

static uint64_t count_for(uint64_t bytes)
{
    return CLAMP(bytes / GROUP_BYTES, 1, SLOTS_MAX);
}

size_t checksum_cache_size(uint64_t bytes)
{
    return sizeof(struct checksum_cache) + count_for(bytes) * sizeof(struct slot);
}

void checksum_cache_init(struct checksum_cache *cache, uint64_t bytes)
{
    cache->count = count_for(bytes);
}

/* The file, and the offset in it at which the block's group starts. */
static uint64_t name_of(struct place record, uint32_t block)
{
    return (uint64_t)record.file << 32 |
           (record.offset + block / CHECKSUM_CACHE_GROUP * GROUP_BYTES);
}

/* The groups of one file are neighbours, so they do not collide with each other. */
static uint64_t slot_of(const struct checksum_cache *cache, uint64_t name)
{
    uint64_t file_start = (name >> 32) * UINT64_C(0x9e3779b97f4a7c15) >> 32;
    return (file_start + (uint32_t)name / GROUP_BYTES) % cache->count;
}

void checksum_cache_put(struct checksum_cache *cache, struct place record, uint32_t block,
                        struct text checksums)
{
    uint64_t name = name_of(record, block);
    struct slot *slot = &cache->slots[slot_of(cache, name)];
    assert(checksums.length <= sizeof slot->checksums);
    memcpy(slot->checksums, checksums.data, checksums.length);
    slot->name = name;
}

const char *checksum_cache_find(const struct checksum_cache *cache, struct place record,
                                uint32_t block)
{
    uint64_t name = name_of(record, block);
    const struct slot *slot = &cache->slots[slot_of(cache, name)];
    return slot->name == name ? slot->checksums[block % CHECKSUM_CACHE_GROUP] : NULL;
}

void checksum_cache_prefetch(const struct checksum_cache *cache, struct place record,
                             uint32_t block)
{
    const struct slot *slot = &cache->slots[slot_of(cache, name_of(record, block))];
    __builtin_prefetch(&slot->name);
    __builtin_prefetch(slot->checksums[block % CHECKSUM_CACHE_GROUP]);
}
