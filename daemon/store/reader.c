#include "daemon/store/reader.h"

#include <errno.h>
#include <inttypes.h>

#include "daemon/process/process.h"
#include "daemon/store/dirs.h"
#include "io/testing.h"
#include "shm/segment.h"

#define USUAL_TRAILER_SIZE (2 * KIB)
#define BACKGROUND_READ (256 * KIB)
/* Checksums that lie this close behind the data come with the same read. */
#define GAP_MAX (2 * KIB)
/* A small read brings this many to the checksum cache, for no more than its own would cost. */
#define CHECKSUMS_AT_ONCE (4 * CHECKSUM_CACHE_GROUP)

static void submit_data(struct reader *reader);

static struct logfile_record logfile_record_of(const struct reader *reader)
{
    const struct index_value *record = &reader->record;
    return (struct logfile_record){.key = reader->chunk,
                                   .offset = record->place.offset,
                                   .start = record->start,
                                   .length = record->length,
                                   .is_v1 = reader->is_v1};
}

static uint32_t file_offset(const struct reader *reader, uint32_t position)
{
    return reader->record.place.offset + (position - reader->record.start);
}

/* Takes the record out of the index, so that it is fetched again. */
static void discard(struct reader *reader)
{
    struct place place = reader->record.place;
    const struct catalog_file *file = catalog_find(segment_catalog(place.file), place.file);
    if (reader->error == ENOENT && segment_catalog(place.file)->handed_over)
        file = NULL;
    reader->failure = file ? READER_DAMAGED : READER_EVICTED;
    if (reader->error == EIO)
        dirs_take_offline(place_dir(place.file), "read", EIO);
    checked_forget(segment.checked, place, reader->record.length);
    if (!index_remove(segment.index, reader->chunk, place) || !file) {
        dirs_seal_damaged(place.file, NULL);
        return;
    }
    struct buffer what = {0};
    buffer_printf(&what, ": dropped the record at offset %" PRIu32 ": %s", place.offset,
                  reader->error ? strerror(reader->error)
                                : "it is cut short or fails its checksum");
    counters_add(COUNTER_DAMAGED, 1);
    segment.counters->shards[place_dir(place.file)].values[SHARD_DAMAGED]++;
    dirs_seal_damaged(place.file, buffer_string(&what));
    buffer_free(&what);
}

/* A hint at metadata may be out of date, so failing to read that blames no record. */
static void finish(struct reader *reader, struct text result)
{
    reader_callback *done = reader->done;
    reader->done = NULL;
    reader->result = result;
    if (!result.data && (file_ref_is_passing(reader->error) || reader->error == ETIMEDOUT))
        reader->failure = READER_NO_RESOURCES;
    if (!result.data && !reader->failure && reader->record.length)
        discard(reader);
    else if (!result.data && !reader->failure)
        reader->failure = READER_EVICTED;
    if (!result.data) {
        reader_release_result(reader);
        file_ref_drop(&reader->file);
    }
    done(reader);
}

static void on_failed(struct task *task)
{
    finish(CONTAINER_OF(task, struct reader, task), TEXT_NONE);
}

static void on_open_late(struct timer *timer)
{
    struct reader *reader = CONTAINER_OF(timer, struct reader, open_deadline);
    counters_add(COUNTER_READ_TIMEOUTS, 1);
    dirs_take_offline(place_dir(reader->record.place.file), "open", ETIMEDOUT);
    reader->error = ETIMEDOUT;
    finish(reader, TEXT_NONE);
}

static void on_open(struct task *task)
{
    struct reader *reader = CONTAINER_OF(task, struct reader, task);
    reader->submit(reader);
}

static void open_and_submit(struct file_ref *file)
{
    struct reader *reader = CONTAINER_OF(file, struct reader, file);
    enum file_ref_state state = file_ref_take(file, reader->record.place.file, open_and_submit);
    timer_stop(&reader->open_deadline);
    if (state == FILE_REF_OPEN) {
        reader->is_v1 = file_ref_is_v1(file);
        ring_defer(&reader->task, on_open);
    } else if (state == FILE_REF_OPENING) {
        timer_start(&reader->open_deadline, process.settings->cache.read_timeout, on_open_late);
    } else {
        reader->error = file->error;
        reader->failure = state == FILE_REF_NO_RESOURCES ? READER_NO_RESOURCES : READER_OK;
        ring_defer(&reader->task, on_failed);
    }
}

static void begin(struct reader *reader, uint32_t start, uint32_t end,
                  void (*submit)(struct reader *reader), reader_callback *done)
{
    assert(!reader_is_busy(reader));
    reader_release_result(reader);
    reader->start = start;
    reader->end = end;
    reader->failure = READER_OK;
    reader->error = 0;
    reader->copy_state = READER_COPY_NONE;
    reader->submit = submit;
    reader->done = done;
    open_and_submit(&reader->file);
}

