/* The daemon's one metadata store. Each function is that of shm/metadata.h with the same ending. */
#pragma once

#include "shm/metadata.h"

bool entry_put(struct text key, struct metadata_entry *entry, struct text value);
bool entry_refresh(struct text key, struct metadata_entry *entry, struct text value);
bool entry_swap(struct text key, uint64_t serial, struct metadata_entry *entry, struct text value);
bool entry_get(struct text key, struct metadata_entry *entry, struct buffer *value);
bool entry_peek(struct text key, struct metadata_entry *entry, struct buffer *value);
void entry_prefetch(struct text key);
void entry_remove(struct text key);
size_t entry_value_max(void);
size_t entry_sweep(micros deadline, size_t limit);
size_t entry_sweep_kinds(unsigned kinds, micros deadline, size_t limit);
enum metadata_step entry_walk_next(struct metadata_walk *walk, struct buffer *key,
                                   struct metadata_entry *entry);
