/* Conditional requests, in the order in which S3 evaluates them. Pure. */
#pragma once

#include <time.h>

#include "io/text.h"

/* The request's header values. Those not sent are absent. */
struct conditions {
    struct text if_match, if_none_match, if_modified_since, if_unmodified_since, if_range;
};

enum conditions_result {
    CONDITIONS_PASS,
    CONDITIONS_NOT_MODIFIED,      /* 304 */
    CONDITIONS_FAILED_MATCH,      /* 412 */
    CONDITIONS_FAILED_UNMODIFIED, /* 412 */
};

/* `etag` is as the origin sent it. `modified` is negative when the origin sent no date. */
enum conditions_result conditions_evaluate(const struct conditions *conditions, struct text etag,
                                           time_t modified);

/* Whether all servers evaluate these conditions alike. They differ on "*" and on lists, and on a
 * date that is in another form, lies after `now`, has nothing to be compared with, or says "not
 * modified" beside another ETag. */
bool conditions_are_clear(const struct conditions *conditions, struct text etag, time_t modified,
                          time_t now);

/* Whether a request's Cache-Control header asks for the origin's word. */
bool conditions_forbid_cache(struct text cache_control);

/* False when If-Range says that the Range header is to be ignored. */
bool conditions_allow_range(const struct conditions *conditions, struct text etag, time_t modified);
