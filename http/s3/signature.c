#include "http/s3/signature.h"

#include "http/date.h"
#include "http/s3/sigv2.h"

/* Regions and services are kept in the cache of signing keys. */
#define SCOPE_PART_MAX 64
/* A fault in version 2 is found only on verifying, so that one with an unknown key is anonymous. */
#define NO_TIME ((time_t)-1)

/* S3 has one code for a fault in the header and another for the same fault in the query. */
#define MALFORMED(signature, message)                            \
    ((signature)->kind == SIGNATURE_HEADER                       \
         ? REFUSAL(400, "AuthorizationHeaderMalformed", message) \
         : REFUSAL(400, "AuthorizationQueryParametersError", message))

/* Takes the last part off a credential, whose first part, the key, may hold the separator. */
static struct text take_last(struct text *credential, char separator)
{
    const char *found =
        credential->length ? memrchr(credential->data, separator, credential->length) : NULL;
    if (!found)
        return TEXT_NONE;
    size_t length = (size_t)(found - credential->data);
    struct text last = text_after(*credential, length + 1);
    credential->length = length;
    return last;
}

static bool is_day_of(struct text day, time_t time)
{
    char midnight[] = "YYYYMMDDT000000Z";
    time_t start;
    if (day.length != strlen("YYYYMMDD"))
        return false;
    memcpy(midnight, day.data, day.length);
    return date_parse_iso(text_of(midnight), &start) && time >= start &&
           time - start < 24 * 60 * 60;
}

static const struct refusal *parse_credential(struct signature *signature, struct text credential)
{
    struct text terminator = take_last(&credential, '/');
    signature->service = take_last(&credential, '/');
    signature->region = take_last(&credential, '/');
    struct text day = take_last(&credential, '/');
    signature->access_key_id = credential;
    if (!text_equal(terminator, TEXT("aws4_request")) || !day.data || credential.length == 0 ||
        signature->region.length > SCOPE_PART_MAX || signature->service.length > SCOPE_PART_MAX)
        return MALFORMED(signature, "The credential must have the form "
                                    "KEY/YYYYMMDD/REGION/SERVICE/aws4_request.");
    if (!is_day_of(day, signature->time))
        return MALFORMED(signature, "The date in the credential is not that of the request.");
    return NULL;
}

/* s3cmd, like the examples in S3's manual, writes "+0000" for GMT. */
static bool parse_numeric_zone(struct text date, time_t *time)
{
    const struct text zone = TEXT("+0000");
    if (!text_ends_with(date, zone))
        return false;
    struct buffer usual = {0};
    buffer_printf(&usual, "%.*sGMT", TEXT_FORMAT(text_first(date, date.length - zone.length)));
    bool parsed = date_parse_http(buffer_text(&usual), time);
    buffer_free(&usual);
    return parsed;
}

static bool parse_header_time(const struct headers *headers, time_t *time)
{
    struct text date = headers_find(headers, TEXT("x-amz-date"));
    if (!date.data)
        date = headers_find(headers, TEXT("date"));
    return date_parse_iso(text_trim(date), time) || date_parse_http(date, time) ||
           parse_numeric_zone(date, time);
}

#define NO_DATE REFUSAL(403, "AccessDenied", "A signed request needs a valid x-amz-date or Date.")

static const struct refusal *parse_header(struct signature *signature, struct text fields,
                                          const struct headers *headers)
{
    struct text credential = TEXT_NONE;
    signature->kind = SIGNATURE_HEADER;
    while (fields.data) {
        struct text value = text_trim(text_split(&fields, ','));
        struct text name = text_split(&value, '=');
        if (text_equal(name, TEXT("Credential")))
            credential = value;
        else if (text_equal(name, TEXT("SignedHeaders")))
            signature->signed_headers = value;
        else if (text_equal(name, TEXT("Signature")))
            signature->claimed = value;
    }
    if (!credential.length || !signature->signed_headers.length || !signature->claimed.length)
        return MALFORMED(signature, "The Authorization header needs Credential, SignedHeaders "
                                    "and Signature.");
    if (!parse_header_time(headers, &signature->time))
        return NO_DATE;
    signature->payload_hash = text_trim(headers_find(headers, TEXT("x-amz-content-sha256")));
    return parse_credential(signature, credential);
}

