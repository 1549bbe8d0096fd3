/* Turns an S3 request into an HTTP one: its URL, its Host, and our signature. */
#pragma once

#include "daemon/origin/call.h"

/* Starts one attempt, signed for the present time. */
struct transfer *signer_send(const struct call_request *request,
                             const struct transfer_events *events, void *owner);
