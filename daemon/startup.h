/* Takes all that the daemon needs from the host, in an order that lets a second daemon be refused
 * before it has touched anything, and then runs the supervisor. */
#pragma once

#include "daemon/settings/settings.h"

/* Returns after a clean stop, or with false and lines in `faults` if the daemon could not start. */
bool startup_run(const struct settings *settings, struct buffer *faults);
