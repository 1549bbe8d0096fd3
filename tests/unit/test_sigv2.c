#include "http/s3/operation.h"
#include "http/s3/sigv2.h"
#include "tests/unit/s3.h"

/* The first example of version 2 in S3's manual, for the bucket "johnsmith" in the host name. */
#define PUPPY_TIME ((time_t)1175024202)
#define PUPPY                                                        \
    "GET /photos/puppy.jpg\nDate: Tue, 27 Mar 2007 19:36:42 +0000\n" \
    "Authorization: AWS AKIAIOSFODNN7EXAMPLE:bWq2s1WEIj+Ydj0vQ697zp+IXMU=\n"

static const struct refusal *check(const char *string, const char *bucket, time_t now)
{
    struct signature signature;
    struct signature_request request = request_of(string);
    request.host_bucket = text_of(bucket);
    assert_accepted(signature_parse(&signature, &request));
    assert_true(signature_is_v2(&signature));
    return signature_verify(&signature, &request, EXAMPLE_SECRET, now, &(struct text){0});
}

/* NULL if it is refused. The result lasts until the next call. */
static const char *string_of(const char *string)
{
    static struct buffer out;
    struct signature_request request = request_of(string);
    out.length = 0;
    return sigv2_write_string(&out, &request, TEXT("1")) ? buffer_string(&out) : NULL;
}

TEST(the_example_verifies_for_its_bucket_and_its_time)
{
    assert_accepted(check(PUPPY, "johnsmith", PUPPY_TIME));
    assert_refused(check(PUPPY, "other", PUPPY_TIME), "SignatureDoesNotMatch");
    assert_refused(check(PUPPY, "johnsmith", PUPPY_TIME + 1000), "RequestTimeTooSkewed");
    assert_refused(check("GET /\nAuthorization: AWS KEY:c2ln\n", NULL, 0), "AccessDenied");
    assert_refused(check("GET /?AWSAccessKeyId=KEY&Expires=1&Signature=c2ln", NULL, 2),
                   "AccessDenied");
    assert_refused(check("GET /?AWSAccessKeyId=KEY&Signature=c2ln", NULL, 0), "AccessDenied");
}

TEST(headers_and_subresources_are_sorted_and_joined)
{
    assert_string_equal(string_of("PUT /b/k?uploadId=u%2B&v=1&partNumber=2&x-amz-acl=private\n"
                                  "X-Amz-Meta-A: 2\nContent-Type: t\nx-amz-meta-a: 1\n"),
                        "PUT\n\nt\n1\nx-amz-acl:private\nx-amz-meta-a:2,1\n"
                        "/b/k?partNumber=2&uploadId=u+");
}

TEST(one_field_cannot_stand_for_two)
{
    assert_null(string_of("PUT /b/k?x-amz-meta-a=1%0Ax-amz-tagging:b"));
    assert_null(string_of("PUT /b/k?x-amz-meta-a:1=2"));
    assert_null(string_of("GET /b/k?response-expires=1%26versionId=2"));
    assert_non_null(string_of("GET /b/k?response-content-disposition=R%26D"));
}

/* Whatever is appended to a request either changes what is signed, or leaves it the operation that
 * it was, or makes it one that version 2 may not do. */
TEST(no_unsigned_parameter_selects_another_operation)
{
    static const char *const methods[] = {"GET", "PUT", "POST", "DELETE"};
    static const char *const parameters[] = {"acl",
                                             "attributes",
                                             "tagging",
                                             "legal-hold",
                                             "retention",
                                             "restore",
                                             "select",
                                             "torrent",
                                             "uploads",
                                             "uploadId=u",
                                             "partNumber=1",
                                             "delete",
                                             "versions",
                                             "location",
                                             "encryption",
                                             "policyStatus",
                                             "publicAccessBlock",
                                             "ownershipControls",
                                             "intelligent-tiering",
                                             "prefix=a",
                                             "novel",
                                             "x-amz-copy-source=c/d",
                                             "x-id=a"};
    struct buffer request = {0}, before = {0};
    uint64_t seed = 2;
    for (int round = 0; round < 5000; round++) {
        enum operation_level level =
            unit_random(&seed, 2) ? OPERATION_ON_OBJECT : OPERATION_ON_BUCKET;
        request.length = before.length = 0;
        buffer_printf(&request, "%s /p?", methods[unit_random(&seed, COUNT_OF(methods))]);
        enum operation_id was = S3_UNKNOWN;
        for (int step = 0; step < 3; step++) {
            const char *string = string_of(buffer_string(&request));
            struct signature_request parsed = request_of(buffer_string(&request));
            enum operation_id id =
                operation_classify(parsed.method, level, parsed.query, parsed.headers).id;
            if (strcmp(string, buffer_string(&before)) == 0)
                assert_true(id == was || id == S3_UNKNOWN);
            was = id;
            before.length = 0;
            buffer_append_text(&before, text_of(string));
            buffer_printf(&request, "%s&", parameters[unit_random(&seed, COUNT_OF(parameters))]);
        }
    }
    buffer_free(&request);
    buffer_free(&before);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_example_verifies_for_its_bucket_and_its_time),
        cmocka_unit_test(headers_and_subresources_are_sorted_and_joined),
        cmocka_unit_test(one_field_cannot_stand_for_two),
        cmocka_unit_test(no_unsigned_parameter_selects_another_operation),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
