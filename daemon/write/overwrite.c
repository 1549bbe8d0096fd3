#include "daemon/write/overwrite.h"

#include <stdlib.h>

#include "daemon/meta/disk_meta.h"
#include "daemon/meta/generation.h"
#include "daemon/meta/meta_cache.h"
#include "daemon/meta/write_note.h"
#include "daemon/origin/failure.h"
#include "daemon/process/process.h"
#include "daemon/read/get.h"
#include "daemon/store/lifecycle.h"
#include "daemon/store/store.h"
#include "http/date.h"
#include "http/s3/multipart.h"
#include "http/s3/xml.h"
#include "io/timer.h"

#define RESULT_MAX (16 * KIB)
#define HEAD_PATIENCE SECOND
#define RECOVERY_PAUSE (5 * MILLISECOND)

/* A key's current version may be cached under these names: with versionId=null or without, and
 * for a requester who pays or not. */
#define NAME_COUNT 4

struct overwrite {
    struct object object;
    uint64_t size;
    bool was_sent;
    micros note_deadline;
    void (*done)(void *owner);
    void *owner;

    /* What the origin has said of the write. */
    enum write_outcome outcome;
    struct digest etag;
    struct buffer result;

    unsigned names_read;
    struct object name;
    struct buffer meta;
    struct disk_meta disk;
    /* For each name, from memory and from disk: the metadata that the write could mimic. */
    struct buffer suspects[2 * NAME_COUNT];
    size_t suspect_count;
    bool requester_pays, mimics;
    bool disk_is_unread; /* recovery may yet find more suspects */

    struct call *head;
    struct timer timer;
    struct purge_files_request saving;
};

static void look_on_disk(struct timer *timer);

bool overwrite_applies_to(enum operation_id operation)
{
    return operation == S3_PUT_OBJECT || operation == S3_COPY_OBJECT ||
           operation == S3_COMPLETE_MULTIPART_UPLOAD || operation == S3_POST_OBJECT ||
           operation == S3_UNKNOWN;
}

struct overwrite *overwrite_new(const struct origin_settings *origin, struct text bucket,
                                struct text key, uint64_t size)
{
    struct overwrite *overwrite = base_zeroed(sizeof *overwrite);
    object_set(&overwrite->object, origin, bucket, key, TEXT(""));
    overwrite->size = size;
    return overwrite;
}

void overwrite_free(struct overwrite *overwrite)
{
    if (!overwrite)
        return;
    if (overwrite->was_sent && !overwrite->done)
        write_note_end(&overwrite->object, overwrite->note_deadline, WRITE_OUTCOME_REFUSED,
                       overwrite->etag);
    for (size_t i = 0; i < overwrite->suspect_count; i++)
        buffer_free(&overwrite->suspects[i]);
    object_free(&overwrite->object);
    object_free(&overwrite->name);
    buffer_free(&overwrite->result);
    buffer_free(&overwrite->meta);
    free(overwrite);
}

void overwrite_sending(struct overwrite *overwrite)
{
    if (!overwrite->was_sent)
        overwrite->note_deadline = write_note_begin(&overwrite->object, overwrite->size);
    overwrite->was_sent = true;
}

void overwrite_note_reply(struct overwrite *overwrite, const struct headers *headers)
{
    overwrite->etag = multipart_etag(headers_find(headers, TEXT("etag")));
}

/* While it works, the origin sends white space, which may not precede an XML declaration. */
void overwrite_note_data(struct overwrite *overwrite, struct text data)
{
    while (overwrite->result.length == 0 && data.length && data.data[0] != '<')
        data = text_after(data, 1);
    buffer_append_text(&overwrite->result, text_first(data, RESULT_MAX - overwrite->result.length));
}

static void end(struct overwrite *overwrite)
{
    void (*done)(void *owner) = overwrite->done;
    void *owner = overwrite->owner;
    overwrite_free(overwrite);
    done(owner);
}

/* A failure has been logged and is retried. The write itself has succeeded. */
static void on_saved(struct purge_files_request *request, int error)
{
    (void)error;
    end(CONTAINER_OF(request, struct overwrite, saving));
}

static void purge(struct overwrite *overwrite)
{
    const struct object *object = &overwrite->object;
    counters_add(COUNTER_OVERWRITES_PURGED, 1);
    log_info("purging %.*s/%.*s, as a write may have left its ETag and Last-Modified the same; if "
             "that is frequent, turn on versioning for the bucket",
             TEXT_FORMAT(object->bucket), TEXT_FORMAT(object->key));
    generation_purge(&(struct purge){purges_bucket(object->bucket_url), object->key, false, 0}, 1);
    overwrite->saving.done = on_saved;
    purge_files_save(&overwrite->saving);
}

/* Asking the origin */

/* Records of an earlier run have times from before this one began. The age is taken by the origin's
 * clock, and both of its times are rounded down. */
static bool may_predate_start(const struct headers *headers)
{
    time_t modified, now;
    if (!date_parse_http(headers_find(headers, TEXT("last-modified")), &modified))
        return false;
    if (!date_parse_http(headers_find(headers, TEXT("date")), &now))
        now = clock_wall();
    return now - modified + 1 >= process_uptime() / SECOND;
}

static void on_head_reply(void *owner, const struct transfer_reply *reply)
{
    struct overwrite *overwrite = owner;
    overwrite->mimics = overwrite->disk_is_unread && may_predate_start(&reply->headers);
    for (size_t i = 0; i < overwrite->suspect_count; i++)
        overwrite->mimics |=
            object_meta_matches(object_meta_in(&overwrite->suspects[i]), &reply->headers);
}

