#include "daemon/auth/grants.h"
#include "tests/unit/unit.h"

static bool covers(const char *grant, const char *bucket, const char *key)
{
    struct settings_list grants = {&(char *){(char *)grant}, 1};
    return grants_cover(&grants, text_of(bucket), text_of(key));
}

TEST(the_bucket_is_a_glob_and_the_prefix_is_plain)
{
    assert_true(covers("logs-*/web/", "logs-1", "web/a"));
    assert_true(covers("logs/", "logs", ""));
    assert_false(covers("logs/", "logs-1", "a"));
    assert_false(covers("logs/web/", "logs", "web"));
    assert_false(covers("logs/web/", "logs", "/web/a"));
    assert_false(covers("logs/w*", "logs", "web"));
}

TEST(dots_may_not_lead_out_of_the_prefix)
{
    assert_true(covers("b/web/", "b", "web/a/../c"));
    assert_true(covers("b/web/", "b", "web/..a/.../c.."));
    assert_true(covers("b/", "b", "a/.."));
    assert_true(covers("b/web-", "b", "web-1/a/../c"));
    assert_false(covers("b/web/", "b", "web/.."));
    assert_false(covers("b/web/", "b", "web/a/../../c"));
    assert_false(covers("b/web/", "b", "web//./../c"));
    assert_false(covers("b/web-", "b", "web-1/../c"));
    assert_false(covers("b/", "b", "../other/c"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_bucket_is_a_glob_and_the_prefix_is_plain),
        cmocka_unit_test(dots_may_not_lead_out_of_the_prefix),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
