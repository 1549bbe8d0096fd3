/* The request that goes to the origin for one of a client's: which headers and parameters it has,
 * and whose signature. */
#pragma once

#include "daemon/auth/caller.h"
#include "daemon/origin/call.h"
#include "http/s3/operation.h"

/* Zero it before its use. It keeps nothing of what it was made from. */
struct forward {
    struct call_request call; /* without a body, which upload_describe() adds */
    struct buffer headers;    /* more lines may be added until it is sent */

    struct buffer names, query, passed_target;
};

/* Whether a request goes with the client's own authorisation, or none, and not with ours. */
bool forward_is_unsigned(const struct forward *forward);

/* `origin` is the target's, unless the target names no bucket. */
void forward_prepare(struct forward *forward, const struct origin_settings *origin,
                     const struct request *request, const struct target *target,
                     const struct operation *operation, const struct caller *caller);

struct call *forward_send(struct forward *forward, const struct call_events *events, void *owner);

void forward_free(struct forward *forward);
