/* Checks a client's signature, from the Authorization header or from a presigned URL. Pure.
 *
 * Parse it, look `access_key_id` up, then verify it with that key's secret. Nothing in a signature
 * may be trusted until then. Its texts point into the request. */
#pragma once

#include "http/s3/refusal.h"
#include "http/s3/sigv4.h"
#include "http/s3/uri.h"

#define SIGNATURE_SKEW_MAX (15 * 60)
#define SIGNATURE_LIFETIME_MAX (7 * 24 * 60 * 60)

struct signature_request {
    struct text method;
    struct text path, raw_query;   /* as sent: before any bucket is taken off the path */
    const struct uri_query *query; /* `raw_query`, parsed */
    const struct headers *headers;
    /* How the path was read. Another spelling of it verifies only if it means the same. */
    struct text host_bucket; /* absent unless the bucket is in the host name */
    bool path_is_bucket, plus_is_space;
};

struct signature {
    enum {
        SIGNATURE_NONE, /* an anonymous request: there is nothing to verify */
        SIGNATURE_HEADER,
        SIGNATURE_PRESIGNED,
        SIGNATURE_V2_HEADER,
        SIGNATURE_V2_PRESIGNED,
    } kind;
    struct text access_key_id;
    struct text region, service; /* any will do: it is the host that is checked */
    struct text signed_headers;  /* "host;x-amz-date" */
    struct text payload_hash;    /* what was signed in place of the body */
    struct text claimed;
    struct text v2_date; /* what version 2 signs as the date */
    time_t time;         /* when it was made; for a version 2 presigned URL, when it expires */
    uint64_t lifetime;   /* of a presigned URL, in seconds */
};

const struct refusal *signature_parse(struct signature *signature,
                                      const struct signature_request *request);

/* The path may have been signed as it was sent or in its canonical spelling. As S3 does, this
 * refuses a request with an x-amz-* header that is not signed, other than x-amz-content-sha256,
 * for which `payload_hash` stands, and CloudFront's x-amz-cf-id. A refusal that is about one header
 * sets `subject` to its name. The body is left to http/s3/payload.h. */
const struct refusal *signature_verify(const struct signature *signature,
                                       const struct signature_request *request,
                                       struct text secret_access_key, time_t now,
                                       struct text *subject);

static inline bool signature_is_v2(const struct signature *signature)
{
    return signature->kind == SIGNATURE_V2_HEADER || signature->kind == SIGNATURE_V2_PRESIGNED;
}

bool signature_covers(const struct signature *signature, struct text header_name);

/* Whether a query parameter is part of a client's authorisation, which is for this server alone. */
bool signature_owns_parameter(struct text name);
