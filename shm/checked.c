#include "shm/checked.h"

#include <stdatomic.h>
#include <xxhash.h>

#define REGION (64 * KIB) /* of a file; no page is larger */
#define WAYS 8
#define CELLS_MIN 16384
/* A region's cell counts the I/O under way below this, and the loads so far above it. */
#define ONE_LOAD (UINT64_C(1) << 24)
#define HAS_CHECKS (UINT64_C(1) << 63) /* a token has been taken since the last load */

struct checked {
    uint64_t count;                        /* of regions, and of tokens: a power of two */
    _Alignas(64) _Atomic uint64_t cells[]; /* the regions, then the tokens */
};

static uint64_t count_for(uint64_t bytes)
{
    uint64_t count = CELLS_MIN;
    while (count < bytes / CHECKED_PIECE * 2)
        count *= 2;
    return count;
}

size_t checked_size(uint64_t bytes)
{
    return sizeof(struct checked) + 2 * count_for(bytes) * sizeof(uint64_t);
}

void checked_init(struct checked *checked, uint64_t bytes)
{
    checked->count = count_for(bytes);
}

/* A file's regions are neighbours, so that a long read touches few cache lines. */
static uint64_t region_cell(const struct checked *checked, file_handle file, uint64_t region)
{
    return ((file * UINT64_C(0x9e3779b97f4a7c15) >> 32) + region) & (checked->count - 1);
}

static void add_to_regions(struct checked *checked, struct place place, uint32_t length,
                           uint64_t amount)
{
    for (uint64_t at = place.offset / REGION; at * REGION < (uint64_t)place.offset + length; at++) {
        _Atomic uint64_t *cell = &checked->cells[region_cell(checked, place.file, at)];
        if ((*cell += amount) & HAS_CHECKS)
            *cell &= ~HAS_CHECKS;
    }
}

void checked_begin_io(struct checked *checked, struct place place, uint32_t length)
{
    add_to_regions(checked, place, length, 1);
}

void checked_end_io(struct checked *checked, struct place place, uint32_t length)
{
    add_to_regions(checked, place, length, ONE_LOAD - 1);
}

bool checked_is_near(const struct checked *checked, struct place place, uint32_t length)
{
    for (uint64_t at = place.offset / REGION; at * REGION < (uint64_t)place.offset + length; at++)
        if (checked->cells[region_cell(checked, place.file, at)] & HAS_CHECKS)
            return true;
    return false;
}

void checked_prefetch(const struct checked *checked, struct place place)
{
    __builtin_prefetch(&checked->cells[region_cell(checked, place.file, place.offset / REGION)]);
}

void checked_forget(struct checked *checked, struct place place, uint32_t length)
{
    add_to_regions(checked, place, length, ONE_LOAD);
}

/* It is 0, which is never added, while there is I/O nearby. */
static uint64_t token_of(const struct checked *checked, struct place piece, uint32_t length)
{
    uint64_t facts[] = {(uint64_t)piece.file << 32 | piece.offset, 0};
    for (uint64_t at = piece.offset / REGION; at * REGION < (uint64_t)piece.offset + length; at++)
        facts[1] += checked->cells[region_cell(checked, piece.file, at)] & ~HAS_CHECKS;
    return facts[1] % ONE_LOAD ? 0 : XXH3_64bits(facts, sizeof facts);
}

uint64_t checked_token(struct checked *checked, struct place piece, uint32_t length)
{
    for (uint64_t at = piece.offset / REGION; at * REGION < (uint64_t)piece.offset + length; at++)
        checked->cells[region_cell(checked, piece.file, at)] |= HAS_CHECKS;
    return token_of(checked, piece, length);
}

static uint64_t first_way(const struct checked *checked, uint64_t token)
{
    return checked->count + (token * WAYS & (checked->count - 1));
}

static bool has_token(const struct checked *checked, uint64_t token)
{
    for (unsigned way = 0; way < WAYS; way++)
        if (checked->cells[first_way(checked, token) + way] == token)
            return true;
    return false;
}

/* Outdated tokens cannot be told from others. Taking the ways in turn wears them out. */
void checked_add(struct checked *checked, uint64_t token)
{
    static unsigned turn;
    if (!token || has_token(checked, token))
        return;
    _Atomic uint64_t *ways = &checked->cells[first_way(checked, token)];
    unsigned way = 0;
    while (way < WAYS && ways[way])
        way++;
    ways[way < WAYS ? way : turn++ % WAYS] = token;
}

bool checked_holds(const struct checked *checked, struct place piece, uint32_t length)
{
    uint64_t token = token_of(checked, piece, length);
    return token && has_token(checked, token);
}
