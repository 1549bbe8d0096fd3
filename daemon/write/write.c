#include "daemon/write/write.h"

#include <stdlib.h>

#include "daemon/auth/access.h"
#include "daemon/auth/form.h"
#include "daemon/credentials/keyring.h"
#include "daemon/meta/list_lookup.h"
#include "daemon/origin/failure.h"
#include "daemon/origin/provider.h"
#include "daemon/process/memory.h"
#include "daemon/process/process.h"
#include "daemon/write/body_file.h"
#include "daemon/write/invalidation.h"
#include "daemon/write/overwrite.h"
#include "daemon/write/upload.h"
#include "daemon/write/write_through.h"
#include "io/timer.h"
#include "shm/counters.h"

/* A body comes in small pieces, and each send has a cost, so they are gathered to this size. */
#define GATHER_SIZE (192 * KIB)
#define GATHER_TIME (20 * MILLISECOND)
/* A batch delete is buffered whole. This is room for 1,000 of the longest keys, much escaped. */
#define BATCH_MAX (4 * MIB)
#define FORM_FIELDS_MAX (32 * KIB) /* S3 allows 20 KB before the file */

struct write {
    enum {
        WRITE_BUFFERING,  /* the start of the body */
        WRITE_SAVING,     /* the rest too, since its trailing checksum has to go as a header */
        WRITE_PREPARING,  /* waiting for a form's key, or the invalidation; nothing is read */
        WRITE_FORWARDING, /* the request to the origin is under way */
        WRITE_CACHING,    /* the acknowledgement waits for overwrite.h, then for cache.on_write */
        WRITE_ENDING,     /* sending what is left of the answer */
    } state;
    struct relay relay;
    enum operation_id operation;
    enum operation_effect effect;
    bool is_whole_object;                 /* the body; with a vendor extension it may be a patch */
    const struct client_settings *client; /* if the caller is held to grants */
    bool checks_form;                     /* the caller's signature is in the body */
    struct form form;
    struct keyring_wait key_wait;
    bool looked_for_key; /* of the form, which is done once */
    struct upload upload;
    struct body_file *file; /* where a saved body is; NULL if in memory */
    struct invalidation invalidation;
    struct overwrite *overwrite; /* or NULL */
    struct write_through *copy;  /* or NULL */
    uint64_t answer_left;        /* bytes of its body */
    micros read_started;
    struct timer flush_timer; /* runs while the origin waits for a short buffer */
    bool flush_due, is_reading;
};

static void on_body(struct exchange *exchange, bool ok);

static struct write *write_of(struct relay *relay)
{
    return CONTAINER_OF(relay, struct write, relay);
}

static void on_closed(struct relay *relay)
{
    struct write *write = write_of(relay);
    timer_stop(&write->flush_timer);
    keyring_leave(&write->key_wait);
    form_free(&write->form);
    body_file_release(write->file);
    upload_free(&write->upload);
    invalidation_free(&write->invalidation);
    overwrite_free(write->overwrite);
    write_through_release(write->copy);
    free(write);
}

/* May free the write. `refusal` is NULL when the origin's answer is to be sent. */
static void end(struct write *write, const struct refusal *refusal)
{
    timer_stop(&write->flush_timer);
    invalidation_end(&write->invalidation);
    write->state = WRITE_ENDING;
    if (refusal) {
        relay_refuse(&write->relay, refusal, buffer_text(&write->form.subject));
        return;
    }
    if (write->form.replaced && write->relay.failure.length)
        failure_hide_signature(&write->relay.failure);
    relay_end(&write->relay);
}

static void on_reply(struct relay *relay, const struct transfer_reply *reply)
{
    struct write *write = write_of(relay);
    write->answer_left = reply->length;
    if (headers_find(&reply->headers, TEXT("x-amz-delete-marker")).data)
        list_lookup_note_delete_marker(&write->invalidation.bucket);
    if (write->overwrite)
        overwrite_note_reply(write->overwrite, &reply->headers);
    if (write->copy)
        write_through_note_reply(write->copy, &reply->headers);
}

/* A copy or a completion answers 200 at once, and any later bytes may be its result. */
static void on_data(struct relay *relay, struct text data)
{
    struct write *write = write_of(relay);
    invalidation_apply(&write->invalidation);
    const struct text marker = TEXT("<DeleteMarker>true");
    if (write->effect == OPERATION_CHANGES_BATCH &&
        memmem(data.data, data.length, marker.data, marker.length))
        list_lookup_note_delete_marker(&write->invalidation.bucket);
    if (write->overwrite)
        overwrite_note_data(write->overwrite, data);
    /* Without a length, it is the framing that ends the answer, and that waits anyway. */
    write->answer_left -= data.length;
    if (write->overwrite && write->answer_left == 0)
        relay->delays_last_byte = true;
    if (write->copy)
        write_through_note_data(write->copy, data);
}

