/* `objcached --check`: tries what a start would need, and the origins. It creates and locks nothing
 * and listens nowhere, so it can run beside a daemon with the same settings. */
#pragma once

#include "io/buffer.h"

/* Checks process.settings. Appends a line to `report` for each thing that is sound, and one to
 * `faults` for each that is not. */
void preflight_run(struct buffer *report, struct buffer *faults);
