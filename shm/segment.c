#include "shm/segment.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>
#include <xxhash.h>

#include "io/log.h"

#define SMALLEST_RECORD 512
#define INDEX_ENTRY_BYTES 44

struct segment segment;

/* As many as the disks could hold, within a quarter of the host's memory. */
static uint64_t index_entries(uint64_t capacity)
{
    uint64_t memory = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    return MIN(capacity / SMALLEST_RECORD, memory / 4 / INDEX_ENTRY_BYTES);
}

/* The most of the cache that can be in the page cache. */
static uint64_t resident_bytes(uint64_t capacity)
{
    return MIN(capacity, (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE));
}

/* The rest of the budget is for what a flood of lookups makes resident beside the store: the
 * generations, and the buffers of the requests to the origin. */
static uint64_t store_bytes(const struct segment_plan *plan)
{
    return MAX(plan->metadata_bytes / 16 * 15, METADATA_BYTES_MIN);
}

static void *carve(char *base, size_t *used, size_t size)
{
    size_t offset = *used;
    *used += roundup(size, (size_t)sysconf(_SC_PAGESIZE));
    return base ? base + offset : NULL;
}

/* Returns the size. With no base, it only measures. */
static size_t lay_out(char *base, const struct segment_plan *plan)
{
    size_t used = 0;
    segment.counters = carve(base, &used, counters_size(plan->workers));
    segment.workers = carve(base, &used, sizeof *segment.workers);
    segment.origins = carve(base, &used, sizeof *segment.origins);
    segment.flights = carve(base, &used, flights_size(plan->clients));
    segment.bus = carve(base, &used, sizeof *segment.bus);
    segment.catalogs = carve(base, &used, plan->dirs * sizeof *segment.catalogs);
    segment.index = carve(base, &used, index_size(index_entries(plan->capacity)));
    segment.hints = carve(base, &used, hints_size(plan->capacity, index_entries(plan->capacity)));
    segment.checked = carve(base, &used, checked_size(resident_bytes(plan->capacity)));
    segment.checksums = carve(base, &used, checksum_cache_size(resident_bytes(plan->capacity)));
    segment.rereads = carve(base, &used, rereads_size(resident_bytes(plan->capacity)));
    segment.admission = carve(base, &used, admission_size());
    segment.sizing = carve(base, &used, sizeof *segment.sizing);
    segment.departures = carve(base, &used, departures_size(plan->capacity));
    segment.traffic = carve(base, &used, traffic_size(plan->workers));
    segment.pins = carve(base, &used, sizeof *segment.pins);
    segment.streams = carve(base, &used, streams_size(plan->workers));
    segment.fleet = carve(base, &used, sizeof *segment.fleet);
    segment.metadata = carve(base, &used, metadata_size(store_bytes(plan), plan->metadata_entries));
    return used;
}

static size_t lay_out_invalidations(char *base)
{
    size_t used = 0;
    segment.generations = carve(base, &used, sizeof *segment.generations);
    segment.purges = carve(base, &used, purges_size());
    return used;
}

uint64_t segment_invalidations_layout(void)
{
    const uint64_t facts[] = {SEGMENT_INVALIDATIONS_VERSION, sizeof(struct generations),
                              offsetof(struct generations, slots), purges_size()};
    return XXH3_64bits(facts, sizeof facts) >> 16;
}

static bool map_invalidations(const int *inherited)
{
    size_t size = lay_out_invalidations(NULL);
    int fd = inherited ? *inherited : memfd_create("invalidations", MFD_CLOEXEC);
    if (fd < 0 || (!inherited && ftruncate(fd, (off_t)size) != 0))
        return false;
    char *base = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (base == MAP_FAILED)
        return false;
    madvise(base, size, MADV_DONTDUMP);
    lay_out_invalidations(base);
    if (!inherited)
        purges_init(segment.purges);
    segment.invalidations_fd = fd;
    return true;
}

static void init_counters(const struct segment_plan *plan)
{
    struct counters *counters = segment.counters;
    counters->layout = counters_layout();
    counters->worker_count = plan->workers;
    counters->shard_count = plan->dirs;
    counters->pid = getpid();
    counters->started = clock_now();
    counters->gauges[GAUGE_METADATA_LIMIT] = plan->metadata_bytes;
    counters->magic = COUNTERS_MAGIC;
}

