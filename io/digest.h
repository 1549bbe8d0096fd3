/* 128-bit names for things, which nobody can make collide. */
#pragma once

#include "io/text.h"

struct digest {
    uint64_t high, low;
};

/* The first half of the SHA-256 of `text`, read as two little-endian numbers. */
struct digest digest_of(struct text text);

/* The key of chunk `number` of the version with this digest. */
static inline struct digest digest_chunk(struct digest version, uint64_t number)
{
    return (struct digest){version.high, version.low + number};
}

static inline bool digest_equal(struct digest a, struct digest b)
{
    return a.high == b.high && a.low == b.low;
}

/* For tables. It spreads the neighbouring keys of one version, and the seed keeps a client from
 * aiming keys at one bucket. */
uint64_t digest_hash(struct digest digest, uint64_t seed);
