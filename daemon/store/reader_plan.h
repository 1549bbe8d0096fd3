/* Chooses what a reader reads and by which way, from what the page cache holds and what has been
 * checked before. Only reader.c includes this. The reader's file is open, except to prefetch. */
#pragma once

#include "daemon/store/reader.h"

static inline struct logfile_record reader_logfile_record(const struct reader *reader)
{
    const struct index_value *record = &reader->record;
    return (struct logfile_record){.key = reader->chunk,
                                   .offset = record->place.offset,
                                   .start = record->start,
                                   .length = record->length,
                                   .is_v1 = reader->is_v1};
}

static inline uint32_t reader_file_offset(const struct reader *reader, uint32_t position)
{
    return reader->record.place.offset + (position - reader->record.start);
}

/* Speeds up a reader_plan_data() from `start` that follows after other work. */
void reader_plan_prefetch(const struct reader *reader, uint32_t start);

/* Fills in `parts`, `from` and `to`. Bytes that need no new check become READER_FROM_MEMORY. */
enum disk_read_way reader_plan_data(struct reader *reader,
                                    struct disk_read_part parts[DISK_READ_PARTS]);

/* The bytes of that plan have passed their checks, which later plans can use. */
void reader_plan_note_passed(const struct reader *reader);

enum disk_read_way reader_plan_trailer(struct reader *reader,
                                       const struct disk_read_part parts[DISK_READ_PARTS]);

/* Whether the bytes are in the page cache and, with READER_CHECK, have passed since they came. */
bool reader_plan_is_ready(struct reader *reader, uint32_t start, uint32_t end,
                          enum reader_trust trust);