static struct text v2_payload_hash(const struct headers *headers)
{
    struct text hash = text_trim(headers_find(headers, TEXT("x-amz-content-sha256")));
    return hash.length ? hash : TEXT(SIGV4_UNSIGNED_PAYLOAD);
}

/* The value is KEY:SIGNATURE, and the key may have colons of its own. */
static void parse_v2_header(struct signature *signature, struct text value,
                            const struct headers *headers)
{
    signature->kind = SIGNATURE_V2_HEADER;
    signature->claimed = take_last(&value, ':');
    signature->access_key_id = value;
    signature->payload_hash = v2_payload_hash(headers);
    if (!headers_find(headers, TEXT("x-amz-date")).data)
        signature->v2_date = text_trim(headers_find(headers, TEXT("date")));
    if (!parse_header_time(headers, &signature->time))
        signature->time = NO_TIME;
}

static void parse_v2_presigned(struct signature *signature, const struct signature_request *request)
{
    signature->kind = SIGNATURE_V2_PRESIGNED;
    signature->access_key_id = uri_query_find(request->query, TEXT("AWSAccessKeyId"));
    signature->claimed = uri_query_find(request->query, TEXT("Signature"));
    signature->v2_date = uri_query_find(request->query, TEXT("Expires"));
    signature->payload_hash = v2_payload_hash(request->headers);
    uint64_t expires;
    bool is_time = text_to_number(signature->v2_date, &expires) && expires <= INT64_MAX;
    signature->time = is_time ? (time_t)expires : NO_TIME;
}

static const struct refusal *parse_authorization(struct signature *signature, struct text value,
                                                 const struct headers *headers)
{
    struct text scheme = text_split(&value, ' ');
    if (text_equal(scheme, TEXT(SIGV4_ALGORITHM)))
        return parse_header(signature, value, headers);
    if (!text_equal(scheme, TEXT("AWS")))
        return REFUSAL(400, "InvalidArgument",
                       "Unsupported authorization type: use " SIGV4_ALGORITHM ".");
    parse_v2_header(signature, value, headers);
    return NULL;
}

static struct text presigned_payload_hash(const struct signature *signature,
                                          const struct signature_request *request)
{
    struct text hash = uri_query_find(request->query, TEXT("X-Amz-Content-Sha256"));
    if (!hash.data && signature_covers(signature, TEXT("x-amz-content-sha256")))
        hash = text_trim(headers_find(request->headers, TEXT("x-amz-content-sha256")));
    return hash.data ? hash : TEXT(SIGV4_UNSIGNED_PAYLOAD);
}

static const struct refusal *parse_presigned(struct signature *signature,
                                             const struct signature_request *request)
{
    const struct uri_query *query = request->query;
    struct text credential = uri_query_find(query, TEXT("X-Amz-Credential"));
    struct text expires = uri_query_find(query, TEXT("X-Amz-Expires"));
    signature->kind = SIGNATURE_PRESIGNED;
    signature->signed_headers = uri_query_find(query, TEXT("X-Amz-SignedHeaders"));
    signature->claimed = uri_query_find(query, TEXT("X-Amz-Signature"));
    if (!text_equal(uri_query_find(query, TEXT("X-Amz-Algorithm")), TEXT(SIGV4_ALGORITHM)))
        return MALFORMED(signature, "X-Amz-Algorithm must be " SIGV4_ALGORITHM ".");
    if (!credential.length || !expires.length || !signature->signed_headers.length ||
        !signature->claimed.length)
        return MALFORMED(signature, "A presigned URL needs X-Amz-Credential, X-Amz-Expires, "
                                    "X-Amz-SignedHeaders and X-Amz-Signature.");
    if (!date_parse_iso(uri_query_find(query, TEXT("X-Amz-Date")), &signature->time))
        return MALFORMED(signature, "X-Amz-Date must have the form YYYYMMDDTHHMMSSZ.");
    if (!text_to_number(expires, &signature->lifetime))
        signature->lifetime = 0;
    signature->payload_hash = presigned_payload_hash(signature, request);
    return parse_credential(signature, credential);
}