static void finish_copy(void *owner)
{
    struct write *write = owner;
    write->overwrite = NULL;
    if (write->copy)
        write_through_finish(write->copy, buffer_text(&write->relay.failure), &write->invalidation);
    else
        end(write, NULL);
}

static void on_answered(struct relay *relay)
{
    struct write *write = write_of(relay);
    invalidation_end(&write->invalidation);
    write->state = WRITE_CACHING;
    if (write->overwrite)
        overwrite_finish(write->overwrite, buffer_text(&relay->failure), finish_copy, write);
    else
        finish_copy(write);
}

static uint64_t queue_size(const struct write *write)
{
    if (write->state == WRITE_BUFFERING && write->effect == OPERATION_CHANGES_BATCH)
        return BATCH_MAX;
    if (write->state == WRITE_SAVING && !write->file)
        return UINT64_MAX;
    return write->state == WRITE_BUFFERING && write->checks_form ? FORM_FIELDS_MAX : UPLOAD_QUEUE;
}

static const struct refusal *reserve_memory(struct write *write)
{
    uint64_t for_copy = write->copy ? write_through_memory(write->copy) : 0;
    struct exchange *exchange = write->relay.exchange;
    uint64_t least = UPLOAD_MEMORY;
    if (!write->copy && request_body_left(&exchange->request) >= UPLOAD_LARGE_MEMORY &&
        memory_is_plentiful(UPLOAD_LARGE_MEMORY)) {
        exchange->body_piece = write->relay.forward.call.body_piece = UPLOAD_LARGE_PIECE;
        least = UPLOAD_LARGE_MEMORY;
    }
    return upload_reserve(&write->upload, MAX(queue_size(write), least) + for_copy);
}

static bool queue_has_room(const struct write *write)
{
    if (write->state != WRITE_BUFFERING && write->copy && write_through_is_behind(write->copy))
        return false;
    return upload_queued(&write->upload).length < queue_size(write);
}

static void read_body(struct write *write)
{
    if (write->is_reading || write->upload.complete || !queue_has_room(write))
        return;
    write->is_reading = true;
    write->read_started = clock_now();
    exchange_read_body(write->relay.exchange, on_body);
}

/* Tops the queue up from wherever the rest of the body is. */
static void refill(struct write *write)
{
    struct body_file *file = write->file;
    if (!file)
        read_body(write);
    else if (file->state == BODY_FILE_READY && file->read < file->written &&
             upload_queued(&write->upload).length == 0)
        body_file_read(file, UPLOAD_QUEUE);
}

static void on_flush_due(struct timer *timer)
{
    struct write *write = CONTAINER_OF(timer, struct write, flush_timer);
    write->flush_due = true;
    relay_resume(&write->relay);
}

/* A short buffer is flushed on a timer. */
static bool is_worth_sending(struct write *write)
{
    size_t available = upload_available(&write->upload);
    if (write->upload.complete || write->flush_due || available >= GATHER_SIZE)
        return true;
    if (available && !timer_running(&write->flush_timer))
        timer_start(&write->flush_timer, GATHER_TIME, on_flush_due);
    return false;
}

static size_t on_upload(struct relay *relay, char *into, size_t size)
{
    struct write *write = write_of(relay);
    if (!is_worth_sending(write)) {
        read_body(write);
        return TRANSFER_PAUSE;
    }
    write->flush_due = false;
    timer_stop(&write->flush_timer);
    size_t length = upload_read(&write->upload, into, size);
    refill(write);
    return length;
}

/* For when the body is complete and the request is under way, whichever comes last. */
static void note_sending(struct write *write)
{
    if (write->overwrite && write->upload.complete)
        overwrite_sending(write->overwrite);
    if (!write->copy || !write->upload.complete)
        return;
    invalidation_watch(&write->invalidation, write->relay.forward.call.key);
    write_through_sending(write->copy);
}

static void on_invalidated(struct invalidation *invalidation)
{
    struct write *write = CONTAINER_OF(invalidation, struct write, invalidation);
    write->state = WRITE_FORWARDING;
    write->relay.outlasts_client = invalidation->under_way || write->copy;
    note_sending(write);
    relay_send(&write->relay);
}

static void forward(struct write *write)
{
    write->state = WRITE_PREPARING;
    upload_describe(&write->upload, &write->relay.forward);
    invalidation_begin(&write->invalidation, on_invalidated);
}

