#include "daemon/read/bucket_rules.h"

#include <stdlib.h>

#include "daemon/meta/entry.h"
#include "daemon/meta/generation.h"
#include "daemon/meta/object.h"
#include "daemon/origin/call.h"
#include "daemon/origin/failure.h"
#include "daemon/process/process.h"
#include "daemon/read/get.h"
#include "http/conditions.h"
#include "io/digest.h"
#include "io/list.h"

/* A longer body, as when the range is ignored, is not worth reading to save the connection. */
#define DRAINED_MAX (16 * KIB)
/* Probes beyond so many are not offered for sharing, which bounds the search for one. */
#define SHARED_MAX 64

/* What is asked. The texts last until the next question is made. */
struct question {
    const char *method;
    struct text lines, key;
    struct scope scope;
    const struct policy *policy;
    bool revalidate;
};

struct asker {
    struct list node;
    struct exchange *exchange;
    void (*done)(struct exchange *exchange, bool accepted);
};

struct probe {
    struct list node, askers;
    struct buffer key, answer;
    struct scope scope;
    micros asked, lifetime;
    uint64_t stamp;
    bool may_be_stale;

    struct object object; /* its key is empty for a listing */
    struct buffer lines, query;
    bool is_head, has_range;
    struct call *call;
};

static struct list shared = LIST_INIT(shared);
static unsigned shared_count;

static bool is_asked_about(struct text name)
{
    return headers_list_has(TEXT("origin,x-amz-expected-bucket-owner"), name) ||
           text_starts_with_nocase(name, TEXT("access-control-request-"));
}

static struct question question_of(const struct exchange *exchange, const struct target *target)
{
    static struct buffer lines, key;
    const struct headers *headers = &exchange->request.headers;
    const char *method = exchange->request.method == HTTP_HEAD ? "HEAD" : "GET";
    lines.length = key.length = 0;
    for (const struct header *field = headers->fields; field < headers->fields + headers->count;
         field++)
        if (is_asked_about(field->name) && headers_value_is_safe(field->value))
            headers_write(&lines, field->name, field->value);

    /* No object's name starts with a newline. */
    buffer_printf(&key, "\nrules %s\n", method);
    size_t url_start = key.length;
    object_write_bucket_url(&key, target->origin, target->bucket);
    struct scope scope = generations_key_scope(text_after(buffer_text(&key), url_start), TEXT(""));
    struct digest digest = digest_of(buffer_text(&lines));
    buffer_append(&key, &digest, sizeof digest);
    return (struct question){
        .method = method,
        .lines = buffer_text(&lines),
        .key = buffer_text(&key),
        .scope = {scope.bucket, scope.bucket},
        .policy = settings_policy(process.settings, target->bucket, target->key),
        .revalidate = conditions_forbid_cache(headers_find(headers, TEXT("cache-control"))),
    };
}

static bool find_answer(struct text key, struct scope scope, micros age_max, struct buffer *answer)
{
    struct metadata_entry entry;
    if (entry_get(key, &entry, answer) && entry.stamp >= generation_of(scope) &&
        clock_aging() - entry.fetched < age_max)
        return true;
    answer->length = 0;
    return false;
}

bool bucket_rules_recall(struct exchange *exchange, const struct target *target)
{
    struct question question = question_of(exchange, target);
    return !question.revalidate && find_answer(question.key, question.scope, question.policy->ttl,
                                               &exchange->extra_headers);
}

static void finish(struct probe *probe, bool accepted)
{
    shared_count -= list_linked(&probe->node);
    list_remove(&probe->node);
    for (struct list *node; (node = list_shift(&probe->askers));) {
        struct asker *asker = CONTAINER_OF(node, struct asker, node);
        if (accepted)
            buffer_append_text(&asker->exchange->extra_headers, buffer_text(&probe->answer));
        asker->done(asker->exchange, accepted);
        free(asker);
    }
    buffer_free(&probe->key);
    buffer_free(&probe->answer);
    buffer_free(&probe->lines);
    buffer_free(&probe->query);
    object_free(&probe->object);
    free(probe);
}

/* Clients choose the keys, so these entries are of a kind whose loss costs little. */
static void accept_answer(struct probe *probe)
{
    struct metadata_entry entry = {
        .kind = METADATA_RENDERED,
        .fetched = probe->asked,
        .expires = probe->asked + probe->lifetime,
        .stamp = probe->stamp,
    };
    entry_put(buffer_text(&probe->key), &entry, buffer_text(&probe->answer));
    finish(probe, true);
}

