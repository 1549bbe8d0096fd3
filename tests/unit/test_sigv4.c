#include "http/date.h"
#include "http/s3/sigv4.h"
#include "http/s3/uri.h"
#include "tests/unit/vectors.h"

/* The GetObject example of the S3 API reference. */
#define SECRET TEXT("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY")
#define SIGNATURE "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"

static struct sigv4_request example(struct header headers[4])
{
    headers[0] = (struct header){TEXT("x-amz-date"), TEXT("20130524T000000Z")};
    headers[1] = (struct header){TEXT("Range"), TEXT("bytes=0-9")};
    headers[2] = (struct header){TEXT("Host"), TEXT("examplebucket.s3.amazonaws.com")};
    headers[3] = (struct header){TEXT("X-Amz-Content-SHA256"), TEXT(SIGV4_EMPTY_PAYLOAD)};
    return (struct sigv4_request){
        .method = TEXT("GET"),
        .path = TEXT("/test.txt"),
        .headers = headers,
        .header_count = 4,
        .payload_hash = TEXT(SIGV4_EMPTY_PAYLOAD),
        .region = TEXT("us-east-1"),
        .service = TEXT("s3"),
        .time = 1369353600,
    };
}

static struct sigv4_digest sign(const struct sigv4_request *request, struct text secret)
{
    return sigv4_sign(sigv4_key_find(secret, request->time, request->region, request->service),
                      request);
}

static bool sign_alike(const struct sigv4_request *a, const struct sigv4_request *b)
{
    struct sigv4_digest first = sign(a, SECRET), second = sign(b, SECRET);
    return sigv4_digest_matches(&first, sigv4_digest_text(&second));
}

TEST(signs_the_documented_example)
{
    struct header headers[4];
    struct sigv4_request request = example(headers);
    struct buffer out = {0};
    sigv4_authorization(&out, &request, TEXT("KEY"), SECRET);
    assert_text_equal(buffer_text(&out),
                      "AWS4-HMAC-SHA256 Credential=KEY/20130524/us-east-1/s3/aws4_request, "
                      "SignedHeaders=host;range;x-amz-content-sha256;x-amz-date, "
                      "Signature=" SIGNATURE);
    buffer_free(&out);
}

TEST(the_order_and_spelling_of_a_query_do_not_matter)
{
    struct header headers[4];
    struct sigv4_request a = example(headers), b = a;
    a.query = TEXT("a=1&a=2&a-b=%2F%20&acl=&z=%25");
    b.query = TEXT("z=%&acl&&a-b=/+&%61=2&a=1");
    assert_true(sign_alike(&a, &b));
    b.query = TEXT("a=1&a=2&a-b=%2F%2B&acl=&z=%25");
    assert_false(sign_alike(&a, &b));
}

TEST(repeated_headers_join_in_order_and_spaces_collapse)
{
    struct header joined[4], repeated[4];
    struct sigv4_request a = example(joined), b = example(repeated);
    a.header_count = 3;
    joined[1] = (struct header){TEXT("x-amz-meta-a"), TEXT("z y,x")};
    repeated[1] = (struct header){TEXT("X-Amz-Meta-A"), TEXT(" z \t y ")};
    repeated[3] = (struct header){TEXT("x-amz-meta-a"), TEXT("x")};
    assert_true(sign_alike(&a, &b));
    joined[1].value = TEXT("x,z y");
    assert_false(sign_alike(&a, &b));
}

TEST(the_key_cache_never_confuses_two_keys)
{
    static const char *const names[] = {"a", "b", "ab", "ba"};
    struct sigv4_digest seen[256] = {0};
    struct header headers[4];
    uint64_t seed = 1;
    for (int round = 0; round < 3000; round++) {
        uint64_t choice = unit_random(&seed, COUNT_OF(seen));
        struct sigv4_request request = example(headers);
        request.region = text_of(names[choice % 4]);
        request.service = text_of(names[choice / 4 % 4]);
        struct sigv4_key *key = sigv4_key_find(text_of(names[choice / 16 % 4]),
                                               request.time + (time_t)(choice / 64) * 86400,
                                               request.region, request.service);
        struct sigv4_digest signature = sigv4_sign(key, &request);
        if (!seen[choice].hex[0])
            seen[choice] = signature;
        for (size_t i = 0; i < COUNT_OF(seen); i++)
            assert_int_equal(memcmp(&seen[i], &signature, sizeof signature) == 0, i == choice);
    }
}

TEST(a_copied_key_outlives_the_cache)
{
    struct header headers[4];
    struct sigv4_request request = example(headers);
    struct sigv4_key *key =
        sigv4_key_copy(sigv4_key_find(SECRET, request.time, request.region, request.service));
    for (time_t day = 0; day < 200; day++)
        sigv4_key_find(SECRET, day * 86400, request.region, request.service);
    struct sigv4_digest signature = sigv4_sign(key, &request);
    assert_text_equal(sigv4_digest_text(&signature), SIGNATURE);
    sigv4_key_free(key);
}

static void check_vector(struct vector *vector)
{
    static struct headers covered;
    covered.count = 0;
    for (size_t i = 0; i < vector->headers.count; i++) {
        struct header field = vector->headers.fields[i];
        if (!text_equal(field.name, TEXT("Authorization")) &&
            !(vector->token_is_unsigned && text_equal(field.name, TEXT("X-Amz-Security-Token"))))
            headers_add(&covered, field.name, field.value);
    }
    struct buffer path = {0}, out = {0};
    uri_encode_path(&path, vector->path);
    struct sigv4_digest hash = sigv4_hash(vector->body);
    struct sigv4_request request = {
        .method = vector->method,
        .path = buffer_text(&path),
        .query = vector->query,
        .headers = covered.fields,
        .header_count = covered.count,
        .payload_hash = sigv4_digest_text(&hash),
        .region = vector->region,
        .service = vector->service,
    };
    assert_true(date_parse_iso(headers_find(&covered, TEXT("x-amz-date")), &request.time));
    sigv4_authorization(&out, &request, vector->access_key_id, vector->secret);
    if (!text_equal(buffer_text(&out), headers_find(&vector->headers, TEXT("authorization"))))
        fail_msg("%s: %s", vector->folder, buffer_string(&out));
    buffer_free(&path);
    buffer_free(&out);
}

TEST(signs_the_aws_vectors)
{
    vectors_run("header-signed-request.txt", check_vector);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(signs_the_documented_example),
        cmocka_unit_test(the_order_and_spelling_of_a_query_do_not_matter),
        cmocka_unit_test(repeated_headers_join_in_order_and_spaces_collapse),
        cmocka_unit_test(the_key_cache_never_confuses_two_keys),
        cmocka_unit_test(a_copied_key_outlives_the_cache),
        cmocka_unit_test(signs_the_aws_vectors),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
