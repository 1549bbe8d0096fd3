#include "daemon/store/reader_plan.h"

#include "io/testing.h"
#include "shm/segment.h"

/* Checksums that lie this close behind the data come with the same read. */
#define GAP_MAX (2 * KIB)
/* A small read brings this many to the checksum cache, for no more than its own would cost. */
#define CHECKSUMS_AT_ONCE (4 * CHECKSUM_CACHE_GROUP)

static struct place place_at(const struct reader *reader, uint32_t in_record)
{
    return (struct place){reader->record.place.file, reader->record.place.offset + in_record};
}

static uint32_t piece_length(const struct reader *reader, uint32_t piece)
{
    return MIN(CHECKED_PIECE, reader->record.length - piece);
}

static bool is_resident(struct reader *reader, uint32_t offset, uint32_t length)
{
    return file_ref_is_resident(&reader->file, offset, length) && !testing_flag("load_hang");
}

static bool uses_checksum_cache(const struct reader *reader)
{
    return !reader->is_v1 && !reader->is_background && reader->record.length > READER_SMALL &&
           reader->end - reader->start <= READER_SMALL;
}

static void plan_checksums(struct reader *reader, struct disk_read_part parts[DISK_READ_PARTS])
{
    struct logfile_record record = reader_logfile_record(reader);
    uint32_t size = logfile_block_size(&record);
    uint32_t first = reader->from / size, end = howmany(reader->to, size);
    if (logfile_checksum_offset(&record, first) - (record.offset + reader->to) <= GAP_MAX) {
        parts[0].length = logfile_checksum_offset(&record, end) - parts[0].offset;
        return;
    }
    if (uses_checksum_cache(reader)) {
        if (reader->copy_state != READER_COPY_FAILED &&
            checksum_cache_get(segment.checksums, reader->record.place, first, end,
                               reader->checksums_copy)) {
            reader->copy_state = READER_COPY_USED;
            return;
        }
        first -= first % CHECKSUMS_AT_ONCE;
        end = MIN(roundup(end, CHECKSUMS_AT_ONCE), howmany(record.length, size));
    }
    parts[1] = (struct disk_read_part){.offset = logfile_checksum_offset(&record, first),
                                       .length = (end - first) * LOGFILE_CHECKSUM_SIZE};
}

/* Chooses at most `most` bytes to read, in whole units. `parts` gets them and their checksums. */
static void plan_read(struct reader *reader, uint32_t unit, uint32_t most,
                      struct disk_read_part parts[DISK_READ_PARTS])
{
    struct logfile_record record = reader_logfile_record(reader);
    uint32_t from = reader->from = (reader->start - record.start) / unit * unit;
    uint32_t to = reader->to =
        MIN(MIN(roundup(reader->end - record.start, unit), from + most), record.length);
    parts[0] = (struct disk_read_part){.offset = record.offset + from, .length = to - from};
    parts[1] = (struct disk_read_part){0};
    if (reader->copy_state == READER_COPY_USED)
        reader->copy_state = READER_COPY_NONE;
    if (reader->trust == READER_CHECK)
        plan_checksums(reader, parts);
}

static bool are_resident(struct reader *reader, const struct disk_read_part parts[DISK_READ_PARTS])
{
    return is_resident(reader, parts[0].offset, parts[0].length) &&
           (!parts[1].length || is_resident(reader, parts[1].offset, parts[1].length));
}

static void take_tokens(struct reader *reader)
{
    for (uint32_t piece = roundup(reader->from, CHECKED_PIECE);
         piece < reader->to && piece + piece_length(reader, piece) <= reader->to;
         piece += CHECKED_PIECE)
        reader->tokens[reader->token_count++] =
            checked_token(segment.checked, place_at(reader, piece), piece_length(reader, piece));
}

static bool are_checked(const struct reader *reader, uint32_t start, uint32_t end)
{
    for (uint32_t piece = (start - reader->record.start) / CHECKED_PIECE * CHECKED_PIECE;
         piece < end - reader->record.start; piece += CHECKED_PIECE)
        if (!checked_holds(segment.checked, place_at(reader, piece), piece_length(reader, piece)))
            return false;
    return true;
}

static bool may_try(const struct reader *reader)
{
    return !file_ref_always_waits(&reader->file) && !file_ref_is_cold(&reader->file);
}

static bool would_cancel_checks(const struct reader *reader, const struct disk_read_part *parts)
{
    file_handle file = reader->record.place.file;
    for (size_t i = 0; i < DISK_READ_PARTS && parts[i].length; i++)
        if (checked_is_near(segment.checked, (struct place){file, parts[i].offset},
                            parts[i].length))
            return true;
    return false;
}