static void on_reply(void *owner, const struct transfer_reply *reply)
{
    struct probe *probe = owner;
    struct buffer vary = {0};
    for (size_t i = 0; i < reply->headers.count; i++) {
        struct header field = reply->headers.fields[i];
        if (text_starts_with_nocase(field.name, TEXT("access-control-")))
            headers_write(&probe->answer, field.name, field.value);
        else if (text_equal_nocase(field.name, TEXT("vary")))
            headers_write(&vary, field.name, field.value);
    }
    /* A Vary without Origin is about this one object. */
    if (headers_vary_by(buffer_text(&vary), TEXT("origin")))
        buffer_append_text(&probe->answer, buffer_text(&vary));
    buffer_free(&vary);
    if (!probe->is_head && reply->length > DRAINED_MAX) {
        call_cancel(probe->call);
        accept_answer(probe);
    }
}

static bool on_data(void *owner, struct text data)
{
    (void)owner, (void)data;
    return true;
}

static void send_probe(struct probe *probe);

/* An empty object has no first byte, and some origins refuse every range. */
static void on_done(void *owner, struct text failure)
{
    struct probe *probe = owner;
    if (failure.length == 0) {
        accept_answer(probe);
    } else if (probe->has_range && get_may_blame_headers(failure)) {
        probe->has_range = false;
        send_probe(probe);
    } else {
        finish(probe, failure_is_transient(failure) && probe->may_be_stale &&
                          find_answer(buffer_text(&probe->key), probe->scope, probe->lifetime,
                                      &probe->answer));
    }
}

static void send_probe(struct probe *probe)
{
    static const struct call_events events = {.reply = on_reply, .data = on_data, .done = on_done};
    const struct object *object = &probe->object;
    struct buffer lines = {0};
    buffer_append_text(&lines, buffer_text(&probe->lines));
    if (probe->has_range)
        headers_write(&lines, TEXT("Range"), TEXT("bytes=0-0"));
    struct call_request request = {
        .origin = object->origin,
        .method = probe->is_head ? "HEAD" : "GET",
        .bucket = object->bucket,
        .key = object->key,
        .query = buffer_text(&probe->query),
        .headers = buffer_text(&lines),
        .counter = !object->key.length ? COUNTER_ORIGIN_LIST
                   : probe->is_head    ? COUNTER_ORIGIN_HEAD
                                       : COUNTER_ORIGIN_GET,
    };
    probe->call = call_start(&request, &events, probe);
    buffer_free(&lines);
}

/* It names what the client does, since the origin may let us read nothing else. */
static void write_request(struct probe *probe, const struct question *question,
                          const struct target *target, bool requester_pays)
{
    bool is_listing = target->key.length == 0;
    object_set(&probe->object, target->origin, target->bucket, target->key, TEXT(""));
    probe->is_head = strcmp(question->method, "HEAD") == 0;
    probe->has_range = !is_listing && !probe->is_head;
    buffer_append_text(&probe->lines, question->lines);
    if (requester_pays)
        headers_write(&probe->lines, TEXT("x-amz-request-payer"), TEXT("requester"));
    if (is_listing)
        uri_query_append(&probe->query, TEXT("max-keys"), TEXT("1"));
    struct text name = is_listing ? TEXT("prefix") : TEXT("versionId");
    if (uri_query_find(&target->query, name).length)
        uri_query_append(&probe->query, name, uri_query_find(&target->query, name));
}

static struct probe *find_probe(const struct question *question)
{
    list_for_each (node, &shared) {
        struct probe *probe = CONTAINER_OF(node, struct probe, node);
        if (text_equal(buffer_text(&probe->key), question->key) &&
            probe->stamp >= generation_of(question->scope))
            return probe;
    }
    return NULL;
}

static struct probe *new_probe(const struct question *question)
{
    struct probe *probe = base_zeroed(sizeof *probe);
    list_init(&probe->askers);
    buffer_append_text(&probe->key, question->key);
    probe->scope = question->scope;
    probe->asked = clock_aging();
    probe->lifetime = question->policy->ttl + question->policy->stale_if_error;
    probe->may_be_stale = question->policy->stale_if_error > 0;
    probe->stamp = generation_now();
    if (shared_count < SHARED_MAX) {
        list_append(&shared, &probe->node);
        shared_count++;
    }
    return probe;
}

void bucket_rules_ask(struct exchange *exchange, const struct target *target, bool requester_pays,
                      void (*done)(struct exchange *exchange, bool accepted))
{
    struct question question = question_of(exchange, target);
    struct probe *probe = question.revalidate ? NULL : find_probe(&question);
    if (!probe) {
        probe = new_probe(&question);
        write_request(probe, &question, target, requester_pays);
        send_probe(probe);
    }
    struct asker *asker = base_zeroed(sizeof *asker);
    asker->exchange = exchange;
    asker->done = done;
    list_append(&probe->askers, &asker->node);
}
