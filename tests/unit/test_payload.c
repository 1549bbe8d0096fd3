#include "http/s3/chunked.h"
#include "http/s3/payload.h"
#include "tests/unit/s3.h"

#define FORM(name) "PUT /\nx-amz-content-sha256: " name "\n"
#define DECODED(length) "x-amz-decoded-content-length: " #length "\n"
#define CRC32C "x-amz-trailer: x-amz-checksum-crc32c\n"
#define UNSIGNED_SEVEN FORM(CHUNKED_PAYLOAD) DECODED(7) CRC32C
#define TRAILER "x-amz-checksum-crc32c:sOO8/Q=="
#define SHA256_OF_ABC "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"

/* The two examples of the S3 API reference: 65 KiB of the letter a. */
static const struct example {
    const char *request, *seed, *signatures[3], *end;
} EXAMPLES[] = {
    {FORM("STREAMING-AWS4-HMAC-SHA256-PAYLOAD") DECODED(66560),
     "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9",
     {"ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
      "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497",
      "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9"},
     "\r\n"},
    {FORM("STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER") DECODED(66560) CRC32C,
     "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e",
     {"b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
      "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7",
      "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992"},
     TRAILER "\r\nx-amz-trailer-signature:"
             "d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n"},
};

static struct payload payload;
static struct buffer body, content;
static uint64_t seed = 3;

/* Feeds the body in pieces of random sizes, and gathers all that is handed out in `content`. */
static const struct refusal *decode_signed(const char *request, const char *claimed,
                                           struct text rest)
{
    const struct headers *headers = request_of(request).headers;
    struct signature signature = {
        .kind = claimed ? SIGNATURE_HEADER : SIGNATURE_NONE,
        .region = TEXT("us-east-1"),
        .service = TEXT("s3"),
        .payload_hash = claimed ? headers_find(headers, TEXT("x-amz-content-sha256")) : TEXT_NONE,
        .claimed = text_of(claimed),
        .time = EXAMPLE_TIME,
    };
    payload_free(&payload);
    content.length = 0;
    const struct refusal *refusal = payload_start(&payload, headers, &signature, EXAMPLE_SECRET);
    struct text piece;
    while (!refusal && rest.length) {
        struct text input = text_first(rest, 1 + unit_random(&seed, 1U << unit_random(&seed, 15)));
        rest = text_after(rest, input.length);
        while (!refusal && input.length) {
            refusal = payload_decode(&payload, &input, &piece);
            buffer_append_text(&content, piece);
        }
    }
    if (refusal)
        return refusal;
    refusal = payload_finish(&payload, &piece);
    buffer_append_text(&content, piece);
    return refusal;
}

static const struct refusal *decode(const char *request, const char *string)
{
    return decode_signed(request, NULL, text_of(string));
}

static void write_example(const struct example *example)
{
    static const size_t sizes[] = {65536, 1024, 0};
    body.length = 0;
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        buffer_printf(&body, "%zx;chunk-signature=%s\r\n", sizes[i], example->signatures[i]);
        memset(buffer_reserve(&body, sizes[i]), 'a', sizes[i]);
        body.length += sizes[i];
        buffer_append_text(&body, text_of(sizes[i] ? "\r\n" : example->end));
    }
}

static const struct refusal *decode_example(const struct example *example)
{
    return decode_signed(example->request, example->seed, buffer_text(&body));
}

TEST(a_plain_body_is_complete_only_when_its_hash_is_right)
{
    assert_accepted(decode(FORM(SHA256_OF_ABC) "Content-Length: 3\n", "abc"));
    assert_text_equal(buffer_text(&content), "abc");
    assert_refused(decode(FORM(SHA256_OF_ABC) "Content-Length: 3\n", "abd"),
                   "XAmzContentSHA256Mismatch");
    assert_text_equal(buffer_text(&content), "ab");
    assert_accepted(decode(FORM(SIGV4_EMPTY_PAYLOAD), ""));
    assert_refused(decode(FORM(SHA256_OF_ABC), ""), "XAmzContentSHA256Mismatch");
}

TEST(an_unsigned_body_has_only_its_length_checked)
{
    assert_accepted(decode(FORM("UNSIGNED-PAYLOAD") "Content-Length: 3\n", "abc"));
    assert_refused(decode("PUT /\nContent-Length: 3\n", "ab"), "IncompleteBody");
    assert_refused(decode("PUT /\nContent-Length: 3\n", "abcd"), "IncompleteBody");
}

