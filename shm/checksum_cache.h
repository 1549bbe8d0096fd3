/* Copies of the checksums of large records. In the file they lie behind the data, so without a copy
 * a small range takes two reads.
 *
 * The table is lossy, and has neither locks nor invalidation: a copy that is torn, outdated or
 * another record's matches no data, and then the reader goes to the file. */
#pragma once

#include "io/logfile.h"
#include "shm/place.h"

/* A record's blocks are in groups of this many, counted from its start. */
#define CHECKSUM_CACHE_GROUP 64U

struct checksum_cache;

/* Room for the checksums of `bytes` of data, up to a limit. */
size_t checksum_cache_size(uint64_t bytes);
void checksum_cache_init(struct checksum_cache *cache, uint64_t bytes);

/* `checksums` are those of the group that holds `block`. A record's last group may be short. */
void checksum_cache_put(struct checksum_cache *cache, struct place record, uint32_t block,
                        struct text checksums);

/* The checksums from `block` to the end of its group, or NULL. They may change at any time. */
const char *checksum_cache_find(const struct checksum_cache *cache, struct place record,
                                uint32_t block);

/* Makes that cheaper, if there is other work to do first. */
void checksum_cache_prefetch(const struct checksum_cache *cache, struct place record,
                             uint32_t block);
