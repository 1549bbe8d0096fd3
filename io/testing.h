/* Hooks for the system tests. They exist only in builds with OBJCACHED_TESTING, and act only when
 * OBJCACHED_TEST_DIR names a directory, in which a test puts these files:
 *
 *   clock       8 bytes, there from the start: microseconds to add to clock_aging()
 *   kill.NAME   the first process to reach fail point NAME removes the file and is killed
 *   hang.NAME   likewise, but it stops with SIGSTOP
 *   flag.NAME   testing_flag("NAME") is true while it exists
 */
#pragma once

#include "io/base.h"

struct io_uring_sqe;

#ifdef OBJCACHED_TESTING

int64_t testing_clock_offset(void);
void testing_fail_point(const char *name);
bool testing_flag(const char *name);

/* While the flag is set, turns a prepared entry into one that fails after `seconds`. */
void testing_stall(const char *flag, struct io_uring_sqe *entry, int seconds);

#else

#define testing_clock_offset() 0
#define testing_fail_point(name) ((void)0)
#define testing_flag(name) false
#define testing_stall(flag, entry, seconds) ((void)0)

#endif