TEST(a_plain_body_may_have_no_length)
{
    assert_accepted(decode(FORM(SHA256_OF_ABC) "Transfer-Encoding: chunked\n", "abc"));
    assert_true(payload.length == PAYLOAD_LENGTH_UNKNOWN);
    assert_text_equal(buffer_text(&content), "abc");
}

TEST(unsigned_chunks_yield_their_content_and_checksum)
{
    const char *bodies[] = {
        "7\r\ncontent\r\n0\r\n" TRAILER "\r\n\r\n",
        "3\r\ncon\r\n04\r\ntent\r\n0\r\n" TRAILER "\n\r\n\r\n",
        "7\r\ncontent\r\n0\r\nX-Amz-Checksum-CRC32C: sOO8/Q==\r\n",
    };
    for (size_t i = 0; i < COUNT_OF(bodies); i++) {
        assert_accepted(decode(UNSIGNED_SEVEN, bodies[i]));
        assert_text_equal(buffer_text(&content), "content");
        assert_text_equal(payload.checksum_name, "x-amz-checksum-crc32c");
        assert_text_equal(payload.checksum, "sOO8/Q==");
    }
}

TEST(bad_chunks_are_refused_before_the_content_is_complete)
{
    static const char *const cases[][2] = {
        {"8\r\ncontents\r\n0\r\n" TRAILER, "IncompleteBody"},
        {"6\r\nconten\r\n0\r\n" TRAILER, "IncompleteBody"},
        {"7\r\ncontent\r\n1\r\ns\r\n0\r\n" TRAILER, "IncompleteBody"},
        {"7\r\ncontent\r\n", "IncompleteBody"},
        {"7\r\ncontents\r\n0\r\n" TRAILER, "InvalidRequest"},
        {"7\ncontent\n0\n" TRAILER, "InvalidRequest"},
        {"-7\r\n", "InvalidRequest"},
        {"10000000000000007\r\ncontent\r\n0\r\n" TRAILER, "InvalidRequest"},
        {"7\r\ncontent\r\n0\r\n\r\n", "MalformedTrailerError"},
        {"7\r\ncontent\r\n0\r\n" TRAILER "=", "MalformedTrailerError"},
        {"7\r\ncontent\r\n0\r\n" TRAILER "\r\n" TRAILER, "MalformedTrailerError"},
        {"7\r\ncontent\r\n0\r\n" TRAILER "\r\nx-amz-acl:public-read", "MalformedTrailerError"},
        {"7\r\ncontent\r\n0\r\nx-amz-checksum-crc32c:sO\r8/Q==", "MalformedTrailerError"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        assert_refused(decode(UNSIGNED_SEVEN, cases[i][0]), cases[i][1]);
        assert_true(content.length < 7);
    }
}

TEST(framing_is_bounded)
{
    body.length = 0;
    buffer_printf(&body, "7;%600s", "");
    assert_refused(decode(UNSIGNED_SEVEN, buffer_string(&body)), "InvalidRequest");
    body.length = 0;
    buffer_printf(&body, "7\r\ncontent\r\n0\r\n" TRAILER "%600s", "");
    assert_refused(decode(UNSIGNED_SEVEN, buffer_string(&body)), "MalformedTrailerError");
}

TEST(headers_that_do_not_describe_a_body_are_refused)
{
    assert_refused(decode(FORM("abc"), ""), "InvalidArgument");
    assert_refused(decode(FORM(CHUNKED_PAYLOAD), ""), "MissingContentLength");
    assert_refused(decode(FORM("UNSIGNED-PAYLOAD") CRC32C, ""), "InvalidRequest");
    assert_refused(decode(FORM(CHUNKED_PAYLOAD) DECODED(0) "x-amz-trailer: x-amz-acl\n", ""),
                   "InvalidRequest");
    assert_refused(decode(EXAMPLES[0].request, ""), "InvalidRequest");
}

TEST(the_documented_signed_bodies_decode_however_they_are_cut)
{
    for (size_t round = 0; round < 40; round++) {
        write_example(&EXAMPLES[round % 2]);
        assert_accepted(decode_example(&EXAMPLES[round % 2]));
        assert_int_equal(content.length, 66560);
        assert_int_equal(strspn(buffer_string(&content), "a"), 66560);
        assert_text_equal(payload.checksum, round % 2 ? "sOO8/Q==" : "");
    }
}

TEST(a_signed_body_that_is_changed_or_cut_short_never_completes)
{
    for (size_t round = 0; round < 800; round++) {
        const struct example *example = &EXAMPLES[round % 2];
        write_example(example);
        /* Most of the framing is near the end. The closing line ends carry nothing. */
        size_t last = body.length - strlen("\r\n\r\n") - 1;
        size_t place = last - unit_random(&seed, round % 3 ? 300 : last + 1);
        if (round % 5)
            body.data[place] = body.data[place] == '1' ? '2' : '1';
        else
            body.length = place;
        assert_non_null(decode_example(example));
        assert_true(content.length < 66560);
    }
}

static void encode(struct text rest)
{
    struct chunked chunked = {.length = rest.length};
    body.length = 0;
    while (rest.length) {
        struct text input = text_first(rest, 1 + unit_random(&seed, 100000));
        rest = text_after(rest, input.length);
        while (input.length)
            buffer_append_text(&body, chunked_encode(&chunked, &input));
    }
    chunked_finish(&chunked, &body, TEXT("x-amz-checksum-crc32c"), TEXT("sOO8/Q=="));
}

TEST(the_encoder_frames_as_the_sdks_do)
{
    encode(TEXT("0123456789"));
    assert_text_equal(buffer_text(&body), "a\r\n0123456789\r\n0\r\n" TRAILER "\r\n\r\n");
    encode(TEXT(""));
    assert_text_equal(buffer_text(&body), "0\r\n" TRAILER "\r\n\r\n");
}

TEST(what_is_encoded_has_the_promised_length_and_decodes)
{
    static char original[3 * CHUNKED_SIZE];
    for (size_t i = 0; i < sizeof original; i++)
        original[i] = (char)unit_random(&seed, 256);
    static const size_t rests[] = {0, 1, 15, 16, 255, 256, 4095, 4096, CHUNKED_SIZE - 1};
    for (size_t i = 0; i < 3 * COUNT_OF(rests); i++) {
        struct text plain = {original, i % 3 * CHUNKED_SIZE + rests[i / 3]};
        struct buffer request = {0};
        buffer_printf(&request, FORM(CHUNKED_PAYLOAD) CRC32C "x-amz-decoded-content-length: %zu",
                      plain.length);
        encode(plain);
        assert_accepted(decode_signed(buffer_string(&request), NULL, buffer_text(&body)));
        assert_true(text_equal(buffer_text(&content), plain));
        assert_int_equal(body.length, chunked_length(plain.length, payload.checksum_name,
                                                     payload.checksum_length));
        buffer_free(&request);
    }
}

TEST(aws_chunked_is_no_encoding_of_the_content)
{
    static const char *const cases[][2] = {
        {"aws-chunked", ""},
        {"aws-chunked, gzip", "gzip"},
        {"deflate, gzip,AWS-Chunked", "deflate, gzip"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        body.length = 0;
        payload_write_encoding(&body, text_of(cases[i][0]));
        assert_text_equal(buffer_text(&body), cases[i][1]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_plain_body_is_complete_only_when_its_hash_is_right),
        cmocka_unit_test(an_unsigned_body_has_only_its_length_checked),
        cmocka_unit_test(a_plain_body_may_have_no_length),
        cmocka_unit_test(unsigned_chunks_yield_their_content_and_checksum),
        cmocka_unit_test(bad_chunks_are_refused_before_the_content_is_complete),
        cmocka_unit_test(framing_is_bounded),
        cmocka_unit_test(headers_that_do_not_describe_a_body_are_refused),
        cmocka_unit_test(the_documented_signed_bodies_decode_however_they_are_cut),
        cmocka_unit_test(a_signed_body_that_is_changed_or_cut_short_never_completes),
        cmocka_unit_test(the_encoder_frames_as_the_sdks_do),
        cmocka_unit_test(what_is_encoded_has_the_promised_length_and_decodes),
        cmocka_unit_test(aws_chunked_is_no_encoding_of_the_content),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