static void on_head_done(void *owner, struct text failure)
{
    struct overwrite *overwrite = owner;
    timer_stop(&overwrite->timer);
    if (failure.length || overwrite->mimics)
        purge(overwrite);
    else
        end(overwrite);
}

static void on_head_late(struct timer *timer)
{
    struct overwrite *overwrite = CONTAINER_OF(timer, struct overwrite, timer);
    call_cancel(overwrite->head);
    purge(overwrite);
}

static void send_head(struct overwrite *overwrite)
{
    static const struct call_events events = {.reply = on_head_reply, .done = on_head_done};
    struct buffer lines = {0};
    if (overwrite->requester_pays)
        object_set_requester_pays(&overwrite->object);
    get_write_headers(&lines, &overwrite->object, (struct range){RANGE_NONE});
    struct get_request get = {.object = &overwrite->object, .lines = buffer_text(&lines)};
    overwrite->head = get_start(&get, &events, overwrite).origin;
    timer_start(&overwrite->timer, HEAD_PATIENCE, on_head_late);
    buffer_free(&lines);
}

/* Finding what is cached */

static const struct object *choose_name(struct overwrite *overwrite, unsigned number)
{
    const struct object *object = &overwrite->object;
    object_set(&overwrite->name, object->origin, object->bucket, object->key,
               number & 1 ? TEXT("null") : TEXT(""));
    if (number & 2)
        object_set_requester_pays(&overwrite->name);
    return &overwrite->name;
}

/* Metadata without a time is never confirmed after a write, so it needs no purge. */
static void consider_meta(struct overwrite *overwrite)
{
    const struct object_meta *meta = object_meta_in(&overwrite->meta);
    if (meta->modified < 0 || meta->size == 0 ||
        !write_could_mimic(meta, overwrite->outcome, overwrite->etag) ||
        object_is_purged_since(&overwrite->name, meta->stamp))
        return;
    if (overwrite->size != WRITE_NOTE_SIZE_UNKNOWN && overwrite->size != meta->size)
        return;
    overwrite->requester_pays |= overwrite->name.requester_pays;
    overwrite->suspects[overwrite->suspect_count++] = overwrite->meta;
    overwrite->meta = (struct buffer){0};
}

static void look_in_memory(struct overwrite *overwrite)
{
    for (unsigned number = 0; number < NAME_COUNT; number++) {
        micros fetched;
        enum meta_cache_state state =
            meta_cache_find(choose_name(overwrite, number), false, &overwrite->meta, &fetched);
        if (state != META_UNKNOWN && state != META_MISSING)
            consider_meta(overwrite);
    }
}

static void on_disk_meta(struct disk_meta *disk, bool found)
{
    struct overwrite *overwrite = CONTAINER_OF(disk, struct overwrite, disk);
    if (found)
        consider_meta(overwrite);
    look_on_disk(&overwrite->timer);
}

/* The disk may hold an older version than memory knows of, as after a DELETE. */
static void look_on_disk(struct timer *timer)
{
    struct overwrite *overwrite = CONTAINER_OF(timer, struct overwrite, timer);
    if (store_is_recovering()) {
        timer_start(timer, RECOVERY_PAUSE, look_on_disk);
        return;
    }
    overwrite->disk_is_unread |= store_has_unread_files();
    while (overwrite->names_read < NAME_COUNT) {
        const struct object *name = choose_name(overwrite, overwrite->names_read++);
        if (disk_meta_is_hinted(name)) {
            disk_meta_read(&overwrite->disk, name, &overwrite->meta, on_disk_meta);
            return;
        }
    }
    if (overwrite->suspect_count == 0 && !overwrite->disk_is_unread)
        end(overwrite);
    else if (overwrite->outcome == WRITE_OUTCOME_LOST)
        purge(overwrite); /* the origin may yet make the change, whatever a HEAD shows now */
    else
        send_head(overwrite);
}

static bool read_result(void *context, struct text path, struct text content)
{
    struct overwrite *overwrite = context;
    if (text_equal(path, TEXT("Error/Code")))
        overwrite->outcome = WRITE_OUTCOME_LOST;
    else if (text_ends_with(path, TEXT("/ETag")))
        overwrite->etag = multipart_etag(content);
    return true;
}

static enum write_outcome outcome_of(struct text failure)
{
    unsigned status = failure_status(failure);
    if (failure.length == 0 || status == 303) /* a form's success_action_redirect */
        return WRITE_OUTCOME_DONE;
    bool unknown = status == 408 || (status >= 500 && status != 501 && status != 503);
    return unknown ? WRITE_OUTCOME_LOST : WRITE_OUTCOME_REFUSED;
}

void overwrite_finish(struct overwrite *overwrite, struct text failure, void (*done)(void *owner),
                      void *owner)
{
    overwrite->done = done;
    overwrite->owner = owner;
    if (!overwrite->was_sent) {
        end(overwrite);
        return;
    }
    overwrite->outcome = outcome_of(failure);
    if (overwrite->result.length)
        xml_walk(buffer_text(&overwrite->result), read_result, overwrite);
    /* Once the note has ended, a read may replace what is in memory. */
    look_in_memory(overwrite);
    write_note_end(&overwrite->object, overwrite->note_deadline, overwrite->outcome,
                   overwrite->etag);
    if (overwrite->outcome == WRITE_OUTCOME_REFUSED)
        end(overwrite);
    else
        look_on_disk(&overwrite->timer);
}
