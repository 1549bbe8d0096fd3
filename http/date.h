/* Dates as HTTP and S3 write them. All are UTC. */
#pragma once

#include <time.h>

#include "io/buffer.h"

/* Reads any of the three forms of RFC 9110. */
bool date_parse_http(struct text text, time_t *time);

/* "Sun, 06 Nov 1994 08:49:37 GMT" */
void date_write_http(struct buffer *out, time_t time);

/* Reads "19941106T084937Z", or "1994-11-06T08:49:37Z" with an optional fraction, which is
 * dropped, and an optional offset in place of the Z. */
bool date_parse_iso(struct text text, time_t *time);

/* "19941106T084937Z" */
void date_write_amz(struct buffer *out, time_t time);
