/* What every unit test needs: cmocka, and a seeded generator for property tests. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "io/text.h"

#define TEST(name) static void name(void **state __attribute__((unused)))

#define assert_text_equal(actual, expected)                                  \
    do {                                                                     \
        struct text got_ = (actual);                                         \
        if (!text_equal(got_, text_of(expected)))                            \
            fail_msg("\"%.*s\" is not \"%s\"", TEXT_FORMAT(got_), expected); \
    } while (0)

/* A number below `bound`, from splitmix64. */
static inline uint64_t unit_random(uint64_t *seed, uint64_t bound)
{
    uint64_t value = (*seed += 0x9e3779b97f4a7c15U);
    value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9U;
    value = (value ^ (value >> 27)) * 0x94d049bb133111ebU;
    return (value ^ (value >> 31)) % bound;
}
