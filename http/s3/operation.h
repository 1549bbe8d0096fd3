/* Tells which S3 operation a request is, and what it changes. Pure.
 *
 * Whatever is not recognised is "Unknown": unless its method only reads, it invalidates the whole
 * bucket. A read with a parameter that means nothing to S3, such as a cache buster, is still that
 * read. Some origin might give that parameter a meaning, so a request that we sign is always
 * relayed with the query from operation_write_query(). */
#pragma once

#include "http/headers.h"
#include "http/s3/uri.h"

// clang-format off
#define OPERATION_TABLE(X) \
    X(UNKNOWN, "Unknown") \
    X(GET_OBJECT, "GetObject") \
    X(HEAD_OBJECT, "HeadObject") \
    X(GET_OBJECT_ATTRIBUTES, "GetObjectAttributes") \
    X(GET_OBJECT_TAGGING, "GetObjectTagging") \
    X(GET_OBJECT_TORRENT, "GetObjectTorrent") \
    X(GET_OBJECT_LEGAL_HOLD, "GetObjectLegalHold") \
    X(GET_OBJECT_RETENTION, "GetObjectRetention") \
    X(SELECT_OBJECT_CONTENT, "SelectObjectContent") \
    X(PREFLIGHT, "Preflight") \
    X(PUT_OBJECT, "PutObject") \
    X(COPY_OBJECT, "CopyObject") \
    X(DELETE_OBJECT, "DeleteObject") \
    X(PUT_OBJECT_TAGGING, "PutObjectTagging") \
    X(DELETE_OBJECT_TAGGING, "DeleteObjectTagging") \
    X(RESTORE_OBJECT, "RestoreObject") \
    X(GET_OBJECT_ACL, "GetObjectAcl") \
    X(PUT_OBJECT_ACL, "PutObjectAcl") \
    X(PUT_OBJECT_LEGAL_HOLD, "PutObjectLegalHold") \
    X(PUT_OBJECT_RETENTION, "PutObjectRetention") \
    X(CREATE_MULTIPART_UPLOAD, "CreateMultipartUpload") \
    X(UPLOAD_PART, "UploadPart") \
    X(UPLOAD_PART_COPY, "UploadPartCopy") \
    X(LIST_PARTS, "ListParts") \
    X(COMPLETE_MULTIPART_UPLOAD, "CompleteMultipartUpload") \
    X(ABORT_MULTIPART_UPLOAD, "AbortMultipartUpload") \
    X(LIST_OBJECTS, "ListObjects") \
    X(LIST_OBJECTS_V2, "ListObjectsV2") \
    X(LIST_OBJECT_VERSIONS, "ListObjectVersions") \
    X(LIST_MULTIPART_UPLOADS, "ListMultipartUploads") \
    X(HEAD_BUCKET, "HeadBucket") \
    X(GET_BUCKET_LOCATION, "GetBucketLocation") \
    X(DELETE_OBJECTS, "DeleteObjects") \
    X(POST_OBJECT, "PostObject") \
    X(CREATE_BUCKET, "CreateBucket") \
    X(DELETE_BUCKET, "DeleteBucket") \
    X(GET_BUCKET_ACL, "GetBucketAcl") \
    X(PUT_BUCKET_ACL, "PutBucketAcl") \
    X(GET_BUCKET_TAGGING, "GetBucketTagging") \
    X(PUT_BUCKET_TAGGING, "PutBucketTagging") \
    X(DELETE_BUCKET_TAGGING, "DeleteBucketTagging") \
    X(GET_BUCKET_SETTING, "GetBucketSetting") \
    X(PUT_BUCKET_SETTING, "PutBucketSetting") \
    X(DELETE_BUCKET_SETTING, "DeleteBucketSetting") \
    X(LIST_BUCKETS, "ListBuckets")
// clang-format on

#define OPERATION_AS_ID(id, name) S3_##id,
enum operation_id {
    OPERATION_TABLE(OPERATION_AS_ID) S3_OPERATION_COUNT
};

enum operation_level {
    OPERATION_ON_SERVICE,
    OPERATION_ON_BUCKET,
    OPERATION_ON_OBJECT,
};

/* Which path serves an operation. */
enum operation_kind {
    OPERATION_RELAYED,
    OPERATION_READ_OBJECT, /* GET or HEAD, perhaps with versionId, partNumber and response-* */
    OPERATION_LIST_V1,
    OPERATION_LIST_V2,
    OPERATION_HEAD_BUCKET,
    OPERATION_GET_LOCATION,
    OPERATION_LIST_BUCKETS,
    OPERATION_PUT_OBJECT, /* the body is the whole of the new object */
    OPERATION_POST_FORM,  /* a browser's upload, which may have its signature in its body */
    OPERATION_PREFLIGHT,  /* a browser's CORS preflight, which is never signed */
};

enum operation_effect {
    OPERATION_CHANGES_NOTHING,
    OPERATION_CHANGES_KEY,   /* any of its versions, and the listings that hold it */
    OPERATION_CHANGES_BATCH, /* each key that targets_walk_batch() finds */
    OPERATION_CHANGES_BUCKET,
};

struct operation {
    enum operation_id id;
    const char *name; /* one of a fixed few, so fit for a metric's label */
    enum operation_kind kind;
    enum operation_effect effect;
    bool only_reads;         /* by its method */
    bool changes_protection; /* a header also sets an ACL or a lock, or overrides one */
    bool has_customer_key;   /* SSE-C. The kind is then OPERATION_RELAYED */
    /* Of a read: its headers have Origin or x-amz-expected-bucket-owner; x-amz-request-payer. */
    bool depends_on_bucket_rules, offers_to_pay;
    bool has_part_number;
    /* Extensions are the headers and parameters that may do anything: see field.h. */
    bool has_extension_header;
    struct text extension_parameter; /* the name of the first, or absent */
    /* A write with an extension. Beyond `effect`, it may change what targets_walk_named() finds. */
    bool may_change_named_keys;
    struct text ambiguous_name; /* an x-amz-* name that origins read in different ways, or absent */
    /* The header or parameter that makes it unknown or changes protection, if there is one. */
    struct text deciding_name;
    /* Absent, or a value for targets_parse_source(), from the headers or the query. */
    struct text copy_source;
};

struct operation operation_classify(struct text method, enum operation_level level,
                                    const struct uri_query *query, const struct headers *headers);

/* Of objects, versions or uploads. */
bool operation_is_listing(const struct operation *operation);

/* Which parameters go to the origin. Each choice includes those before it. */
enum operation_query {
    OPERATION_QUERY_ARGUMENTS, /* those that S3 defines, and that carry no authority */
    OPERATION_QUERY_HEADERS,   /* those that stand for x-amz-* headers */
    OPERATION_QUERY_ALL,
};

/* Writes the query for the origin into an empty buffer. It never has the client's authorisation or
 * a copy source. */
void operation_write_query(struct buffer *out, const struct uri_query *query,
                           enum operation_query kept);
