#include "shm/checksum_cache.h"

#include <stdatomic.h>

#define GROUP_BYTES (CHECKSUM_CACHE_GROUP * LOGFILE_BLOCK_SIZE)
#define SLOTS_MAX (32 * GIB / GROUP_BYTES)

struct slot {
    _Atomic uint64_t name;
    char checksums[CHECKSUM_CACHE_GROUP][LOGFILE_CHECKSUM_SIZE];
};

struct checksum_cache {
    uint32_t count;
    struct slot slots[];
};

static uint32_t count_for(uint64_t bytes)
{
    return (uint32_t)CLAMP(bytes / GROUP_BYTES, 1, SLOTS_MAX);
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

/* The groups of one file are neighbours, so whole ones do not collide with each other. */
static uint64_t slot_of(const struct checksum_cache *cache, uint64_t name)
{
    uint64_t file_start = (name >> 32) * UINT64_C(0x9e3779b97f4a7c15) >> 32;
    return (uint32_t)(file_start + (uint32_t)name / GROUP_BYTES) % cache->count;
}

void checksum_cache_put(struct checksum_cache *cache, struct place record, uint32_t first,
                        struct text checksums)
{
    assert(first % CHECKSUM_CACHE_GROUP == 0);
    for (uint32_t block = first; checksums.length; block += CHECKSUM_CACHE_GROUP) {
        uint64_t name = name_of(record, block);
        struct slot *slot = &cache->slots[slot_of(cache, name)];
        struct text group = text_first(checksums, sizeof slot->checksums);
        memcpy(slot->checksums, group.data, group.length);
        slot->name = name;
        checksums = text_after(checksums, group.length);
    }
}

bool checksum_cache_get(const struct checksum_cache *cache, struct place record, uint32_t first,
                        uint32_t end, char *out)
{
    for (uint32_t block = first; block < end; block++, out += LOGFILE_CHECKSUM_SIZE) {
        uint64_t name = name_of(record, block);
        const struct slot *slot = &cache->slots[slot_of(cache, name)];
        if (slot->name != name)
            return false;
        memcpy(out, slot->checksums[block % CHECKSUM_CACHE_GROUP], LOGFILE_CHECKSUM_SIZE);
    }
    return true;
}

void checksum_cache_prefetch(const struct checksum_cache *cache, struct place record,
                             uint32_t block)
{
    const struct slot *slot = &cache->slots[slot_of(cache, name_of(record, block))];
    __builtin_prefetch(&slot->name);
    __builtin_prefetch(slot->checksums[block % CHECKSUM_CACHE_GROUP]);
}
