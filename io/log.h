/* The log: one line an event on standard error, with journal priorities under systemd.
 *
 * Any text may be passed. Control bytes and bytes outside ASCII are escaped, so that a key cannot
 * forge a line or drive a terminal. Each call site has its own rate limit. "%m" is errno. */
#pragma once

#include "io/base.h"
#include "io/clock.h"

enum log_level {
    LOG_LEVEL_ERROR,
    LOG_LEVEL_WARNING,
    LOG_LEVEL_INFO,
    LOG_LEVEL_DEBUG,
};

struct log_site {
    micros window_start;
    unsigned written, suppressed;
};

#define LOG_AT(level, ...)                     \
    do {                                       \
        static struct log_site site_;          \
        log_write(&site_, level, __VA_ARGS__); \
    } while (0)

#define log_error(...) LOG_AT(LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) LOG_AT(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) LOG_AT(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_debug(...) LOG_AT(LOG_LEVEL_DEBUG, __VA_ARGS__)

void log_set_level(enum log_level level);

/* Names this process in its lines, such as "worker 3". */
void log_set_process(const char *name);

/* A NULL site has no rate limit. */
void log_write(struct log_site *site, enum log_level level, const char *format, ...)
    PRINTF_LIKE(3, 4);

/* Logs, then aborts. */
_Noreturn void log_fatal(const char *format, ...) PRINTF_LIKE(1, 2);
