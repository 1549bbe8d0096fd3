#include "daemon/store/reader.h"

#include <errno.h>
#include <inttypes.h>

#include "daemon/process/process.h"
#include "daemon/store/dirs.h"
#include "daemon/store/reader_plan.h"
#include "shm/segment.h"

#define USUAL_TRAILER_SIZE (2 * KIB)
#define BACKGROUND_READ (256 * KIB)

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

static void submit_data(struct reader *reader);

static bool is_whole(const struct disk_read *read)
{
    return !read->error && read->parts[0].received == read->parts[0].length &&
           read->parts[1].received == read->parts[1].length;
}

static bool passes_check(const struct reader *reader)
{
    const struct disk_read_part *parts = reader->read->parts;
    struct logfile_record record = reader_logfile_record(reader);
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
    reader_plan_note_passed(reader);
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
    enum disk_read_way way = reader_plan_data(reader, parts);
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
    reader_plan_prefetch(reader, start); /* the plan waits for the rest of this turn's requests */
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
    *offset = reader_file_offset(reader, start);
    bool ready =
        file_ref_take(&reader->file, reader->record.place.file, ignore_opening) == FILE_REF_OPEN &&
        !file_ref_may_be_locked(&reader->file) && reader_plan_is_ready(reader, start, end, trust);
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
    start_read(reader, parts, reader_plan_trailer(reader, parts), on_trailer);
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
    struct logfile_record record = reader_logfile_record(reader);
    begin(reader, logfile_trailer_offset(&record), 0, submit_trailer, done);
}

void reader_close(struct reader *reader)
{
    assert(!reader_is_busy(reader));
    reader_release_result(reader);
    file_ref_drop(&reader->file);
    reader->record.place = (struct place){0};
}
