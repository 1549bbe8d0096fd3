/* The optional access log: one JSON object a line, written through the ring. It never holds a
 * query, which may be a signature. If the file falls behind, lines are dropped and not queued. */
#pragma once

#include "http/exchange.h"

/* Opens `path`, or standard output for "-", in place of any earlier file. NULL turns the log off.
 * False with errno set. */
bool access_log_open(const char *path);

void access_log_write(const struct exchange *exchange);

/* Whether all lines have been written. */
bool access_log_is_flushed(void);
