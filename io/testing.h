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

#ifdef OBJCACHED_TESTING

int64_t testing_clock_offset(void);
void testing_fail_point(const char *name);
bool testing_flag(const char *name);

#else

#define testing_clock_offset() 0
#define testing_fail_point(name) ((void)0)
#define testing_flag(name) false

#endif
