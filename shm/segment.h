/* The memory that the supervisor maps and its workers inherit.
 *
 * It is sparse, so a table is resident only as far as it is used. It holds offsets and never
 * pointers, and is built anew at each start, so its layout is not a stored format. Its first pages,
 * the counters, are a file that other programs may read; the rest has no name.
 *
 * The generations and the purges are the exception. They lie in a file in memory, the invalidation
 * table, which an upgrade passes on, so that the old and the new daemon see each other's writes. */
#pragma once

#include "shm/admission.h"
#include "shm/bus.h"
#include "shm/catalog.h"
#include "shm/checked.h"
#include "shm/checksum_cache.h"
#include "shm/counters.h"
#include "shm/departures.h"
#include "shm/fleet.h"
#include "shm/flight.h"
#include "shm/generations.h"
#include "shm/hints.h"
#include "shm/index.h"
#include "shm/metadata.h"
#include "shm/origins.h"
#include "shm/pins.h"
#include "shm/purges.h"
#include "shm/rereads.h"
#include "shm/streams.h"
#include "shm/traffic.h"

/* Raise it when generations.h, purges.c or lock.h changes what a field means or where a name's slot
 * is. An upgrade between two versions is refused, and takes a restart. */
#define SEGMENT_INVALIDATIONS_VERSION 1

struct segment_plan {
    unsigned workers, dirs;
    uint32_t clients;  /* the most connections */
    uint64_t capacity; /* of all directories */
    uint64_t metadata_bytes;
    uint32_t metadata_entries;
    int counters_fd;
    const int *invalidations_fd; /* the table of the daemon being replaced, or NULL for a new one */
};

/* Where each part lies in this process. */
struct segment {
    struct counters *counters;
    struct workers *workers;
    struct origins *origins;
    struct flights *flights;
    struct bus *bus;
    struct generations *generations;
    struct purges *purges;
    struct catalog *catalogs; /* one for each directory, for the caller to set up */
    struct index *index;
    struct hints *hints;
    struct checked *checked;
    struct checksum_cache *checksums;
    struct rereads *rereads;
    struct admission *admission;
    struct sizing *sizing;
    struct departures *departures;
    struct traffic *traffic;
    struct pins *pins;
    struct streams *streams;
    struct fleet *fleet;
    struct metadata *metadata;
    int invalidations_fd;
};

extern struct segment segment;

/* False with errno set. */
bool segment_create(const struct segment_plan *plan);

/* Two binaries can share an invalidation table if this is the same in both. */
uint64_t segment_invalidations_layout(void);

/* Copies the present sizes of all parts into the counters' gauges. */
void segment_refresh_gauges(void);

static inline struct catalog *segment_catalog(file_handle file)
{
    return &segment.catalogs[place_dir(file)];
}
