#include "daemon/router.h"

#include "daemon/list/list.h"
#include "daemon/process.h"
#include "daemon/read/read.h"
#include "http/s3/error.h"
#include "http/s3/operation.h"

static enum operation_level level_of(const struct target *target)
{
    if (target->key.length)
        return OPERATION_ON_OBJECT;
    return target->bucket.length ? OPERATION_ON_BUCKET : OPERATION_ON_SERVICE;
}

void router_handle(struct exchange *exchange)
{
    static struct target target;
    const struct request *request = &exchange->request;
    if (!target_parse(&target, exchange))
        return;
    struct operation operation = operation_classify(request->method_name, level_of(&target),
                                                    &target.query, &request->headers);
    bool allowed = target.origin && process.settings->server.anonymous == ANONYMOUS_READ;
    if (allowed && operation.kind == OPERATION_READ_OBJECT)
        read_start(exchange, &target);
    else if (allowed && !target.origin->bucket && operation.kind >= OPERATION_LIST_V1 &&
             operation.kind <= OPERATION_GET_LOCATION)
        list_start(exchange, &target, operation.kind);
    else
        error_reply(exchange, 403, "AccessDenied", "Access Denied");
}