static void save_body(struct write *write)
{
    struct body_file *file = write->file;
    if (file && file->state == BODY_FILE_READY) {
        size_t queued = upload_queued(&write->upload).length;
        if (queued >= GATHER_SIZE || (queued && write->upload.complete)) {
            upload_lend(&write->upload, &file->piece);
            body_file_write(file);
        }
    }
    if (!write->upload.complete)
        read_body(write);
    else if (!file || file->state == BODY_FILE_READY)
        forward(write);
}

/* To drop the checksum instead would store the object without it, or have the origin refuse it. */
static void refuse_unsaved(struct write *write)
{
    counters_add(COUNTER_BODY_UNSAVED, 1);
    end(write, REFUSAL(503, "SlowDown",
                       "A body with a trailing checksum is buffered for this origin.provider, and "
                       "there is no room in TMPDIR, cache.dirs or server.buffer_bytes."));
}

static void save_in_memory(struct write *write)
{
    log_warning("no directory has room to buffer an upload, so it needs server.buffer_bytes; "
                "set TMPDIR, or origin.provider if the origin takes trailing checksums");
    body_file_release(write->file);
    write->file = NULL;
    /* The body takes the whole reservation, which leaves none for large pieces. */
    write->relay.exchange->body_piece = write->relay.forward.call.body_piece = 0;
    if (upload_reserve_whole(&write->upload)) {
        refuse_unsaved(write);
        return;
    }
    counters_add(COUNTER_BODY_IN_MEMORY, 1);
    save_body(write);
}

static void on_file_changed(void *owner)
{
    struct write *write = owner;
    if (write->state != WRITE_SAVING && write->state != WRITE_FORWARDING)
        return;
    if (write->file->state == BODY_FILE_NO_ROOM) {
        save_in_memory(write);
    } else if (write->file->state == BODY_FILE_FAILED) {
        refuse_unsaved(write);
    } else if (write->state == WRITE_SAVING) {
        if (write->file->written == 0)
            counters_add(COUNTER_BODY_IN_FILE, 1);
        save_body(write);
    } else {
        upload_take_back(&write->upload, &write->file->piece);
        relay_resume(&write->relay);
    }
}

/* AWS itself takes a trailer only on an upload. */
static bool may_send_trailer(const struct write *write)
{
    return write->relay.exchange->request.method == HTTP_PUT &&
           provider_of(write->relay.forward.call.origin)->takes_trailers;
}

/* Empty if it was too long to be buffered. */
static struct text whole_body(const struct write *write)
{
    return write->upload.complete ? upload_queued(&write->upload) : TEXT("");
}

/* The part of authorisation that the request's headers could not settle. */
static const struct refusal *check_body(struct write *write)
{
    const struct call_request *call = &write->relay.forward.call;
    const struct headers *headers = &write->relay.exchange->request.headers;
    if (write->checks_form) {
        struct form *form = &write->form;
        const struct refusal *refusal =
            form_check(form, call->origin, call->bucket, headers, upload_queued(&write->upload));
        if (!refusal && form->replaced)
            upload_replace_start(&write->upload, form->replaced, buffer_text(&form->fields));
        return refusal;
    }
    if (write->client && write->effect == OPERATION_CHANGES_BATCH)
        return access_check_batch(write->client, call->bucket, whole_body(write));
    return NULL;
}

static void collect_invalidation(struct write *write)
{
    const struct call_request *call = &write->relay.forward.call;
    switch (write->effect) {
    case OPERATION_CHANGES_NOTHING:
        break;
    case OPERATION_CHANGES_KEY:
        invalidation_add_key(&write->invalidation, call->key);
        break;
    case OPERATION_CHANGES_BUCKET:
        if (write->form.replaced)
            invalidation_add_key(&write->invalidation, buffer_text(&write->form.key));
        else
            invalidation_add_bucket(&write->invalidation);
        break;
    case OPERATION_CHANGES_BATCH:
        invalidation_add_batch(&write->invalidation, whole_body(write));
    }
}

static void watch_overwrite(struct write *write)
{
    const struct call_request *call = &write->relay.forward.call;
    struct text key = write->checks_form ? buffer_text(&write->form.key) : call->key;
    if (!overwrite_applies_to(write->operation) || key.length == 0 ||
        call->origin->credentials == CREDENTIALS_PASSTHROUGH)
        return;
    uint64_t size = write->is_whole_object ? write->upload.payload.length : PAYLOAD_LENGTH_UNKNOWN;
    write->overwrite = overwrite_new(call->origin, call->bucket, key, size);
}

static void prepare(struct write *write);

static void on_key_looked_for(struct keyring_wait *wait)
{
    prepare(CONTAINER_OF(wait, struct write, key_wait));
}