static void start_read(struct reader *reader, const struct disk_read_part parts[DISK_READ_PARTS],
                       enum disk_read_way way, void (*done)(void *owner))
{
    reader->read =
        disk_read_start(&reader->file, reader->record.place.file, parts, way, done, reader);
    if (disk_read_ended_at_once(reader->read))
        done(reader);
}

void reader_seek(struct reader *reader, struct digest chunk, const struct index_value *record)
{
    if (!place_equal(reader->record.place, record->place))
        reader->verified = 0;
    reader->chunk = chunk;
    reader->record = *record;
}

/* Data */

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
    struct logfile_record record = logfile_record_of(reader);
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
    struct logfile_record record = logfile_record_of(reader);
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

/* RWF_NOWAIT saves asking the page cache, but loads the pages and cancels the checks nearby. Beside
 * a small record, those are of other objects, which should not pay for its hits. */
static bool should_try(const struct reader *reader, const struct disk_read_part *parts)
{
    file_handle file = reader->record.place.file;
    bool is_part_of_large = reader->record.length > CHECKED_PIECE && reader->submit == submit_data;
    for (size_t i = 0; i < DISK_READ_PARTS && parts[i].length && !is_part_of_large; i++)
        if (checked_is_near(segment.checked, (struct place){file, parts[i].offset},
                            parts[i].length))
            return false;
    return !file_ref_always_waits(&reader->file) && !file_ref_is_cold(&reader->file);
}

/* The first look saves a system call, and the second is the one that counts. */
static bool needs_no_check(struct reader *reader)
{
    uint32_t start = reader->start, end = reader->end;
    return end - start > READER_SMALL && are_checked(reader, start, end) &&
           is_resident(reader, file_offset(reader, start), end - start) &&
           are_checked(reader, start, end);
}

static bool should_bypass(struct reader *reader, const struct disk_read_part *data)
{
    struct place place = {reader->record.place.file, data->offset};
    return (reader->is_background || !rereads_note(segment.rereads, place, data->length)) &&
           file_ref_direct_fd(&reader->file) >= 0;
}

