/* Lines: a size, a Range, a Content-Range, a date, an ETag, and a condition's list of ETags. */
#include "http/conditions.h"
#include "http/date.h"
#include "http/range.h"
#include "tests/fuzz/fuzz.h"

#define YEAR_10000 253402300800

static void check_range(struct text header, uint64_t size)
{
    struct span span, again;
    struct range range = range_parse(header);
    if (!range_resolve(range, size, &span) || range.kind == RANGE_NONE)
        return;
    assert(span.start < span.end && span.end <= size);
    assert(range.kind == RANGE_FROM ? span.start == range.first : span.end == size);

    struct buffer line = {0};
    uint64_t size_again;
    range_write_content_range(&line, span, size);
    struct text value = headers_find_line(buffer_text(&line), TEXT("content-range"));
    assert(range_parse_content_range(value, &again, &size_again));
    assert(again.start == span.start && again.end == span.end && size_again == size);
    buffer_free(&line);
}

static void check_date(struct text text)
{
    time_t time, again;
    if ((!date_parse_http(text, &time) && !date_parse_iso(text, &time)) || time < 0 ||
        time >= YEAR_10000)
        return;
    struct buffer written = {0};
    date_write_http(&written, time);
    assert(date_parse_http(buffer_text(&written), &again) && again == time);
    written.length = 0;
    date_write_amz(&written, time);
    assert(date_parse_iso(buffer_text(&written), &again) && again == time);
    buffer_free(&written);
}

static void check_conditions(struct text date, struct text etag, struct text list)
{
    const time_t modified = 784111777;
    struct conditions match = {.if_match = list, .if_range = list};
    struct conditions none = {.if_none_match = list, .if_range = date};
    if (conditions_evaluate(&match, etag, modified) == CONDITIONS_PASS && list.length)
        assert(conditions_evaluate(&none, etag, modified) == CONDITIONS_NOT_MODIFIED);
    conditions_allow_range(&match, etag, modified);
    conditions_allow_range(&none, etag, modified);

    struct conditions since = {.if_modified_since = date}, until = {.if_unmodified_since = date};
    assert(conditions_evaluate(&since, etag, modified) == CONDITIONS_PASS ||
           conditions_evaluate(&until, etag, modified) == CONDITIONS_PASS);
}

FUZZ(input)
{
    uint64_t size;
    struct span span;
    if (!text_to_number(fuzz_line(&input), &size))
        size = 10;
    check_range(fuzz_line(&input), size);
    if (range_parse_content_range(fuzz_line(&input), &span, &size))
        assert(span.start < span.end && span.end <= size);
    struct text date = fuzz_line(&input), etag = fuzz_line(&input);
    check_date(date);
    check_conditions(date, etag, fuzz_line(&input));
}