const struct refusal *signature_parse(struct signature *signature,
                                      const struct signature_request *request)
{
    *signature = (struct signature){.kind = SIGNATURE_NONE};
    struct text header = text_trim(headers_find(request->headers, TEXT("authorization")));
    if (header.length == 0 && request->query->count == 0)
        return NULL;
    struct text version_2_key = uri_query_find(request->query, TEXT("AWSAccessKeyId"));
    bool presigned = uri_query_find(request->query, TEXT("X-Amz-Algorithm")).data ||
                     uri_query_find(request->query, TEXT("X-Amz-Signature")).data;
    if ((header.length > 0) + presigned + (version_2_key.data != NULL) > 1)
        return REFUSAL(400, "InvalidArgument",
                       "A request is signed in its Authorization header or its query, and once.");
    if (header.length)
        return parse_authorization(signature, header, request->headers);
    if (presigned)
        return parse_presigned(signature, request);
    if (version_2_key.data)
        parse_v2_presigned(signature, request);
    return NULL;
}

bool signature_covers(const struct signature *signature, struct text header_name)
{
    if (signature_is_v2(signature))
        return text_starts_with_nocase(header_name, TEXT("x-amz-"));
    for (struct text names = signature->signed_headers; names.data;)
        if (text_equal_nocase(text_split(&names, ';'), header_name))
            return true;
    return false;
}

bool signature_owns_parameter(struct text name)
{
    return headers_list_has(TEXT("X-Amz-Algorithm,X-Amz-Credential,X-Amz-Date,X-Amz-Expires,"
                                 "X-Amz-SignedHeaders,X-Amz-Signature,X-Amz-Security-Token,"
                                 "X-Amz-Content-Sha256,AWSAccessKeyId,Expires,Signature"),
                            name);
}

static const struct refusal *check_time(const struct signature *signature, time_t now)
{
    if (signature->kind == SIGNATURE_V2_PRESIGNED) {
        if (signature->time == NO_TIME)
            return REFUSAL(403, "AccessDenied", "Expires must be in seconds since 1970.");
        return now > signature->time ? REFUSAL(403, "AccessDenied", "Request has expired") : NULL;
    }
    if (signature->kind == SIGNATURE_V2_HEADER && signature->time == NO_TIME)
        return NO_DATE;
    time_t age = now - signature->time;
    if (signature->kind != SIGNATURE_PRESIGNED) {
        if (age >= -SIGNATURE_SKEW_MAX && age <= SIGNATURE_SKEW_MAX)
            return NULL;
        return REFUSAL(403, "RequestTimeTooSkewed",
                       "The request's time is more than 15 minutes from the server's.");
    }
    if (signature->lifetime == 0 || signature->lifetime > SIGNATURE_LIFETIME_MAX)
        return REFUSAL(403, "AccessDenied", "X-Amz-Expires must be from 1 to 604800 seconds.");
    if (age < -SIGNATURE_SKEW_MAX)
        return REFUSAL(403, "AccessDenied", "Request is not valid yet");
    if (age > (time_t)signature->lifetime)
        return REFUSAL(403, "AccessDenied", "Request has expired");
    return NULL;
}

