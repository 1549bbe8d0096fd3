#include "daemon/store/changes.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/uio.h>
#include <unistd.h>
#include <xxhash.h>

#include "daemon/store/dirs.h"
#include "io/path.h"
#include "shm/segment.h"

#define CHANGES_FILE "changes"
#define PERSISTED_SLOTS (GENERATION_BUCKET_SLOTS + GENERATION_KEY_SLOTS)
/* Cell 0 holds the counter itself. A cell is a 56-bit generation under an 8-bit check. */
#define GENERATION_BITS 56
#define GENERATION_MASK (((uint64_t)1 << GENERATION_BITS) - 1)
#define MARKED 0
/* Generations start from the time in microseconds, and in any case this far past the last start. */
#define RUN_GAP ((uint64_t)1 << 32)

struct marking {
    uint32_t cell;
    unsigned left;
    void (*done)(void *owner);
    void *owner;
    struct marking_write {
        struct ring_op op;
        struct marking *marking;
        unsigned dir;
    } writes[];
};

static int fds[PLACE_DIRS];
static const uint64_t all_marked[CHANGES_CELLS];

static uint32_t cell_of(uint32_t slot)
{
    assert(slot < PERSISTED_SLOTS);
    if (slot < GENERATION_BUCKET_SLOTS)
        return 1 + slot;
    return 1 + GENERATION_BUCKET_SLOTS + (slot - GENERATION_BUCKET_SLOTS) % GENERATION_KEY_CELLS;
}

static uint64_t encode(uint32_t cell, uint64_t generation)
{
    uint64_t bytes = htole64(generation);
    uint64_t check = 1 + XXH3_64bits_withSeed(&bytes, sizeof bytes, cell) % 255;
    return htole64(check << GENERATION_BITS | generation);
}

/* UINT64_MAX for a cell that is marked, which is to say zero, or damaged. */
static uint64_t decode(uint32_t cell, uint64_t stored)
{
    uint64_t generation = le64toh(stored) & GENERATION_MASK;
    return encode(cell, generation) == stored ? generation : UINT64_MAX;
}

/* A directory with no log files and no table is new, and has no say. One that cannot be written
 * may have missed marks. */
static void merge_table(unsigned dir, uint64_t *merged, uint64_t *stored)
{
    memset(stored, MARKED, CHANGES_FILE_SIZE);
    int fd = openat(dirs[dir].fd, CHANGES_FILE, O_RDONLY | O_CLOEXEC);
    if (fd < 0 && segment.catalogs[dir].counts[FILE_FOUND] == 0)
        return;
    if (fd >= 0 && read(fd, stored, CHANGES_FILE_SIZE) < 0)
        log_warning("cannot read %s/" CHANGES_FILE ": %m", dirs[dir].path);
    if (fd >= 0)
        close(fd);
    if (decode(0, stored[0]) != UINT64_MAX)
        merged[0] = MAX(merged[0], decode(0, stored[0]) + RUN_GAP);
    for (uint32_t cell = 1; cell < CHANGES_CELLS; cell++)
        merged[cell] =
            MAX(merged[cell], dirs[dir].writable ? decode(cell, stored[cell]) : UINT64_MAX);
}

void changes_load(void)
{
    uint64_t *merged = base_zeroed(CHANGES_FILE_SIZE), *stored = base_zeroed(CHANGES_FILE_SIZE);
    merged[0] = (uint64_t)(clock_wall() * SECOND);
    for (unsigned dir = 0; dir < dir_count; dir++)
        merge_table(dir, merged, stored);
    uint64_t now = segment.generations->now = merged[0];
    for (uint32_t slot = 0; slot < PERSISTED_SLOTS; slot++)
        if (merged[cell_of(slot)])
            segment.generations->slots[slot] = MIN(merged[cell_of(slot)], now);
    free(merged);
    free(stored);

    changes_save();
    for (unsigned dir = 0; dir < dir_count; dir++)
        fds[dir] = openat(dirs[dir].fd, CHANGES_FILE, O_WRONLY | O_DSYNC | O_CLOEXEC);
}

void changes_save(void)
{
    const struct generations *generations = segment.generations;
    uint64_t *table = base_zeroed(CHANGES_FILE_SIZE);
    for (uint32_t slot = 0; slot < PERSISTED_SLOTS; slot++) {
        uint64_t generation = generations->slots[slot];
        table[cell_of(slot)] = MAX(table[cell_of(slot)], generation);
    }
    table[0] = generations->now;
    uint64_t everything = generations->everything;
    for (uint32_t cell = 0; cell < CHANGES_CELLS; cell++)
        table[cell] = encode(cell, MAX(table[cell], everything));
    for (unsigned dir = 0; dir < dir_count; dir++)
        if (!path_write(dirs[dir].fd, CHANGES_FILE,
                        (struct text){(char *)table, CHANGES_FILE_SIZE}))
            log_error("cannot write %s/" CHANGES_FILE ": %m", dirs[dir].path);
    free(table);
}

static void on_marked(struct ring_op *op, int result)
{
    struct marking_write *write = CONTAINER_OF(op, struct marking_write, op);
    struct marking *marking = write->marking;
    if (result < 0 && fds[write->dir] >= 0)
        dirs_set_aside(write->dir, "write to " CHANGES_FILE, -result);
    if (--marking->left > 0)
        return;
    segment.generations->marked[marking->cell] = true;
    if (marking->done)
        marking->done(marking->owner);
    free(marking);
}

static void write_marks(struct ring_op *op, ring_callback *done, unsigned dir, uint32_t first,
                        uint32_t count)
{
    io_uring_prep_write(ring_prepare(op, done), fds[dir], all_marked,
                        count * (unsigned)sizeof *all_marked, first * sizeof *all_marked);
}

bool changes_mark(uint32_t slot, void (*done)(void *owner), void *owner)
{
    uint32_t cell = cell_of(slot);
    if (dir_count == 0 || segment.generations->marked[cell])
        return true;
    struct marking *marking = base_zeroed(sizeof *marking + dir_count * sizeof *marking->writes);
    *marking = (struct marking){.cell = cell, .left = dir_count, .done = done, .owner = owner};
    for (unsigned dir = 0; dir < dir_count; dir++) {
        marking->writes[dir] = (struct marking_write){.marking = marking, .dir = dir};
        write_marks(&marking->writes[dir].op, on_marked, dir, cell, 1);
    }
    return false;
}

void changes_catch_up(unsigned dir)
{
    const _Atomic bool *marked = segment.generations->marked;
    for (uint32_t cell = 1; cell < CHANGES_CELLS; cell++) {
        if (marked[cell]) {
            write_marks(NULL, NULL, dir, 1, CHANGES_CELLS - 1);
            return;
        }
    }
}
