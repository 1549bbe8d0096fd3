#include "http/date.h"
#include "tests/unit/unit.h"

#define MOMENT 784111777

TEST(reads_every_form_of_an_http_date)
{
    const char *forms[] = {"Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 GMT",
                           "Sun Nov  6 08:49:37 1994", "Sun, 6 Nov 1994 08:49:37 +0000"};
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        time_t time = 0;
        assert_true(date_parse_http(text_of(forms[i]), &time));
        assert_int_equal(time, MOMENT);
    }
}

TEST(reads_iso_dates_with_fractions_and_offsets)
{
    const char *forms[] = {"19941106T084937Z", "1994-11-06T08:49:37.999Z",
                           "1994-11-06T10:19:37+01:30", "1994-11-05T23:49:37.1-0900"};
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        time_t time = 0;
        assert_true(date_parse_iso(text_of(forms[i]), &time));
        assert_int_equal(time, MOMENT);
    }
}

TEST(refuses_what_is_not_a_date)
{
    const char *texts[] = {
        NULL,
        "0",
        "Sun, 31 Jun 1994 08:49:37 GMT",
        "Sun, 06 Nov 1994 24:49:37 GMT",
        "Sun, 06 Nov 1994 08:49:37 PST",
        "Sun, 06 Nov 1994 08:49:37 GMT!",
        "21000229T000000Z",
        "19941306T084937Z",
        "19941106T084937",
        "1994-11-06T08:49:37",
        "1994-11-06T08:49:37.Z",
    };
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        time_t time;
        assert_false(date_parse_http(text_of(texts[i]), &time));
        assert_false(date_parse_iso(text_of(texts[i]), &time));
    }
}

TEST(dates_are_written_as_libc_does_and_read_back)
{
    struct buffer http = {0}, amz = {0};
    uint64_t seed = 1;
    for (int round = 0; round < 10000; round++) {
        time_t time = (time_t)unit_random(&seed, 253402300800), parsed;
        char expected[64];
        http.length = amz.length = 0;

        date_write_http(&http, time);
        strftime(expected, sizeof expected, "%a, %d %b %Y %T GMT", gmtime(&time));
        assert_text_equal(buffer_text(&http), expected);
        assert_true(date_parse_http(buffer_text(&http), &parsed) && parsed == time);

        date_write_amz(&amz, time);
        strftime(expected, sizeof expected, "%Y%m%dT%H%M%SZ", gmtime(&time));
        assert_text_equal(buffer_text(&amz), expected);
        assert_true(date_parse_iso(buffer_text(&amz), &parsed) && parsed == time);
    }
    buffer_free(&http);
    buffer_free(&amz);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(reads_every_form_of_an_http_date),
        cmocka_unit_test(reads_iso_dates_with_fractions_and_offsets),
        cmocka_unit_test(refuses_what_is_not_a_date),
        cmocka_unit_test(dates_are_written_as_libc_does_and_read_back),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
