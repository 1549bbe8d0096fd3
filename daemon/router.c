#include "daemon/router.h"

#include <stdlib.h>

#include "daemon/auth/access.h"
#include "daemon/credentials/keyring.h"
#include "daemon/list/list.h"
#include "daemon/process/process.h"
#include "daemon/read/bucket_rules.h"
#include "daemon/read/owner.h"
#include "daemon/read/read.h"
#include "daemon/relay/buckets.h"
#include "daemon/relay/relay.h"
#include "daemon/report/account.h"
#include "daemon/request/refuse.h"
#include "daemon/write/write.h"

/* What the origin has just said of this request's Origin or expected owner. */
enum rules {
    RULES_UNASKED,
    RULES_ACCEPT,
    RULES_UNKNOWN,
};

/* A request that waits for the origin's credentials. A fetch always ends, if only by timing out. */
struct postponed {
    struct keyring_wait wait;
    struct exchange *exchange;
    bool has_looked; /* for a newer key, which is done once for a request */
};

static void route(struct exchange *exchange, bool has_looked, enum rules rules);

static void on_credentials_fetched(struct keyring_wait *wait)
{
    struct postponed *postponed = CONTAINER_OF(wait, struct postponed, wait);
    route(postponed->exchange, postponed->has_looked, RULES_UNASKED);
    free(postponed);
}

static struct postponed *postponed_new(struct exchange *exchange, bool has_looked)
{
    struct postponed *postponed = base_zeroed(sizeof *postponed);
    postponed->exchange = exchange;
    postponed->has_looked = has_looked;
    return postponed;
}

/* A client with the same role may have got its next key before we did. */
static bool look_for_key(struct exchange *exchange, const struct target *target, struct text id)
{
    const struct origin_settings *origin =
        target->bucket.length ? target->origin : &process.settings->origins[0];
    if (!origin || !id.length)
        return false;
    struct postponed *postponed = postponed_new(exchange, true);
    if (keyring_look_for(&postponed->wait, origin, id, on_credentials_fetched))
        return true;
    free(postponed);
    return false;
}

/* As when it is relayed, only a known key's signature can accept the charges. */
static bool requester_pays(const struct operation *operation, const struct caller *caller)
{
    return operation->offers_to_pay &&
           signature_covers(&caller->signature, TEXT("x-amz-request-payer"));
}

static void on_rules_asked(struct exchange *exchange, bool accepted)
{
    route(exchange, true, accepted ? RULES_ACCEPT : RULES_UNKNOWN);
}

/* False when the request waits for the origin. Otherwise the operation may now be a relayed one. */
static bool apply_bucket_rules(struct exchange *exchange, const struct target *target,
                               struct operation *operation, const struct caller *caller,
                               enum rules rules)
{
    bool is_listing = operation->kind == OPERATION_LIST_V1 || operation->kind == OPERATION_LIST_V2;
    if ((operation->kind != OPERATION_READ_OBJECT && !is_listing) ||
        target->origin->credentials == CREDENTIALS_PASSTHROUGH)
        return true;
    if (rules == RULES_UNKNOWN ||
        !settings_policy(process.settings, target->bucket, target->key)->enabled) {
        operation->kind = OPERATION_RELAYED;
        return true;
    }
    if (rules == RULES_ACCEPT || bucket_rules_recall(exchange, target))
        return true;
    bucket_rules_ask(exchange, target, requester_pays(operation, caller), on_rules_asked);
    return false;
}

static void open_account(struct exchange *exchange, const struct target *target,
                         const struct operation *operation, const struct caller *caller)
{
    bool is_listing = operation_is_listing(operation);
    struct account_subject subject = {
        .bucket = target->bucket,
        .key = is_listing ? uri_query_find(&target->query, TEXT("prefix")) : target->key,
        .is_listing = is_listing,
        .client = caller->kind == CALLER_CLIENT ? caller->client->name : NULL,
    };
    account_open(exchange, &subject);
}

static enum cause bypass_cause(const struct target *target, const struct operation *operation)
{
    if (!operation->only_reads)
        return CAUSE_WRITE;
    if (target->origin && target->origin->credentials == CREDENTIALS_PASSTHROUGH)
        return CAUSE_PASSTHROUGH;
    return settings_policy(process.settings, target->bucket, target->key)->enabled
               ? CAUSE_UNSUPPORTED
               : CAUSE_DISABLED;
}

static void dispatch(struct exchange *exchange, const struct target *target,
                     const struct operation *operation, const struct caller *caller)
{
    /* What is fetched with a client's own credentials is never stored or shared. */
    bool passes_through = target->origin && target->origin->credentials == CREDENTIALS_PASSTHROUGH;
    switch (passes_through ? OPERATION_RELAYED : operation->kind) {
    case OPERATION_READ_OBJECT:
        read_start(exchange, target, operation, requester_pays(operation, caller));
        break;
    case OPERATION_LIST_V1:
    case OPERATION_LIST_V2:
    case OPERATION_HEAD_BUCKET:
    case OPERATION_GET_LOCATION:
        account_note_cause(exchange->account, CAUSE_LISTING);
        list_start(exchange, target, operation->kind);
        break;
    case OPERATION_LIST_BUCKETS:
        account_note_cause(exchange->account, CAUSE_UNSUPPORTED);
        buckets_list(exchange, caller);
        break;
    default:
        account_note_cause(exchange->account, bypass_cause(target, operation));
        if (!operation->only_reads)
            write_start(exchange, target, operation, caller);
        else if (!passes_through && operation_is_listing(operation))
            list_relay(exchange, target, operation, caller);
        else
            relay_operation(exchange, target, operation, caller);
    }
}

static void route(struct exchange *exchange, bool has_looked, enum rules rules)
{
    static struct target target;
    if (!target_parse(&target, exchange))
        return;
    struct operation operation = target_operation(&target, &exchange->request);
    struct caller caller;
    struct text subject = TEXT_NONE;
    const struct refusal *refusal = caller_identify(&caller, &exchange->request, &target, &subject);
    open_account(exchange, &target, &operation, &caller);
    const struct origin_settings *awaited =
        caller_awaits(&caller, &target, operation.kind == OPERATION_POST_FORM);
    if (awaited) {
        keyring_await(&postponed_new(exchange, has_looked)->wait, awaited, on_credentials_fetched);
        return;
    }
    enum counter cause = refusal ? COUNTER_REFUSED_SIGNATURE : COUNTER_REFUSED_ACCESS;
    if (!refusal)
        refusal = access_check(&caller, &exchange->request.headers, &target, &operation, &subject);
    if (refusal) {
        if (has_looked || !look_for_key(exchange, &target, caller.unknown_key_id))
            refuse_request(exchange, cause, refusal, subject);
    } else if (!operation.depends_on_bucket_rules ||
               apply_bucket_rules(exchange, &target, &operation, &caller, rules)) {
        dispatch(exchange, &target, &operation, &caller);
    }
}

void router_handle(struct exchange *exchange)
{
    if (owner_is_asked(&exchange->request))
        owner_start(exchange);
    else
        route(exchange, false, RULES_UNASKED);
}
