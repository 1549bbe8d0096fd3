/* The few macros and allocation calls that every module uses. */
#pragma once

#include <assert.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/param.h> /* MIN, MAX, roundup, howmany */

#define KIB ((uint64_t)1024)
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define CLAMP(value, low, high) MIN(MAX(value, low), high)
#define CONTAINER_OF(pointer, type, member) \
    ((type *)(void *)((char *)(pointer)-offsetof(type, member)))
#define PRINTF_LIKE(string, first) __attribute__((format(printf, string, first)))

/* These never return NULL. Every use is bounded, so a failure means that the host is out of
 * memory: the process ends, and the supervisor replaces it. Release with free(). */
void *base_zeroed(size_t size) __attribute__((returns_nonnull));
void *base_resize(void *memory, size_t size) __attribute__((returns_nonnull));

/* 64 bits from the kernel's generator. */
uint64_t base_random(void);