/* The form's signer may have got the role's next key before we did. */
static bool look_for_key(struct write *write)
{
    if (write->looked_for_key || write->form.unknown_key_id.length == 0)
        return false;
    write->looked_for_key = true;
    return keyring_look_for(&write->key_wait, write->relay.forward.call.origin,
                            write->form.unknown_key_id, on_key_looked_for);
}

static void prepare(struct write *write)
{
    const struct refusal *refusal = check_body(write);
    write->state = WRITE_PREPARING;
    if (refusal && look_for_key(write))
        return;
    if (!refusal && write->checks_form)
        refusal = reserve_memory(write);
    collect_invalidation(write);
    watch_overwrite(write);
    if (refusal) {
        end(write, refusal);
    } else if (upload_awaits_checksum(&write->upload) && !may_send_trailer(write)) {
        write->state = WRITE_SAVING;
        write->file = body_file_open(write->upload.payload.length, on_file_changed, write);
    } else {
        forward(write);
    }
}

/* SDKs retry after RequestTimeout, and not after IncompleteBody. */
static const struct refusal *why_unreadable(const struct write *write)
{
    if (clock_now() - write->read_started >= process.settings->server.client_timeout)
        return REFUSAL(400, "RequestTimeout", "No more of the body came in server.client_timeout.");
    return REFUSAL(400, "IncompleteBody", "The body was cut short, or its framing is malformed.");
}

static void on_body(struct exchange *exchange, bool ok)
{
    struct write *write = write_of(exchange->owner);
    write->is_reading = false;
    if (write->state == WRITE_CACHING || write->state == WRITE_ENDING)
        return;
    const struct refusal *refusal = ok ? upload_receive(&write->upload) : why_unreadable(write);
    if (refusal) {
        end(write, refusal);
        return;
    }
    if (write->state == WRITE_SAVING) {
        save_body(write);
        return;
    }
    if (write->state == WRITE_FORWARDING) {
        note_sending(write);
        if (is_worth_sending(write))
            relay_resume(&write->relay);
    }
    read_body(write);
    if (write->state == WRITE_BUFFERING && !write->is_reading)
        prepare(write);
}

static void on_content(struct upload *upload, struct text content)
{
    write_through_add(CONTAINER_OF(upload, struct write, upload)->copy, content);
}

static void on_copy_caught_up(void *owner)
{
    struct write *write = owner;
    if (write->state == WRITE_SAVING || write->state == WRITE_FORWARDING)
        read_body(write);
}

static void on_cached(void *owner)
{
    end(owner, NULL);
}

static void start_copy(struct write *write, const struct target *target,
                       const struct operation *operation)
{
    static const struct write_through_events events = {on_copy_caught_up, on_cached};
    write->copy = write_through_start(target, operation, &write->relay.exchange->request.headers,
                                      write->upload.payload.length, &events, write);
    if (write->copy)
        write->upload.observe = on_content;
    write->relay.delays_last_byte = write->copy != NULL;
}

static const struct refusal *start_upload(struct write *write, const struct target *target,
                                          const struct operation *operation,
                                          const struct caller *caller)
{
    bool as_it_is = forward_is_unsigned(&write->relay.forward);
    write->checks_form = as_it_is && target->origin->credentials != CREDENTIALS_PASSTHROUGH;
    const struct refusal *refusal =
        upload_start(&write->upload, &write->relay.exchange->request, caller, as_it_is);
    if (refusal)
        return refusal;
    if (!as_it_is && operation->kind == OPERATION_PUT_OBJECT &&
        !upload_is_announced(&write->upload))
        return REFUSAL(411, "MissingContentLength", "The request needs a Content-Length.");
    if (!as_it_is)
        start_copy(write, target, operation);
    /* Anybody can start a form, so it gets no share of the memory until it has been checked. */
    return write->checks_form ? NULL : reserve_memory(write);
}

void write_start(struct exchange *exchange, const struct target *target,
                 const struct operation *operation, const struct caller *caller)
{
    static const struct relay_events events = {.reply = on_reply,
                                               .data = on_data,
                                               .answered = on_answered,
                                               .upload = on_upload,
                                               .closed = on_closed};
    struct write *write = base_zeroed(sizeof *write);
    write->operation = operation->id;
    write->effect = operation->effect;
    write->is_whole_object = operation->id == S3_PUT_OBJECT && !operation->may_change_named_keys;
    write->client = caller->client;
    relay_init(&write->relay, &events, exchange, target, operation, caller);
    invalidation_init(&write->invalidation, target->origin, target->bucket);
    if (operation->may_change_named_keys)
        invalidation_add_named(&write->invalidation, &exchange->request.headers, &target->query);
    const struct refusal *refusal = start_upload(write, target, operation, caller);
    if (refusal)
        end(write, refusal);
    else
        read_body(write);
}