static const struct refusal *check_coverage(const struct signature *signature,
                                            const struct headers *headers, struct text *subject)
{
    if (signature->payload_hash.length == 0)
        return REFUSAL(400, "InvalidRequest", "The x-amz-content-sha256 header is missing.");
    if (!signature_covers(signature, TEXT("host")))
        return REFUSAL(403, "AccessDenied", "The Host header must be signed.");
    for (size_t i = 0; i < headers->count; i++) {
        struct text name = headers->fields[i].name;
        if (text_starts_with_nocase(name, TEXT("x-amz-")) &&
            !text_equal_nocase(name, TEXT("x-amz-content-sha256")) &&
            !signature_covers(signature, name) && !text_equal_nocase(name, TEXT("x-amz-cf-id"))) {
            *subject = name;
            return REFUSAL(403, "AccessDenied", "Every x-amz-* header must be signed.");
        }
    }
    return NULL;
}

/* False when a header that was signed did not arrive. */
static bool select_headers(struct headers *selected, struct text names, const struct headers *all)
{
    selected->count = 0;
    while (names.data) {
        struct text name = text_split(&names, ';');
        size_t before = selected->count;
        for (size_t i = 0; i < all->count; i++)
            if (text_equal_nocase(all->fields[i].name, name) &&
                !headers_add(selected, name, all->fields[i].value))
                return false;
        if (selected->count == before)
            return false;
    }
    return true;
}

/* False when the path is canonical already, or malformed. The result lasts until the next call. */
static bool canonicalise_path(struct text *path, bool plus_is_space)
{
    static struct buffer decoded, encoded;
    decoded.length = encoded.length = 0;
    if (!(plus_is_space ? uri_decode_component : uri_decode_path)(&decoded, *path))
        return false;
    uri_encode_path(&encoded, buffer_text(&decoded));
    bool differs = !text_equal(buffer_text(&encoded), *path);
    *path = buffer_text(&encoded);
    return differs;
}

static bool matches(const struct signature *signature, const struct signature_request *request,
                    struct text secret)
{
    if (signature_is_v2(signature))
        return sigv2_matches(request, signature->v2_date, secret, signature->claimed);
    struct headers selected;
    if (!select_headers(&selected, signature->signed_headers, request->headers))
        return false;
    struct sigv4_request canonical = {
        .method = request->method,
        .path = request->path,
        .query = request->raw_query,
        .headers = selected.fields,
        .header_count = selected.count,
        .payload_hash = signature->payload_hash,
        .time = signature->time,
    };
    struct sigv4_key *key =
        sigv4_key_find(secret, signature->time, signature->region, signature->service);
    struct sigv4_digest expected = sigv4_sign(key, &canonical);
    if (sigv4_digest_matches(&expected, signature->claimed))
        return true;
    if (!canonicalise_path(&canonical.path, request->plus_is_space))
        return false;
    expected = sigv4_sign(key, &canonical);
    return sigv4_digest_matches(&expected, signature->claimed);
}

static const struct refusal *explain_mismatch(const struct signature *signature,
                                              const struct headers *headers, struct text *subject)
{
    for (struct text names = signature->signed_headers; names.length;) {
        struct text name = text_split(&names, ';');
        if (!headers_find(headers, name).data) {
            *subject = name;
            return REFUSAL(403, "SignatureDoesNotMatch",
                           "A header that was signed is missing. The client must send it, and no "
                           "proxy may remove it.");
        }
    }
    return REFUSAL(403, "SignatureDoesNotMatch",
                   "The signature does not match the request. Check the secret key, and that no "
                   "proxy changes the host, the path or a signed header.");
}

const struct refusal *signature_verify(const struct signature *signature,
                                       const struct signature_request *request,
                                       struct text secret_access_key, time_t now,
                                       struct text *subject)
{
    assert(signature->kind != SIGNATURE_NONE);
    const struct refusal *refusal = check_time(signature, now);
    if (!refusal && !signature_is_v2(signature))
        refusal = check_coverage(signature, request->headers, subject);
    if (!refusal && !matches(signature, request, secret_access_key))
        refusal = explain_mismatch(signature, request->headers, subject);
    return refusal;
}
