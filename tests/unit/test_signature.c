#include "tests/unit/s3.h"
#include "tests/unit/vectors.h"

#define HOST "Host: examplebucket.s3.amazonaws.com\n"
#define DATE "x-amz-date: 20130524T000000Z\n"
#define HASH "x-amz-content-sha256: " SIGV4_EMPTY_PAYLOAD "\n"
#define CREDENTIAL "AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request"
#define AUTHORIZATION                                            \
    "Authorization: AWS4-HMAC-SHA256 Credential=" CREDENTIAL "," \
    "SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,"  \
    "Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41\n"

/* Both are examples from the S3 API reference. */
#define SIGNED_GET "GET /test.txt\n" HOST "Range: bytes=0-9\n" HASH DATE AUTHORIZATION
#define PRESIGNED_FOR(seconds)                                                        \
    "GET /test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=" CREDENTIAL     \
    "&X-Amz-Date=20130524T000000Z&X-Amz-Expires=" seconds "&X-Amz-SignedHeaders=host" \
    "&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404\n" HOST
#define PRESIGNED_GET PRESIGNED_FOR("86400")

static struct signature signature;

static const struct refusal *check_at(const char *string, time_t age)
{
    struct signature_request request = request_of(string);
    const struct refusal *refusal = signature_parse(&signature, &request);
    return refusal ? refusal
                   : signature_verify(&signature, &request, EXAMPLE_SECRET, EXAMPLE_TIME + age,
                                      &(struct text){0});
}

static const struct refusal *check(const char *string)
{
    return check_at(string, 0);
}

/* Signs all of one request, and checks another that arrives with that signature. */
static const struct refusal *check_as(const char *signed_as, const char *sent_as)
{
    static struct buffer sent;
    struct signature_request request = request_of(signed_as);
    struct sigv4_request canonical = {
        request.method,         request.path,
        request.raw_query,      request.headers->fields,
        request.headers->count, TEXT(SIGV4_EMPTY_PAYLOAD),
        TEXT("auto"),           TEXT("s3"),
        EXAMPLE_TIME,
    };
    sent.length = 0;
    buffer_printf(&sent, "%sAuthorization: ", sent_as);
    sigv4_authorization(&sent, &canonical, TEXT("team/key"), EXAMPLE_SECRET);
    return check(buffer_string(&sent));
}

TEST(a_signed_header_names_its_key_and_what_it_covers)
{
    assert_accepted(check(SIGNED_GET "User-Agent: test\n"));
    assert_int_equal(signature.kind, SIGNATURE_HEADER);
    assert_text_equal(signature.access_key_id, "AKIAIOSFODNN7EXAMPLE");
    assert_true(signature_covers(&signature, TEXT("Range")));
    assert_false(signature_covers(&signature, TEXT("User-Agent")));
}

TEST(another_secret_does_not_verify)
{
    struct signature_request request = request_of(SIGNED_GET);
    assert_accepted(signature_parse(&signature, &request));
    assert_refused(
        signature_verify(&signature, &request, TEXT("other"), EXAMPLE_TIME, &(struct text){0}),
        "SignatureDoesNotMatch");
}

TEST(an_unsigned_request_is_anonymous)
{
    struct signature_request request = request_of("GET /a?x-id=GetObject\n" HOST);
    assert_accepted(signature_parse(&signature, &request));
    assert_int_equal(signature.kind, SIGNATURE_NONE);
}

TEST(clocks_may_differ_by_fifteen_minutes)
{
    assert_accepted(check_at(SIGNED_GET, 900));
    assert_accepted(check_at(SIGNED_GET, -900));
    assert_refused(check_at(SIGNED_GET, 901), "RequestTimeTooSkewed");
    assert_refused(check_at(SIGNED_GET, -901), "RequestTimeTooSkewed");
}

TEST(a_presigned_url_holds_for_its_lifetime)
{
    assert_accepted(check_at(PRESIGNED_GET, -900));
    assert_accepted(check_at(PRESIGNED_GET "Range: bytes=1-\n", 86400));
    assert_refused(check_at(PRESIGNED_GET, 86401), "AccessDenied");
    assert_refused(check_at(PRESIGNED_GET, -901), "AccessDenied");
    assert_refused(check(PRESIGNED_FOR("604800")), "SignatureDoesNotMatch");
    assert_refused(check(PRESIGNED_FOR("604801")), "AccessDenied");
    assert_refused(check(PRESIGNED_FOR("-7")), "AccessDenied");
}

TEST(a_signed_range_cannot_be_changed_dropped_or_repeated)
{
    assert_refused(check("GET /test.txt\n" HOST "Range: bytes=0-8\n" HASH DATE AUTHORIZATION),
                   "SignatureDoesNotMatch");
    assert_refused(check("GET /test.txt\n" HOST HASH DATE AUTHORIZATION), "SignatureDoesNotMatch");
    assert_refused(check(SIGNED_GET "Range: bytes=0-9\n"), "SignatureDoesNotMatch");
}

TEST(host_and_amz_headers_must_be_signed)
{
    assert_refused(check(SIGNED_GET "X-Amz-Acl: public-read\n"), "AccessDenied");
    assert_refused(check(PRESIGNED_GET "x-amz-copy-source: a/b\n"), "AccessDenied");
    assert_refused(check_as("GET /\n" DATE HASH, "GET /\n" HOST DATE HASH), "AccessDenied");
    assert_accepted(check_as("GET /\n" HOST DATE, "GET /\n" HOST DATE HASH));
    assert_refused(check_as("GET /\n" HOST DATE, "GET /\n" HOST DATE), "InvalidRequest");
}