bool segment_create(const struct segment_plan *plan)
{
    size_t size = lay_out(NULL, plan), public_size = counters_size(plan->workers);
    int access = PROT_READ | PROT_WRITE;
    if (!counters_declare_live(plan->counters_fd))
        log_warning("cannot lock the counters file, so objcache-stat will not see this daemon: %m");
    /* Allocated now, so that a full run directory is an error here and not a SIGBUS later. */
    if ((errno = posix_fallocate(plan->counters_fd, 0, (off_t)public_size)))
        return false;
    char *base = mmap(NULL, size, access, MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (base == MAP_FAILED || !map_invalidations(plan->invalidations_fd) ||
        mmap(base, public_size, access, MAP_SHARED | MAP_FIXED, plan->counters_fd, 0) == MAP_FAILED)
        return false;
    /* A core dump would make every sparse page real, and would hold credentials. */
    madvise(base, size, MADV_DONTDUMP);

    lay_out(base, plan);
    segment.workers->count = plan->workers;
    flights_init(segment.flights, plan->clients, base_random());
    index_init(segment.index, index_entries(plan->capacity), base_random());
    hints_init(segment.hints, plan->capacity, index_entries(plan->capacity), base_random());
    checked_init(segment.checked, resident_bytes(plan->capacity));
    checksum_cache_init(segment.checksums, resident_bytes(plan->capacity));
    rereads_init(segment.rereads, resident_bytes(plan->capacity));
    admission_init(segment.admission, plan->capacity, base_random());
    sizing_init(segment.sizing);
    admission_feed(segment.admission, segment.sizing);
    departures_init(segment.departures, plan->capacity, base_random());
    streams_init(segment.streams, plan->workers, base_random());
    metadata_init(segment.metadata, store_bytes(plan), plan->metadata_entries, base_random());
    segment.fleet->host = base_random();
    init_counters(plan);
    return true;
}

static void refresh_shards(void)
{
    for (unsigned dir = 0; dir < segment.counters->shard_count; dir++) {
        if (segment.counters->shards[dir].is_left_out)
            return;
        const struct catalog *catalog = &segment.catalogs[dir];
        tally *values = segment.counters->shards[dir].values;
        values[SHARD_BYTES] = catalog->used;
        values[SHARD_LIMIT] = catalog->limit;
        values[SHARD_HEALTHY] = !catalog->offline;
        values[SHARD_RECOVERING] = catalog->counts[FILE_FOUND];
    }
}

static void refresh_bus(tally *gauges)
{
    const struct bus *bus = segment.bus;
    if (!bus->run)
        return;
    micros current = bus->current;
    gauges[GAUGE_BUS_HOSTS] = 1 + leases_count_live(&bus->leases);
    gauges[GAUGE_BUS_CONNECTED] = bus->connected && segment.counters->auxiliaries[0].pid;
    gauges[GAUGE_BUS_UNCONFIRMED] = (uint64_t)(MAX(clock_now() - current, 0) / SECOND);
    gauges[GAUGE_BUS_BEHIND] = bus->behind;
    gauges[GAUGE_BUS_OUTBOX] = outbox_bytes(&bus->outbox);
}

void segment_refresh_gauges(void)
{
    tally *gauges = segment.counters->gauges;
    uint64_t entries, bytes, requests = 0, workers = 0;
    for (unsigned kind = METADATA_OBJECT; kind <= METADATA_RENDERED; kind++) {
        metadata_usage(segment.metadata, kind, &entries, &bytes);
        gauges[GAUGE_OBJECT_ENTRIES + kind] = entries;
        gauges[GAUGE_OBJECT_BYTES + kind] = bytes;
    }
    index_usage(segment.index, &entries, &bytes);
    gauges[GAUGE_CHUNKS] = entries;
    gauges[GAUGE_INDEX_BYTES] = bytes;
    gauges[GAUGE_ADMISSION] = eviction_admitted_percent(admission_mode(segment.admission));
    for (unsigned origin = 0; origin < WORKERS_ORIGINS; origin++)
        requests += workers_total(segment.workers, BUDGET_ORIGIN + origin);
    for (unsigned worker = 0; worker < segment.workers->count; worker++)
        workers += segment.counters->rows[worker].heartbeat != 0;
    gauges[GAUGE_ORIGIN_RUNNING] = requests;
    gauges[GAUGE_FLEET_PAUSED] = segment.fleet->paused;
    gauges[GAUGE_WORKERS] = workers;
    gauges[GAUGE_FLIGHTS] = flights_running(segment.flights);
    gauges[GAUGE_READAHEAD_RUNNING] = workers_total(segment.workers, BUDGET_READAHEAD);
    gauges[GAUGE_CONNECTIONS] = workers_total(segment.workers, BUDGET_CONNECTIONS);
    refresh_bus(gauges);
    refresh_shards();
}
