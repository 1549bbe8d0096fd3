/* The live full-screen view. */
#pragma once

#include "tools/stat/reader.h"

/* `reader` has its first sample. It runs until the user leaves, or for `count` samples if that is
 * not 0, and returns the exit status. */
int top_run(struct reader *reader, micros interval, uint64_t count);
