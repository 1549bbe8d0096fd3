/* The objects that a request names outside its path: the source of a copy, and the keys of a batch
 * delete. They are authorised like any other, so all that an origin might read differently is
 * refused or rewritten. Pure. */
#pragma once

#include "http/headers.h"
#include "http/s3/refusal.h"
#include "http/s3/uri.h"

#define TARGETS_BATCH_MAX 1000

/* Zero it before its first use, and free `storage` after its last. */
struct targets_source {
    bool plus_is_space; /* for the caller to set: how the origin reads a raw '+' in the key */
    struct text bucket, key, version; /* decoded; `version` may be absent */
    struct buffer storage;
};

/* Reads an x-amz-copy-source: "BUCKET/KEY?versionId=VERSION", encoded, perhaps after a slash. */
const struct refusal *targets_parse_source(struct targets_source *source, struct text value);

/* Appends the x-amz-copy-source to send to the origin, in place of all that the client sent. */
void targets_write_source(struct buffer *out, const struct targets_source *source);

/* `key` lasts for the call. */
typedef void targets_visitor(void *context, struct text key);

/* Visits each key in the body of a DeleteObjects, or none if the body is refused. */
const struct refusal *targets_walk_batch(struct text body, targets_visitor *visit, void *context);

/* `bucket` is absent for the request's own. Both last for the call. */
typedef void targets_named_visitor(void *context, struct text bucket, struct text key);

/* Visits each object that a write's extensions or its copy source might name. We do not know their
 * syntax, so each value, and each item of it between commas, is read as KEY, BUCKET/KEY and a URL
 * of either style, both encoded and not. */
void targets_walk_named(const struct headers *headers, const struct uri_query *query,
                        targets_named_visitor *visit, void *context);
