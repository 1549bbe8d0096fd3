#include "daemon/meta/entry.h"

#include "shm/segment.h"

bool entry_put(struct text key, struct metadata_entry *entry, struct text value)
{
    return metadata_put(segment.metadata, key, entry, value);
}

bool entry_refresh(struct text key, struct metadata_entry *entry, struct text value)
{
    return metadata_refresh(segment.metadata, key, entry, value);
}

bool entry_swap(struct text key, uint64_t serial, struct metadata_entry *entry, struct text value)
{
    return metadata_swap(segment.metadata, key, serial, entry, value);
}

bool entry_get(struct text key, struct metadata_entry *entry, struct buffer *value)
{
    return metadata_get(segment.metadata, key, entry, value);
}

bool entry_peek(struct text key, struct metadata_entry *entry, struct buffer *value)
{
    return metadata_peek(segment.metadata, key, entry, value);
}

void entry_prefetch(struct text key)
{
    metadata_prefetch(segment.metadata, key);
}

void entry_remove(struct text key)
{
    metadata_remove(segment.metadata, key);
}

size_t entry_value_max(void)
{
    return metadata_value_max(segment.metadata);
}

size_t entry_sweep(micros deadline, size_t limit)
{
    return metadata_sweep(segment.metadata, deadline, limit);
}

size_t entry_sweep_kinds(unsigned kinds, micros deadline, size_t limit)
{
    return metadata_sweep_kinds(segment.metadata, kinds, deadline, limit);
}

enum metadata_step entry_walk_next(struct metadata_walk *walk, struct buffer *key,
                                   struct metadata_entry *entry)
{
    return metadata_walk_next(segment.metadata, walk, key, entry);
}
