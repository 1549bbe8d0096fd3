/* The control socket in the run directory. */
#pragma once

#include "io/buffer.h"

/* For the supervisor, once shared memory is ready, and after the last worker. */
bool control_open(int run_dir, struct buffer *faults);
void control_close(int run_dir);

/* Called in every worker. */
void control_start(void);
