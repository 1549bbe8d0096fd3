/* What the tests of http/s3/ share: requests written as text, and checks of refusals. */
#pragma once

#include "http/s3/signature.h"
#include "tests/unit/unit.h"

/* The key and the time of the examples in the S3 API reference. */
#define EXAMPLE_SECRET TEXT("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY")
#define EXAMPLE_TIME ((time_t)1369353600)

#define assert_accepted(refusal) assert_string_equal(refusal_code(refusal), "accepted")
#define assert_refused(refusal, code) assert_string_equal(refusal_code(refusal), code)

static inline const char *refusal_code(const struct refusal *refusal)
{
    return refusal ? refusal->code : "accepted";
}

/* Reads "METHOD TARGET\nname: value\n...". The result lasts until the next call. */
static inline struct signature_request request_of(const char *string)
{
    static struct headers headers;
    static struct uri_query query;
    struct text rest = text_of(string), line = text_split(&rest, '\n');
    struct signature_request request = {.query = &query, .headers = &headers};
    request.method = text_split(&line, ' ');
    request.path = text_split(&line, '?');
    request.raw_query = line;
    assert_true(uri_query_parse(&query, line));
    headers.count = 0;
    for (struct header field; headers_next(&rest, &field);)
        headers_add(&headers, field.name, field.value);
    return request;
}
