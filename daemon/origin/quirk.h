/* Ways in which an origin has been seen to mishandle what we add to a client's request. While one
 * is remembered, that addition is left out, or the client's own request is relayed.
 *
 * A quirk is forgotten after a while, since the origin may have been upgraded, or the evidence may
 * have been an accident. Noting one never changes an answer, only how the origin is asked. */
#pragma once

#include "daemon/settings/settings.h"

enum quirk {
    QUIRK_FIRST_RANGE, /* mishandles a range that may run past the end of the object */
    QUIRK_IF_MATCH,    /* fails an If-Match that holds */
    QUIRK_RANGES,      /* refuses a range, or answers it with other bytes */
    QUIRK_LIST_V2,     /* has no ListObjectsV2 */
    QUIRK_START_AFTER, /* ignores start-after */
    QUIRK_LIST_ORDER,  /* does not list names in the order of their bytes */
    QUIRK_COUNT
};

/* Remembers it for all workers, counts it and logs it. */
void quirk_note(const struct origin_settings *origin, enum quirk quirk);

bool quirk_is_known(const struct origin_settings *origin, enum quirk quirk);