static enum disk_read_way choose_way(struct reader *reader,
                                     struct disk_read_part parts[DISK_READ_PARTS])
{
    struct logfile_record record = logfile_record_of(reader);
    uint32_t unit = reader->trust == READER_CHECK ? logfile_block_size(&record) : 1;
    uint32_t length = reader->end - reader->start;
    uint32_t most = disk_read_has_memory(READER_MAX) ? READER_MAX : CHECKED_PIECE;
    bool checks_once = reader->once && reader->trust == READER_CHECK;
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

static bool is_whole(const struct disk_read *read)
{
    return !read->error && read->parts[0].received == read->parts[0].length &&
           read->parts[1].received == read->parts[1].length;
}

static bool passes_check(const struct reader *reader)
{
    const struct disk_read_part *parts = reader->read->parts;
    struct logfile_record record = logfile_record_of(reader);
    uint32_t first = reader->from / logfile_block_size(&record);
    const struct disk_read_part *holder = parts[1].length ? &parts[1] : &parts[0];
    const char *checksums =
        reader->copy_state == READER_COPY_USED
            ? reader->checksums_copy
            : holder->data + (logfile_checksum_offset(&record, first) - holder->offset);
    counters_add(COUNTER_BYTES_CHECKED, reader->to - reader->from);
    return logfile_blocks_are_valid(
        &record, first, (struct text){parts[0].data, reader->to - reader->from}, checksums);
}

static void note_passed(struct reader *reader)
{
    if (reader->is_v1)
        file_ref_note_v1(&reader->file);
    const struct disk_read_part *checksums = &reader->read->parts[1];
    uint32_t block = reader->from / LOGFILE_BLOCK_SIZE;
    if (checksums->length && uses_checksum_cache(reader))
        checksum_cache_put(segment.checksums, reader->record.place,
                           block - block % CHECKSUMS_AT_ONCE,
                           (struct text){checksums->data, checksums->length});
    for (size_t i = 0; i < reader->token_count; i++)
        checked_add(segment.checked, reader->tokens[i]);
    if (reader->from <= reader->verified)
        reader->verified = reader->to;
    if (reader->record.state.unverified && reader->verified == reader->record.length)
        index_set_flag(segment.index, reader->chunk, reader->record.place, INDEX_UNVERIFIED, false);
}

/* Bytes that fail are tried again with the file's own checksums, and then as version 1: the index
 * has no room for a record's version. */
static void on_data(void *owner)
{
    struct reader *reader = owner;
    bool checks = reader->trust == READER_CHECK;
    reader->error = reader->read->error;
    if (is_whole(reader->read) && (!checks || passes_check(reader))) {
        if (checks)
            note_passed(reader);
        struct text bytes = {reader->read->parts[0].data, reader->to - reader->from};
        finish(reader,
               text_first(text_after(bytes, reader->start - reader->record.start - reader->from),
                          reader->end - reader->start));
    } else if (checks && !reader->error && !reader->is_v1) {
        if (reader->copy_state == READER_COPY_USED)
            reader->copy_state = READER_COPY_FAILED;
        else
            reader->is_v1 = true;
        reader_release_result(reader);
        submit_data(reader);
    } else {
        finish(reader, TEXT_NONE);
    }
}

static void submit_data(struct reader *reader)
{
    struct disk_read_part parts[DISK_READ_PARTS];
    reader->token_count = 0;
    enum disk_read_way way = choose_way(reader, parts);
    if (reader->trust == READER_FROM_MEMORY && way != DISK_READ_RESIDENT) {
        reader->failure = READER_NOT_RESIDENT;
        finish(reader, TEXT_NONE);
    } else {
        start_read(reader, parts, way, on_data);
    }
}

static void begin_data(struct reader *reader, uint32_t start, uint32_t end, uint32_t most,
                       reader_callback *done)
{
    assert(reader->record.start <= start && start < end && end <= index_end(&reader->record));
    /* These arrive while the rest of this turn's requests are parsed. */
    checked_prefetch(segment.checked,
                     (struct place){reader->record.place.file, file_offset(reader, start)});
    if (reader->record.length > READER_SMALL)
        checksum_cache_prefetch(segment.checksums, reader->record.place,
                                (start - reader->record.start) / LOGFILE_BLOCK_SIZE);
    begin(reader, start, MIN(end, start + most), submit_data, done);
}

void reader_read(struct reader *reader, uint32_t start, uint32_t end, enum reader_trust trust,
                 bool once, reader_callback *done)
{
    reader->trust = trust;
    reader->once = once;
    reader->is_background = false;
    begin_data(reader, start, end, READER_MAX, done);
}

void reader_read_checked(struct reader *reader, uint32_t start, uint32_t end, reader_callback *done)
{
    reader->trust = READER_CHECK;
    reader->once = false;
    reader->is_background = true;
    begin_data(reader, start, end, BACKGROUND_READ, done);
}

void reader_release_result(struct reader *reader)
{
    if (reader->read)
        disk_read_free(reader->read);
    reader->read = NULL;
}

static void ignore_opening(struct file_ref *file)
{
    (void)file;
}

int reader_resident_file(struct reader *reader, uint32_t start, uint32_t end,
                         enum reader_trust trust, uint32_t *offset)
{
    *offset = file_offset(reader, start);
    bool ready =
        file_ref_take(&reader->file, reader->record.place.file, ignore_opening) == FILE_REF_OPEN &&
        !file_ref_may_be_locked(&reader->file) && is_resident(reader, *offset, end - start) &&
        (trust != READER_CHECK || are_checked(reader, start, end));
    return ready ? file_ref_fd(&reader->file) : -1;
}

void reader_report_damage(struct reader *reader)
{
    reader->error = 0;
    discard(reader);
    file_ref_drop(&reader->file);
}

/* Metadata. `start` is the trailer's offset in the file. */

static void on_trailer(void *owner);

static void read_trailer(struct reader *reader, size_t size)
{
    struct disk_read_part parts[DISK_READ_PARTS] = {
        {.offset = reader->start, .length = (uint32_t)size}};
    reader_release_result(reader);
    enum disk_read_way way = should_try(reader, parts)     ? DISK_READ_TRY
                             : are_resident(reader, parts) ? DISK_READ_RESIDENT
                                                           : DISK_READ_DEVICE;
    start_read(reader, parts, way, on_trailer);
}

static void on_trailer(void *owner)
{
    struct reader *reader = owner;
    const struct disk_read_part *part = reader->read->parts;
    reader->error = reader->read->error;
    struct text bytes = {part->data, reader->error ? 0 : part->received}, meta;
    size_t size = logfile_read_trailer(bytes, file_ref_id(&reader->file), &meta);
    if (size > part->length)
        read_trailer(reader, size);
    else
        finish(reader, size > 0 && size <= bytes.length ? meta : TEXT_NONE);
}

static void submit_trailer(struct reader *reader)
{
    read_trailer(reader, USUAL_TRAILER_SIZE);
}

void reader_read_meta(struct reader *reader, uint64_t name, reader_callback *done)
{
    struct place trailer;
    reader->record = (struct index_value){0};
    if (!hints_find_meta(segment.hints, name, &trailer)) {
        reader->done = done;
        ring_defer(&reader->task, on_failed);
        return;
    }
    /* A hint names only a slot: try whichever file is there now. */
    reader->record.place.file =
        segment_catalog(trailer.file)->files[place_slot(trailer.file)].handle;
    begin(reader, trailer.offset, 0, submit_trailer, done);
}

void reader_read_record_meta(struct reader *reader, reader_callback *done)
{
    struct logfile_record record = logfile_record_of(reader);
    begin(reader, logfile_trailer_offset(&record), 0, submit_trailer, done);
}

void reader_close(struct reader *reader)
{
    assert(!reader_is_busy(reader));
    reader_release_result(reader);
    file_ref_drop(&reader->file);
    reader->record.place = (struct place){0};
}
