/* Requests on a bucket that only read: ListObjects V1 and V2, HeadBucket and GetBucketLocation. */
#pragma once

#include "daemon/target.h"
#include "http/s3/operation.h"

/* Takes over an exchange that has been authorised. `target` lasts only for the call. */
void list_start(struct exchange *exchange, const struct target *target, enum operation_kind kind);
