/* The order in which a metadata shard gives up its entries: a heap by expiry, and a segmented LRU
 * for each kind. Only shm/metadata*.c include this. The caller holds the shard's lock. */
#pragma once

#include "shm/metadata_shard.h"

void metadata_eviction_add(struct metadata_shard *shard, uint32_t cell);
void metadata_eviction_remove(struct metadata_shard *shard, uint32_t cell);

/* Whether one more use of this copy of a record is worth taking the lock for. Needs no lock. */
bool metadata_eviction_use_matters(const struct metadata_shard *shard,
                                   const struct metadata_record *record);
void metadata_eviction_use(struct metadata_shard *shard, uint32_t cell);

/* The entry that expires first, if that is not after `deadline`, or 0. */
uint32_t metadata_eviction_expired(struct metadata_shard *shard, micros deadline);

/* The next entry to go so that one of `cells` cells fits, or 0 once it does. */
uint32_t metadata_eviction_victim(struct metadata_shard *shard, uint32_t cells);
