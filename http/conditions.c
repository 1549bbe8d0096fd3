#include "http/conditions.h"

#include "http/date.h"
#include "http/headers.h"

struct tag {
    bool weak;
    struct text opaque;
};

/* Takes the next tag off a list. S3 accepts one without its quotes; within them a comma is text. */
static struct tag take_tag(struct text *list)
{
    *list = text_trim(*list);
    struct tag tag = {.weak = text_starts_with(*list, TEXT("W/"))};
    *list = text_after(*list, tag.weak ? 2 : 0);
    if (text_starts_with(*list, TEXT("\""))) {
        *list = text_after(*list, 1);
        tag.opaque = text_split(list, '"');
        text_split(list, ',');
    } else {
        tag.opaque = text_trim(text_split(list, ','));
    }
    return tag;
}

static bool tags_match(struct tag a, struct tag b, bool strongly)
{
    return a.opaque.length && text_equal(a.opaque, b.opaque) && !(strongly && (a.weak || b.weak));
}

static bool list_matches(struct text list, struct text etag, bool strongly)
{
    if (text_equal(text_trim(list), TEXT("*")))
        return true;
    struct tag current = take_tag(&etag);
    while (list.length)
        if (tags_match(take_tag(&list), current, strongly))
            return true;
    return false;
}

/* A date that cannot be read, or has nothing to be compared with, is no condition. */
static bool read_date(struct text header, time_t modified, time_t *date)
{
    return header.length && modified >= 0 && date_parse_http(header, date);
}

enum conditions_result conditions_evaluate(const struct conditions *conditions, struct text etag,
                                           time_t modified)
{
    time_t date;
    if (conditions->if_match.length) {
        if (!list_matches(conditions->if_match, etag, true))
            return CONDITIONS_FAILED_MATCH;
    } else if (read_date(conditions->if_unmodified_since, modified, &date) && modified > date) {
        return CONDITIONS_FAILED_UNMODIFIED;
    }

    if (conditions->if_none_match.length) {
        if (list_matches(conditions->if_none_match, etag, false))
            return CONDITIONS_NOT_MODIFIED;
    } else if (read_date(conditions->if_modified_since, modified, &date) && modified <= date) {
        return CONDITIONS_NOT_MODIFIED;
    }
    return CONDITIONS_PASS;
}

static bool is_one_tag(struct text list)
{
    if (!list.data)
        return true;
    struct tag tag = take_tag(&list);
    return list.length == 0 && tag.opaque.length && !text_equal(tag.opaque, TEXT("*"));
}

static bool is_plain_date(struct text header, time_t modified, time_t now)
{
    time_t date;
    return !header.data || (header.length == sizeof "Sun, 06 Nov 1994 08:49:37 GMT" - 1 &&
                            text_ends_with(header, TEXT(" GMT")) &&
                            read_date(header, modified, &date) && date <= MAX(now, modified));
}

/* An If-Match without quotes is so common, and so widely accepted, that it is decided here. */
static bool is_quoted(struct text tag)
{
    return !tag.data || text_ends_with(tag, TEXT("\""));
}

/* Every form of date has a colon. */
static bool is_plain_validator(struct text header, time_t modified, time_t now)
{
    return is_quoted(header) || !memchr(header.data, ':', header.length) ||
           is_plain_date(header, modified, now);
}

/* HTTP then ignores the date, while MinIO and s3rver answer 304. */
static bool only_date_says_unmodified(const struct conditions *conditions, struct text etag,
                                      time_t modified)
{
    time_t date;
    return conditions->if_none_match.length &&
           read_date(conditions->if_modified_since, modified, &date) && modified <= date &&
           !list_matches(conditions->if_none_match, etag, false);
}

bool conditions_are_clear(const struct conditions *conditions, struct text etag, time_t modified,
                          time_t now)
{
    return !only_date_says_unmodified(conditions, etag, modified) &&
           is_one_tag(conditions->if_match) && is_one_tag(conditions->if_none_match) &&
           is_quoted(conditions->if_none_match) &&
           is_plain_date(conditions->if_modified_since, modified, now) &&
           is_plain_date(conditions->if_unmodified_since, modified, now) &&
           is_plain_validator(conditions->if_range, modified, now);
}

bool conditions_forbid_cache(struct text cache_control)
{
    return headers_list_has(cache_control, TEXT("no-cache")) ||
           headers_list_has(cache_control, TEXT("max-age=0"));
}

bool conditions_allow_range(const struct conditions *conditions, struct text etag, time_t modified)
{
    struct text validator = conditions->if_range;
    time_t date;
    if (validator.length == 0)
        return true;
    if (read_date(validator, modified, &date))
        return date == modified;
    return tags_match(take_tag(&validator), take_tag(&etag), true) && validator.length == 0;
}
