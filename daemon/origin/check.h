/* Tries each origin, for `objcached --check`. */
#pragma once

#include "daemon/settings/settings.h"

/* Finds each origin's credentials, then asks it about each bucket that is named exactly. Appends a
 * line to `report` for each success, and to `faults` for each fault, with its remedy.
 *
 * It blocks, and opens this process's ring. process.settings is set and the segment exists. */
void check_origins(const struct settings *settings, struct buffer *report, struct buffer *faults);
