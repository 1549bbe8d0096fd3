#include "http/conditions.h"
#include "tests/unit/unit.h"

#define ETAG TEXT("\"abc\"")
#define OTHER TEXT("\"xyz\"")
#define MODIFIED 784111777
#define BEFORE TEXT("Sun, 06 Nov 1994 08:49:36 GMT")
#define THEN TEXT("Sun, 06 Nov 1994 08:49:37 GMT")
#define AFTER TEXT("Sun, 06 Nov 1994 08:49:38 GMT")

#define expect(result, ...)                                                                  \
    assert_int_equal(conditions_evaluate(&(struct conditions){__VA_ARGS__}, ETAG, MODIFIED), \
                     CONDITIONS_##result)

static bool allows_range(struct text validator)
{
    return conditions_allow_range(&(struct conditions){.if_range = validator}, ETAG, MODIFIED);
}

TEST(tags_match_in_lists_without_quotes_and_by_a_star)
{
    const char *matching[] = {"\"abc\"", "abc", "*", "\"x\", \"abc\"", "x , abc ,y"};
    for (size_t i = 0; i < COUNT_OF(matching); i++) {
        expect(PASS, .if_match = text_of(matching[i]));
        expect(NOT_MODIFIED, .if_none_match = text_of(matching[i]));
    }
    const char *others[] = {"\"ab\"", "\"ABC\"", "\"*\"", "\"x,abc,y\"", "\"", ","};
    for (size_t i = 0; i < COUNT_OF(others); i++) {
        expect(FAILED_MATCH, .if_match = text_of(others[i]));
        expect(PASS, .if_none_match = text_of(others[i]));
    }
}

TEST(a_weak_tag_is_good_only_for_if_none_match)
{
    expect(NOT_MODIFIED, .if_none_match = TEXT("W/\"abc\""));
    expect(FAILED_MATCH, .if_match = TEXT("W/\"abc\""));
    assert_false(allows_range(TEXT("W/\"abc\"")));
}

TEST(dates_compare_to_the_second)
{
    expect(PASS, .if_modified_since = BEFORE);
    expect(NOT_MODIFIED, .if_modified_since = THEN);
    expect(FAILED_UNMODIFIED, .if_unmodified_since = BEFORE);
    expect(PASS, .if_unmodified_since = THEN);
}

TEST(a_date_that_cannot_be_compared_is_ignored)
{
    expect(PASS, .if_modified_since = TEXT("today"), .if_unmodified_since = TEXT("today"));
    assert_int_equal(conditions_evaluate(&(struct conditions){.if_modified_since = THEN}, ETAG, -1),
                     CONDITIONS_PASS);
}

TEST(a_tag_overrides_its_date_and_412_comes_before_304)
{
    expect(PASS, .if_match = ETAG, .if_unmodified_since = BEFORE);
    expect(NOT_MODIFIED, .if_none_match = ETAG, .if_modified_since = BEFORE);
    expect(PASS, .if_none_match = OTHER, .if_modified_since = AFTER);
    expect(FAILED_MATCH, .if_match = OTHER, .if_none_match = ETAG);
    expect(FAILED_UNMODIFIED, .if_unmodified_since = BEFORE, .if_none_match = ETAG);
}

TEST(if_range_needs_the_exact_tag_or_date)
{
    assert_true(allows_range(TEXT_NONE));
    assert_true(allows_range(ETAG));
    assert_true(allows_range(THEN));
    assert_false(allows_range(OTHER));
    assert_false(allows_range(AFTER));
    assert_false(allows_range(TEXT("*")));
}

TEST(a_list_matches_when_any_of_its_tags_does)
{
    static const char *const tags[] = {"\"abc\"", "abc", "\"a,abc\"", "abcd", "W/\"b\"", ""};
    uint64_t seed = 1;
    for (int round = 0; round < 2000; round++) {
        char list[80], *end = list;
        bool matches = false;
        for (uint64_t count = 1 + unit_random(&seed, 4); count; count--) {
            uint64_t tag = unit_random(&seed, COUNT_OF(tags));
            matches |= tag < 2;
            end = stpcpy(stpcpy(end, tags[tag]), unit_random(&seed, 2) ? "," : " , ");
        }
        struct conditions conditions = {.if_match = text_of(list)};
        assert_int_equal(conditions_evaluate(&conditions, ETAG, MODIFIED),
                         matches ? CONDITIONS_PASS : CONDITIONS_FAILED_MATCH);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(tags_match_in_lists_without_quotes_and_by_a_star),
        cmocka_unit_test(a_weak_tag_is_good_only_for_if_none_match),
        cmocka_unit_test(dates_compare_to_the_second),
        cmocka_unit_test(a_date_that_cannot_be_compared_is_ignored),
        cmocka_unit_test(a_tag_overrides_its_date_and_412_comes_before_304),
        cmocka_unit_test(if_range_needs_the_exact_tag_or_date),
        cmocka_unit_test(a_list_matches_when_any_of_its_tags_does),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