TEST(spaces_collapse_and_repeated_headers_join)
{
    assert_accepted(check_as("PUT /a\n" HOST DATE HASH "x-amz-meta-a: b c,d\n",
                             "PUT /a\nX-Amz-Meta-A: b  c\n" HOST DATE HASH "x-amz-meta-a: d\n"));
    assert_text_equal(signature.access_key_id, "team/key");
}

TEST(the_date_header_stands_in_for_x_amz_date)
{
    const char *request = "GET /\n" HOST HASH "Date: Fri, 24 May 2013 00:00:00 -0000\n";
    assert_accepted(check_as(request, request));
}

TEST(a_path_verifies_as_sent_or_in_its_canonical_spelling)
{
    const char *sent = "GET /pic(1)+%7e\n" HOST DATE HASH;
    assert_accepted(check_as(sent, sent));
    assert_accepted(check_as("GET /pic%281%29%2B~\n" HOST DATE HASH, sent));
    assert_refused(check_as("GET /pic%281%29%20~\n" HOST DATE HASH, sent), "SignatureDoesNotMatch");
    assert_refused(check_as("GET /a/b\n" HOST DATE HASH, "GET /a//b\n" HOST DATE HASH),
                   "SignatureDoesNotMatch");
}

#define WITH(credential)                                                    \
    "GET /\n" HOST "Authorization: AWS4-HMAC-SHA256 Credential=" credential \
    ", SignedHeaders=host, Signature=0\n"

TEST(malformed_authorisations_get_the_codes_of_s3)
{
    assert_refused(check("GET /\nAuthorization: Bearer a\n"), "InvalidArgument");
    assert_refused(check(PRESIGNED_GET AUTHORIZATION), "InvalidArgument");
    assert_refused(check(WITH(CREDENTIAL)), "AccessDenied");
    assert_refused(check(WITH("") DATE), "AuthorizationHeaderMalformed");
    assert_refused(check(WITH("20130524/r/s3/aws4_request") DATE), "AuthorizationHeaderMalformed");
    assert_refused(check(WITH("k/20130523/r/s3/aws4_request") DATE),
                   "AuthorizationHeaderMalformed");
    assert_refused(check("GET /?X-Amz-Signature=0\n"), "AuthorizationQueryParametersError");
    assert_refused(check(PRESIGNED_FOR("")), "AuthorizationQueryParametersError");
}

TEST(no_changed_byte_goes_unnoticed)
{
    static const char replacements[] = "!/;=17Q";
    uint64_t seed = 2;
    for (int round = 0; round < 5000; round++) {
        char *request = text_copy(round % 2 ? TEXT(SIGNED_GET) : TEXT(PRESIGNED_GET));
        char *byte = request + unit_random(&seed, strlen(request));
        char replacement = replacements[unit_random(&seed, strlen(replacements))];
        bool changes = replacement != *byte;
        *byte = replacement;
        struct signature_request parsed = request_of(request);
        /* Another key has another secret, which is for the caller to find. */
        if (changes && !signature_parse(&signature, &parsed) &&
            text_equal(signature.access_key_id, TEXT("AKIAIOSFODNN7EXAMPLE")) &&
            !signature_verify(&signature, &parsed, EXAMPLE_SECRET, EXAMPLE_TIME, &(struct text){0}))
            fail_msg("accepted: %s", request);
        free(request);
    }
}

static void check_vector(struct vector *vector)
{
    static struct uri_query query;
    assert_true(uri_query_parse(&query, vector->query));
    struct signature_request request = {vector->method, vector->path, vector->query, &query,
                                        .headers = &vector->headers};
    assert_accepted(signature_parse(&signature, &request));
    assert_true(text_equal(signature.access_key_id, vector->access_key_id));
    /* The vectors are for other services, which hash the body and can add a token after signing. */
    static struct sigv4_digest hash;
    hash = sigv4_hash(vector->body);
    signature.payload_hash = sigv4_digest_text(&hash);
    const struct refusal *refusal =
        signature_verify(&signature, &request, vector->secret, signature.time, &(struct text){0});
    if ((refusal != NULL) != vector->token_is_unsigned)
        fail_msg("%s: %s", vector->folder, refusal_code(refusal));
}

TEST(verifies_the_aws_vectors_signed_in_headers)
{
    vectors_run("header-signed-request.txt", check_vector);
}

TEST(verifies_the_aws_vectors_signed_in_queries)
{
    vectors_run("query-signed-request.txt", check_vector);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_signed_header_names_its_key_and_what_it_covers),
        cmocka_unit_test(another_secret_does_not_verify),
        cmocka_unit_test(an_unsigned_request_is_anonymous),
        cmocka_unit_test(clocks_may_differ_by_fifteen_minutes),
        cmocka_unit_test(a_presigned_url_holds_for_its_lifetime),
        cmocka_unit_test(a_signed_range_cannot_be_changed_dropped_or_repeated),
        cmocka_unit_test(host_and_amz_headers_must_be_signed),
        cmocka_unit_test(spaces_collapse_and_repeated_headers_join),
        cmocka_unit_test(the_date_header_stands_in_for_x_amz_date),
        cmocka_unit_test(a_path_verifies_as_sent_or_in_its_canonical_spelling),
        cmocka_unit_test(malformed_authorisations_get_the_codes_of_s3),
        cmocka_unit_test(no_changed_byte_goes_unnoticed),
        cmocka_unit_test(verifies_the_aws_vectors_signed_in_headers),
        cmocka_unit_test(verifies_the_aws_vectors_signed_in_queries),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
