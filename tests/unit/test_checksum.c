#include "http/s3/checksum.h"
#include "tests/unit/unit.h"

static bool sums_to(const char *header, struct text content, size_t split, const char *value)
{
    struct checksum *checksum = checksum_new(text_of(header));
    checksum_add(checksum, text_first(content, split));
    checksum_add(checksum, text_after(content, split));
    bool matches = checksum_matches(checksum, text_of(value));
    checksum_free(checksum);
    return matches;
}

/* Each algorithm's published value for its content, in base64. */
static const struct {
    const char *header, *content, *value;
} KNOWN[] = {
    {"x-amz-checksum-crc32", "123456789", "y/Q5Jg=="},
    {"x-amz-checksum-crc32c", "123456789", "4waSgw=="},
    {"x-amz-checksum-crc64nvme", "123456789", "rosUhgp5mIg="},
    {"x-amz-checksum-md5", "abc", "kAFQmDzST7DWlj99KOF/cg=="},
    {"x-amz-checksum-sha1", "abc", "qZk+NkcGgWq6PiVxeFDCbJzQ2J0="},
    {"x-amz-checksum-sha256", "abc", "ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0="},
    {"x-amz-checksum-sha512", "abc",
     "3a81oZNherrMQXNJriBBMRLm+k6JqX6iCp7u5ktV05ohkpkqJ0/BqDa6PCOj/uu9RU1EI2Q86A4qmslPpUyknw=="},
    {"x-amz-checksum-xxhash64", "", "70bbN1HY6Zk="},
    {"x-amz-checksum-xxhash3", "", "LQaABTjTlMI="},
    {"x-amz-checksum-xxhash128", "", "maoG0wFHmNhgAcMkRo1Jfw=="},
};

TEST(each_algorithm_gives_its_known_value_however_the_content_is_split)
{
    for (size_t i = 0; i < COUNT_OF(KNOWN); i++) {
        struct text content = text_of(KNOWN[i].content);
        for (size_t split = 0; split <= content.length; split++)
            assert_true(sums_to(KNOWN[i].header, content, split, KNOWN[i].value));
        assert_false(sums_to(KNOWN[i].header, TEXT("other content"), 0, KNOWN[i].value));
    }
}

TEST(an_unknown_algorithm_has_no_checksum)
{
    assert_null(checksum_new(TEXT("x-amz-checksum-mode")));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_algorithm_gives_its_known_value_however_the_content_is_split),
        cmocka_unit_test(an_unknown_algorithm_has_no_checksum),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