/* RWF_NOWAIT saves asking the page cache, but loads the pages and cancels the checks nearby. Beside
 * a small record, those are of other objects, which should not pay for its hits. */
static bool should_try(const struct reader *reader, const struct disk_read_part *parts)
{
    return may_try(reader) &&
           (reader->record.length > CHECKED_PIECE || !would_cancel_checks(reader, parts));
}

/* The first look saves a system call, and the second is the one that counts. */
static bool needs_no_check(struct reader *reader)
{
    uint32_t start = reader->start, end = reader->end;
    return end - start > READER_SMALL && are_checked(reader, start, end) &&
           is_resident(reader, reader_file_offset(reader, start), end - start) &&
           are_checked(reader, start, end);
}

static bool should_bypass(struct reader *reader, const struct disk_read_part *data)
{
    struct place place = {reader->record.place.file, data->offset};
    return (reader->is_background || !rereads_note(segment.rereads, place, data->length)) &&
           file_ref_direct_fd(&reader->file) >= 0;
}

enum disk_read_way reader_plan_data(struct reader *reader,
                                    struct disk_read_part parts[DISK_READ_PARTS])
{
    struct logfile_record record = reader_logfile_record(reader);
    uint32_t unit = reader->trust == READER_CHECK ? logfile_block_size(&record) : 1;
    uint32_t length = reader->end - reader->start;
    uint32_t most = disk_read_has_memory(READER_MAX) ? READER_MAX : CHECKED_PIECE;
    bool checks_once = reader->once && reader->trust == READER_CHECK;
    reader->token_count = 0;
    if (checks_once && needs_no_check(reader)) {
        reader->trust = READER_FROM_MEMORY;
        plan_read(reader, 1, most, parts);
        return DISK_READ_RESIDENT;
    }
    if (checks_once && length > READER_SMALL) {
        plan_read(reader, CHECKED_PIECE, most, parts);
        take_tokens(reader);
        if (are_resident(reader, parts))
            return DISK_READ_RESIDENT;
        reader->token_count = 0;
    }
    plan_read(reader, unit, most, parts);
    if (length <= READER_SMALL && reader->trust != READER_FROM_MEMORY && should_try(reader, parts))
        return DISK_READ_TRY;
    bool has_data = is_resident(reader, parts[0].offset, parts[0].length);
    if (has_data && (!parts[1].length || is_resident(reader, parts[1].offset, parts[1].length)))
        return DISK_READ_RESIDENT;
    bool is_large =
        length > READER_SMALL && disk_read_has_thread(place_dir(reader->record.place.file));
    if (!is_large)
        plan_read(reader, unit, CHECKED_PIECE, parts);
    if (!has_data && reader->trust != READER_FROM_MEMORY && should_bypass(reader, parts))
        return DISK_READ_DIRECT;
    return is_large ? DISK_READ_THREAD : DISK_READ_DEVICE;
}

void reader_plan_prefetch(const struct reader *reader, uint32_t start)
{
    checked_prefetch(segment.checked,
                     (struct place){reader->record.place.file, reader_file_offset(reader, start)});
    if (reader->record.length > READER_SMALL)
        checksum_cache_prefetch(segment.checksums, reader->record.place,
                                (start - reader->record.start) / LOGFILE_BLOCK_SIZE);
}

void reader_plan_note_passed(const struct reader *reader)
{
    const struct disk_read_part *checksums = &reader->read->parts[1];
    uint32_t block = reader->from / LOGFILE_BLOCK_SIZE;
    if (checksums->length && uses_checksum_cache(reader))
        checksum_cache_put(segment.checksums, reader->record.place,
                           block - block % CHECKSUMS_AT_ONCE,
                           (struct text){checksums->data, checksums->length});
    for (size_t i = 0; i < reader->token_count; i++)
        checked_add(segment.checked, reader->tokens[i]);
}

enum disk_read_way reader_plan_trailer(struct reader *reader,
                                       const struct disk_read_part parts[DISK_READ_PARTS])
{
    if (may_try(reader) && !would_cancel_checks(reader, parts))
        return DISK_READ_TRY;
    return are_resident(reader, parts) ? DISK_READ_RESIDENT : DISK_READ_DEVICE;
}

bool reader_plan_is_ready(struct reader *reader, uint32_t start, uint32_t end,
                          enum reader_trust trust)
{
    return is_resident(reader, reader_file_offset(reader, start), end - start) &&
           (trust != READER_CHECK || are_checked(reader, start, end));
}
