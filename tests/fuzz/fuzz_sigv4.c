/* Lines: a path, a query, and headers. Nothing verifies without the secret, and what we sign with
 * it does. */
#include "http/s3/signature.h"
#include "tests/fuzz/fuzz.h"

#define NOW 1369353600 /* 20130524T000000Z */
#define SECRET TEXT("no input was signed with this")

static bool verifies(const struct signature_request *request)
{
    struct signature signature;
    const struct refusal *refusal = signature_parse(&signature, request);
    if (!refusal && signature.kind == SIGNATURE_NONE)
        return false;
    if (!refusal)
        refusal = signature_verify(&signature, request, SECRET, NOW, &(struct text){0});
    assert(!refusal || (refusal->status >= 400 && refusal->code && refusal->message));
    return !refusal;
}

static bool carries_authorisation(const struct uri_query *query)
{
    for (size_t i = 0; i < query->count; i++)
        if (signature_owns_parameter(query->parameters[i].name))
            return true;
    return false;
}

static void check_round_trip(struct signature_request request, struct text note)
{
    struct buffer path = {0}, authorization = {0};
    struct headers headers = {0};
    buffer_append_char(&path, '/');
    uri_encode_path(&path, request.path);
    headers_add(&headers, TEXT("Host"), TEXT("cache"));
    headers_add(&headers, TEXT("x-amz-date"), TEXT("20130524T000000Z"));
    headers_add(&headers, TEXT("x-amz-content-sha256"), TEXT(SIGV4_EMPTY_PAYLOAD));
    headers_add(&headers, TEXT("X-Amz-Meta-Note"), note);
    struct sigv4_request ours = {
        .method = request.method,
        .path = buffer_text(&path),
        .query = request.raw_query,
        .headers = headers.fields,
        .header_count = headers.count,
        .payload_hash = TEXT(SIGV4_EMPTY_PAYLOAD),
        .region = TEXT("us-east-1"),
        .service = TEXT("s3"),
        .time = NOW,
    };
    sigv4_authorization(&authorization, &ours, TEXT("KEY"), SECRET);
    headers_add(&headers, TEXT("Authorization"), buffer_text(&authorization));
    request.path = ours.path;
    request.headers = &headers;
    assert(verifies(&request));
    request.method = TEXT("DELETE");
    assert(!verifies(&request));
    buffer_free(&path);
    buffer_free(&authorization);
}

FUZZ(input)
{
    struct headers headers;
    struct uri_query query = {0};
    struct signature_request request = {.method = TEXT("GET"), .query = &query};
    request.path = fuzz_line(&input);
    request.raw_query = fuzz_line(&input);
    request.headers = &headers;
    fuzz_headers(&input, &headers);
    if (uri_query_parse(&query, request.raw_query)) {
        assert(!verifies(&request));
        if (!carries_authorisation(&query))
            check_round_trip(request, headers.count ? headers.fields[0].value : TEXT(""));
    }
    uri_query_free(&query);
}
