#include "daemon/origin/quirk.h"

#include "daemon/origin/facts.h"
#include "shm/counters.h"

#define LIFETIME HOUR

static const struct {
    const char *subject; /* no bucket has such a name */
    enum counter counter;
    const char *finding, *consequence;
} quirks[QUIRK_COUNT] = {
    [QUIRK_FIRST_RANGE] = {"/first-range", COUNTER_QUIRK_FIRST_RANGE,
                           "mishandles a Range that was sent before the size was known",
                           "a cold range costs a HEAD first; repair the origin or its proxy"},
    [QUIRK_IF_MATCH] = {"/if-match", COUNTER_QUIRK_IF_MATCH, "fails an If-Match that holds",
                        "versions are compared here instead"},
    [QUIRK_RANGES] =
        {"/ranges", COUNTER_QUIRK_RANGES, "mishandles a Range that we added",
         "misses of objects over one chunk are relayed uncached; repair the origin or its proxy"},
    [QUIRK_LIST_V2] = {"/list-v2", COUNTER_QUIRK_LIST_V2, "mishandles ListObjectsV2",
                       "we list with version 1, and relay clients' version 2 uncached"},
    [QUIRK_START_AFTER] = {"/start-after", COUNTER_QUIRK_START_AFTER, "ignores start-after",
                           "we continue by marker, and relay clients' start-after uncached"},
    [QUIRK_LIST_ORDER] = {"/list-order", COUNTER_QUIRK_LIST_ORDER, "does not list in S3's order",
                          "listings in which the order matters are relayed uncached"},
};

void quirk_note(const struct origin_settings *origin, enum quirk quirk)
{
    union origins_fact fact = {0};
    fact.number = clock_aging() + LIFETIME;
    facts_remember(origin, text_of(quirks[quirk].subject), &fact);
    counters_add(quirks[quirk].counter, 1);
    log_warning("%s %s; for the next hour %s", origin->endpoint, quirks[quirk].finding,
                quirks[quirk].consequence);
}

bool quirk_is_known(const struct origin_settings *origin, enum quirk quirk)
{
    union origins_fact fact;
    return facts_recall(origin, text_of(quirks[quirk].subject), &fact) &&
           clock_aging() < fact.number;
}
