#include "http/range.h"
#include "io/buffer.h"
#include "tests/unit/unit.h"

static void expect(const char *header, uint64_t size, uint64_t start, uint64_t end)
{
    struct span span;
    assert_true(range_resolve(range_parse(text_of(header)), size, &span));
    assert_int_equal(span.start, start);
    assert_int_equal(span.end, end);
}

static bool is_satisfiable(const char *header, uint64_t size)
{
    struct span span;
    return range_resolve(range_parse(text_of(header)), size, &span);
}

TEST(a_range_is_cut_to_the_object)
{
    expect("bytes=0-0", 10, 0, 1);
    expect("bytes=5-30", 10, 5, 10);
    expect("bytes=9-", 10, 9, 10);
    expect("bytes=-3", 10, 7, 10);
    expect("bytes=-30", 10, 0, 10);
    expect("bytes=1-99999999999999999999999", 10, 1, 10);
}

TEST(a_range_that_selects_nothing_is_unsatisfiable)
{
    assert_false(is_satisfiable("bytes=10-", 10));
    assert_false(is_satisfiable("bytes=20-30", 10));
    assert_false(is_satisfiable("bytes=-0", 10));
    assert_false(is_satisfiable("bytes=99999999999999999999999-", 10));
    assert_false(is_satisfiable("bytes=0-", 0));
    assert_false(is_satisfiable("bytes=-1", 0));
    expect(NULL, 0, 0, 0);
}

TEST(malformed_and_multiple_ranges_mean_the_whole_object)
{
    const char *headers[] = {"",          "bytes=",        "bytes=-",   "bytes=5",   "bytes=5-4",
                             "bytes=a-b", "bytes=0-1,3-4", "bytes=--1", "items=0-1", "0-1"};
    for (size_t i = 0; i < COUNT_OF(headers); i++)
        assert_int_equal(range_parse(text_of(headers[i])).kind, RANGE_NONE);
}

TEST(a_range_selects_exactly_the_bytes_that_it_names)
{
    struct buffer header = {0};
    uint64_t seed = 1;
    for (int round = 0; round < 5000; round++) {
        uint64_t size = unit_random(&seed, 12), first = unit_random(&seed, 14);
        uint64_t last = first + unit_random(&seed, 14);
        header.length = 0;
        buffer_printf(&header, "bytes=%u-%u", (unsigned)first, (unsigned)last);
        struct span span;
        bool satisfiable = range_resolve(range_parse(buffer_text(&header)), size, &span);
        for (uint64_t byte = 0; byte < 30; byte++)
            assert_int_equal(satisfiable && byte >= span.start && byte < span.end,
                             byte >= first && byte <= last && byte < size);
    }
    buffer_free(&header);
}

TEST(a_content_range_must_lie_within_its_object)
{
    struct span span;
    uint64_t size;
    assert_true(range_parse_content_range(TEXT("bytes 5-9/10"), &span, &size));
    assert_true(span.start == 5 && span.end == 10 && size == 10);
    const char *headers[] = {NULL, "bytes 5-10/10", "bytes 6-5/10", "bytes */10", "bytes 5-9/*"};
    for (size_t i = 0; i < COUNT_OF(headers); i++)
        assert_false(range_parse_content_range(text_of(headers[i]), &span, &size));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_range_is_cut_to_the_object),
        cmocka_unit_test(a_range_that_selects_nothing_is_unsatisfiable),
        cmocka_unit_test(malformed_and_multiple_ranges_mean_the_whole_object),
        cmocka_unit_test(a_range_selects_exactly_the_bytes_that_it_names),
        cmocka_unit_test(a_content_range_must_lie_within_its_object),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
