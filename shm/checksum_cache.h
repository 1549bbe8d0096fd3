/* Copies of the checksums of large records. In the file they lie behind the data, so without a copy
 * a small range takes two reads.
 *
 * The table is lossy, and has neither locks nor invalidation: a copy that is torn, outdated or
 * another record's matches no data, and then the reader goes to the file. */
#pragma once

#include "io/logfile.h"
#include "shm/place.h"

/* A record's blocks are kept in groups of this many, counted from its start. */
#define CHECKSUM_CACHE_GROUP 16U

struct checksum_cache;

/* Room for the checksums of `bytes` of data, up to a limit. */
size_t checksum_cache_size(uint64_t bytes);
void checksum_cache_init(struct checksum_cache *cache, uint64_t bytes);

/* `checksums` start at block `first`. They are whole groups, or end with the record. */
void checksum_cache_put(struct checksum_cache *cache, struct place record, uint32_t first,
                        struct text checksums);

/* Copies those of the blocks from `first` to before `end`. False if one is missing. */
bool checksum_cache_get(const struct checksum_cache *cache, struct place record, uint32_t first,
                        uint32_t end, char *out);

/* Speeds up a checksum_cache_get() that follows after other work. */
void checksum_cache_prefetch(const struct checksum_cache *cache, struct place record,
                             uint32_t block);
