/* Tells which S3 operation a request is, who may do it, and what it makes stale. Pure.
 *
 * Whatever is not recognised is "Unknown": it is for the owner alone and, unless its method only
 * reads, it invalidates the whole bucket. A read with a parameter that means nothing to S3, such as
 * a cache buster, is still that read. Some origin might give that parameter a meaning, so a request
 * that we sign is always relayed with the query from operation_write_query(). */
#pragma once

#include "http/headers.h"
#include "http/s3/uri.h"

enum operation_level {
    OPERATION_ON_SERVICE,
    OPERATION_ON_BUCKET,
    OPERATION_ON_OBJECT,
};

/* The operations that a cache can do more for than to relay them. */
enum operation_kind {
    OPERATION_RELAYED,
    OPERATION_READ_OBJECT, /* GET or HEAD, perhaps with versionId and response-* parameters */
    OPERATION_LIST_V1,
    OPERATION_LIST_V2,
    OPERATION_HEAD_BUCKET,
    OPERATION_GET_LOCATION,
    OPERATION_LIST_BUCKETS,
    OPERATION_PUT_OBJECT, /* the body is the whole of the new object */
    OPERATION_POST_FORM,  /* a browser's upload, which may have its signature in its body */
    OPERATION_PREFLIGHT,  /* a browser's CORS question, which is never signed */
};

/* What a client that is held to prefixes must have been granted. */
enum operation_access {
    OPERATION_NEEDS_OWNER,       /* no grant is enough */
    OPERATION_NEEDS_BUCKET,      /* anything in the bucket */
    OPERATION_NEEDS_READ,        /* reading the key */
    OPERATION_NEEDS_READ_PREFIX, /* reading all that starts with the `prefix` parameter */
    OPERATION_NEEDS_WRITE,       /* writing the key */
    OPERATION_NEEDS_WRITE_BATCH, /* writing each key that targets_walk_batch() finds */
};

enum operation_effect {
    OPERATION_CHANGES_NOTHING,
    OPERATION_CHANGES_KEY,   /* any of its versions, and the listings that hold it */
    OPERATION_CHANGES_BATCH, /* each key that targets_walk_batch() finds */
    OPERATION_CHANGES_BUCKET,
};

struct operation {
    const char *name; /* one of a fixed few, so fit for a metric's label */
    enum operation_kind kind;
    enum operation_access access;
    enum operation_effect effect;
    bool only_reads;           /* by its method */
    bool is_public;            /* open to anonymous readers */
    bool has_customer_key;     /* SSE-C. The kind is then OPERATION_RELAYED */
    bool has_ambiguous_header; /* an x-amz-* name that origins read in different ways */
    bool has_unknown_header;   /* an x-amz-* name that may do anything */
    /* Absent, or a value for targets_parse_source(), from the headers or the query. On top of
     * `access`, every client needs to be allowed to read that source. */
    struct text copy_source;
};

struct operation operation_classify(struct text method, enum operation_level level,
                                    const struct uri_query *query, const struct headers *headers);

/* Writes the query for the origin into an empty buffer. It lacks the client's authorisation, any
 * copy source and, unless only the owner may do the operation, the parameters that were ignored.
 * Parameters that stand for x-amz-* headers are kept only if the client signed them. */
void operation_write_query(struct buffer *out, const struct operation *operation,
                           const struct uri_query *query, bool is_signed);
