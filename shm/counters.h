/* Counters and gauges, in a file of the run directory that objcache-stat maps read-only. It holds
 * numbers and directory names, and never a key, a header or a secret.
 *
 * Each worker writes only its own row, without atomic instructions. Readers add the rows up.
 * A counter is declared once, here; /metrics, objcache-stat and the manual follow this table. */
#pragma once

#include <stdatomic.h>

#include "io/base.h"
#include "io/clock.h"

#define COUNTERS_FILE "counters"
#define COUNTERS_MAGIC 0x73726574756f63U

/* X(identifier, name, labels, help). The series of one name stand together; the first has the help.
 */
// clang-format off
#define COUNTER_TABLE(X) \
    X(REPLY_HIT, "replies_total", "cache=\"hit\"", "Replies, by their X-Cache header.") \
    X(REPLY_MISS, "replies_total", "cache=\"miss\"", "") \
    X(REPLY_REVALIDATED, "replies_total", "cache=\"revalidated\"", "") \
    X(REPLY_STALE, "replies_total", "cache=\"stale\"", "") \
    X(REPLY_BYPASS, "replies_total", "cache=\"bypass\"", "") \
    X(MISS_NEVER_SEEN, "misses_total", "cause=\"never_seen\"", "Replies that were MISS, REVALIDATED or STALE, by cause.") \
    X(MISS_EVICTED, "misses_total", "cause=\"evicted\"", "") \
    X(MISS_NOT_ADMITTED, "misses_total", "cause=\"not_admitted\"", "") \
    X(MISS_EXPIRED, "misses_total", "cause=\"expired\"", "") \
    X(MISS_CHANGED, "misses_total", "cause=\"changed\"", "") \
    X(MISS_NO_CACHE, "misses_total", "cause=\"no_cache\"", "") \
    X(MISS_LISTING, "misses_total", "cause=\"listing\"", "") \
    X(BYPASS_WRITE, "bypasses_total", "reason=\"write\"", "Replies that were BYPASS, by reason.") \
    X(BYPASS_PASSTHROUGH, "bypasses_total", "reason=\"passthrough\"", "") \
    X(BYPASS_DISABLED, "bypasses_total", "reason=\"disabled\"", "") \
    X(BYPASS_UNSUPPORTED, "bypasses_total", "reason=\"unsupported\"", "") \
    X(BYPASS_UNCACHEABLE, "bypasses_total", "reason=\"uncacheable\"", "") \
    X(BYPASS_FALLBACK, "bypasses_total", "reason=\"fallback\"", "") \
    X(BYTES_SENT, "sent_bytes_total", "", "Body bytes sent to clients.") \
    X(CHUNK_HIT, "cache_lookups_total", "result=\"hit\"", "Chunks that clients' requests needed.") \
    X(CHUNK_MISS, "cache_lookups_total", "result=\"miss\"", "") \
    X(CHUNK_ERROR, "cache_lookups_total", "result=\"error\"", "") \
    X(WRITE_OK, "cache_writes_total", "result=\"ok\"", "Chunks written to the cache.") \
    X(WRITE_ERROR, "cache_writes_total", "result=\"error\"", "") \
    X(BYTES_SERVED, "cache_bytes_served_total", "", "Body bytes sent from chunks that were hits.") \
    X(BYTES_WRITTEN, "cache_bytes_written_total", "", "Bytes written to cache files, copies included.") \
    X(DAMAGED, "cache_damaged_records_total", "", "Records dropped as unreadable or failing a checksum.") \
    X(BYTES_CHECKED, "cache_bytes_checked_total", "", "Bytes read from cache files and compared with their checksums.") \
    X(BYTES_READ_DIRECT, "cache_bytes_read_direct_total", "", "Bytes read from the device past the page cache.") \
    X(DIRECT_FAILURES, "cache_direct_failures_total", "", "Cache files that could not be read past the page cache.") \
    X(READ_TIMEOUTS, "cache_read_timeouts_total", "", "Disk reads that took longer than cache.read_timeout.") \
    X(OPEN_FILES_FULL, "cache_open_files_full_total", "", "Times that a worker had no descriptor to spare for a cache file.") \
    X(BYTES_SCRUBBED, "cache_bytes_scrubbed_total", "", "Bytes verified by the background scrub.") \
    X(RECOVERED, "cache_recovered_records_total", "", "Records indexed from an earlier run.") \
    X(RECOVERY_MISSES, "cache_recovery_misses_total", "", "Fetches during recovery, whose bytes may have been on disk.") \
    X(UNRECOVERED, "cache_unrecovered_files_total", "", "Cache files from an earlier run that could not be read, and were kept.") \
    X(SUMMARY_RETRIES, "cache_file_retries_total", "", "Times that recovery, eviction or the scrub waited for descriptors or memory.") \
    X(NOT_ADMITTED, "cache_not_admitted_total", "", "Fetches that were not stored, so as to keep what is cached.") \
    X(BYTES_NOT_ADMITTED, "cache_not_admitted_bytes_total", "", "Bytes of those fetches.") \
    X(SIZING_READ, "sizing_read_bytes_total", "", "Bytes read, as the estimate for other capacities counts them.") \
    X(SIZING_QUARTER, "sizing_missed_bytes_total", "capacity=\"0.25\"", "How many of those would have missed at a multiple of the capacity, from a sample.") \
    X(SIZING_HALF, "sizing_missed_bytes_total", "capacity=\"0.5\"", "") \
    X(SIZING_SAME, "sizing_missed_bytes_total", "capacity=\"1\"", "") \
    X(SIZING_DOUBLE, "sizing_missed_bytes_total", "capacity=\"2\"", "") \
    X(SIZING_FOURFOLD, "sizing_missed_bytes_total", "capacity=\"4\"", "") \
    X(SIZING_EIGHTFOLD, "sizing_missed_bytes_total", "capacity=\"8\"", "") \
    X(BYTES_FETCHED, "upstream_bytes_fetched_total", "", "Body bytes received from origins.") \
    X(ORIGIN_GET, "upstream_requests_total", "operation=\"get\"", "Requests to origins, retries included.") \
    X(ORIGIN_HEAD, "upstream_requests_total", "operation=\"head\"", "") \
    X(ORIGIN_LIST, "upstream_requests_total", "operation=\"list\"", "") \
    X(ORIGIN_PUT, "upstream_requests_total", "operation=\"put\"", "") \
    X(ORIGIN_POST, "upstream_requests_total", "operation=\"post\"", "") \
    X(ORIGIN_DELETE, "upstream_requests_total", "operation=\"delete\"", "") \
    X(ORIGIN_OTHER, "upstream_requests_total", "operation=\"other\"", "") \
    X(ORIGIN_FAILURES, "upstream_failures_total", "", "Requests to origins that broke, timed out or got a 5xx, 408 or 429.") \
    X(ORIGIN_BAD_KEY, "upstream_refusals_total", "reason=\"key\"", "Requests that an origin refused for a wrong or expired key, or with any other 403.") \
    X(ORIGIN_FORBIDDEN, "upstream_refusals_total", "reason=\"forbidden\"", "") \
    X(ORIGIN_RETRIES, "upstream_retries_total", "", "Requests to origins that were sent again.") \
    X(ORIGIN_HEDGES, "upstream_hedges_total", "", "Second requests sent because a first byte was late.") \
    X(ORIGIN_UNUSABLE, "upstream_unusable_replies_total", "", "Replies to our requests for bytes that made no sense.") \
    X(QUIRK_FIRST_RANGE, "upstream_quirks_total", "kind=\"first_range\"", "Times that an origin mishandled something we added to a request.") \
    X(QUIRK_IF_MATCH, "upstream_quirks_total", "kind=\"if_match\"", "") \
    X(QUIRK_RANGES, "upstream_quirks_total", "kind=\"ranges\"", "") \
    X(QUIRK_LIST_V2, "upstream_quirks_total", "kind=\"list_v2\"", "") \
    X(QUIRK_START_AFTER, "upstream_quirks_total", "kind=\"start_after\"", "") \
    X(QUIRK_LIST_ORDER, "upstream_quirks_total", "kind=\"list_order\"", "") \
    X(OVERWRITES_PURGED, "overwrites_purged_total", "", "Keys purged because a write may have left the ETag, size and time the same.") \
    X(BODY_IN_FILE, "uploads_buffered_total", "result=\"file\"", "Bodies buffered whole, so that a trailing checksum could go as a header.") \
    X(BODY_IN_MEMORY, "uploads_buffered_total", "result=\"memory\"", "") \
    X(BODY_UNSAVED, "uploads_buffered_total", "result=\"refused\"", "") \
    X(ON_WRITE_WHOLE, "on_write_objects_total", "cached=\"whole\"", "Objects written under cache.on_write, by how much of each was cached.") \
    X(ON_WRITE_PART, "on_write_objects_total", "cached=\"part\"", "") \
    X(ON_WRITE_NONE, "on_write_objects_total", "cached=\"none\"", "") \
    X(ON_WRITE_LATE, "on_write_late_total", "", "Writes that were acknowledged before cache.on_write had finished.") \
    X(ON_WRITE_ABANDONED, "on_write_abandoned_total", "", "Multipart uploads whose cached parts were dropped after an idle hour.") \
    X(REFUSED_NAME, "requests_refused_total", "cause=\"name\"", "Requests that the daemon itself refused. The log says why.") \
    X(REFUSED_SIGNATURE, "requests_refused_total", "cause=\"signature\"", "") \
    X(REFUSED_ACCESS, "requests_refused_total", "cause=\"access\"", "") \
    X(REFUSED_BODY, "requests_refused_total", "cause=\"body\"", "") \
    X(FLEET_HIT, "fleet_requests_total", "result=\"hit\"", "Reads that a chunk's owner answered, from its cache or from the origin.") \
    X(FLEET_MISS, "fleet_requests_total", "result=\"miss\"", "") \
    X(FLEET_BYTES, "fleet_bytes_fetched_total", "", "Body bytes received from owners.") \
    X(FLEET_COPIES, "fleet_copies_total", "", "Fetches from owners that were also stored here.") \
    X(FLEET_RETRIES, "fleet_retries_total", "", "Requests to owners that broke and were sent again.") \
    X(FLEET_UNREACHABLE, "fleet_fallbacks_total", "reason=\"unreachable\"", "Requests to owners that were given up.") \
    X(FLEET_TIMEOUT, "fleet_fallbacks_total", "reason=\"timeout\"", "") \
    X(FLEET_BROKEN, "fleet_fallbacks_total", "reason=\"broken\"", "") \
    X(FLEET_REFUSED, "fleet_fallbacks_total", "reason=\"refused\"", "") \
    X(FLEET_DECLINED, "fleet_fallbacks_total", "reason=\"declined\"", "") \
    X(FLEET_PAUSES, "fleet_pauses_total", "", "Times that this host stopped using fleet.via.") \
    X(FLEET_SERVED, "fleet_served_total", "result=\"accepted\"", "Requests that came to this host as an owner.") \
    X(FLEET_REJECTED, "fleet_served_total", "result=\"rejected\"", "") \
    X(SHARED, "singleflight_shared_total", "", "Requests that joined a fetch already in flight.") \
    X(READAHEAD_SCHEDULED, "readahead_kicks_total", "result=\"scheduled\"", "Chunks that readahead considered.") \
    X(READAHEAD_DROPPED, "readahead_kicks_total", "result=\"dropped\"", "") \
    X(READAHEAD_CACHED, "readahead_kicks_total", "result=\"already_cached\"", "") \
    X(READAHEAD_USED, "readahead_chunks_total", "outcome=\"used\"", "Chunks read ahead, then read or evicted unread.") \
    X(READAHEAD_WASTED, "readahead_chunks_total", "outcome=\"wasted\"", "") \
    X(EVICTION_RUNS, "eviction_runs_total", "", "Cache files that eviction has processed.") \
    X(EVICTION_FREED, "eviction_bytes_freed_total", "", "Bytes of the cache files that eviction removed.") \
    X(EVICTION_POSTPONED, "eviction_postponed_total", "", "Cache files whose eviction was put off, mostly for replies under way.") \
    X(UNCOPIED_PINNED, "eviction_failed_copies_total", "kind=\"pinned\"", "Records that eviction dropped because it could not copy them.") \
    X(UNCOPIED_UNPINNED, "eviction_failed_copies_total", "kind=\"unpinned\"", "") \
    X(EVICTION_UNREAD, "eviction_unread_files_total", "", "Cache files that eviction removed though it could not read them.") \
    X(PINS_OVER_LIMIT, "pins_over_limit_total", "", "Cache files whose pins eviction ignored, as pins had grown past cache.max_pinned.") \
    X(EVICTED_AWAITED, "eviction_early_drops_total", "kind=\"awaited\"", "Records that eviction would have kept, had misses not been waiting.") \
    X(EVICTED_REUSED, "eviction_early_drops_total", "kind=\"reused\"", "") \
    X(OBJECT_HIT, "metadata_lookups_total", "kind=\"head\",result=\"hit\"", "Lookups in the metadata stores.") \
    X(OBJECT_MISS, "metadata_lookups_total", "kind=\"head\",result=\"miss\"", "") \
    X(NEGATIVE_HIT, "metadata_lookups_total", "kind=\"negative\",result=\"hit\"", "") \
    X(NEGATIVE_MISS, "metadata_lookups_total", "kind=\"negative\",result=\"miss\"", "") \
    X(LISTING_HIT, "metadata_lookups_total", "kind=\"listing\",result=\"hit\"", "") \
    X(LISTING_MISS, "metadata_lookups_total", "kind=\"listing\",result=\"miss\"", "") \
    X(SUBTREE_HIT, "metadata_lookups_total", "kind=\"subtree\",result=\"hit\"", "") \
    X(SUBTREE_MISS, "metadata_lookups_total", "kind=\"subtree\",result=\"miss\"", "") \
    X(RENDERED_HIT, "metadata_lookups_total", "kind=\"rendered\",result=\"hit\"", "") \
    X(RENDERED_MISS, "metadata_lookups_total", "kind=\"rendered\",result=\"miss\"", "") \
    X(REFRESHES, "metadata_refreshes_total", "", "Listings in use that were fetched again before they expired.") \
    X(RENEWED_BY_LISTING, "metadata_renewals_total", "kind=\"listing\"", "Renewals of metadata that spared a client a request to the origin.") \
    X(RENEWED_EARLY, "metadata_renewals_total", "kind=\"early\"", "") \
    X(RENEWED_STALE, "metadata_renewals_total", "kind=\"stale\"", "") \
    X(RENEWALS_SKIPPED, "metadata_renewals_skipped_total", "", "Background renewals left out because too many were running.") \
    X(RENEWAL_PAGES, "metadata_renewal_pages_total", "", "Listing pages requested to renew expired objects.") \
    X(RENEWAL_REFUSED, "metadata_renewal_pauses_total", "reason=\"failed\"", "Times that renewal from listings paused in a bucket.") \
    X(RENEWAL_UNHELPFUL, "metadata_renewal_pauses_total", "reason=\"unhelpful\"", "") \
    X(LISTING_FALLBACKS, "listing_fallbacks_total", "", "Listings that were relayed because our own request failed or got an odd reply.") \
    X(EVENTS_APPLIED, "events_total", "result=\"applied\"", "Events in bucket notifications.") \
    X(EVENTS_IGNORED, "events_total", "result=\"ignored\"", "") \
    X(EVENTS_BAD_TOKEN, "events_refused_total", "cause=\"token\"", "Bucket notifications that were refused or dropped.") \
    X(EVENTS_MALFORMED, "events_refused_total", "cause=\"malformed\"", "") \
    X(EVENTS_TOO_LARGE, "events_refused_total", "cause=\"size\"", "") \
    X(EVENTS_BUSY, "events_refused_total", "cause=\"busy\"", "") \
    X(EVENTS_QUEUE_FAILURES, "events_queue_failures_total", "", "Requests to an origin.events_queue that failed.") \
    X(BUS_SENT, "bus_messages_total", "direction=\"sent\"", "Messages on the stream of fleet.bus.") \
    X(BUS_RECEIVED, "bus_messages_total", "direction=\"received\"", "") \
    X(BUS_CHANGES, "bus_changes_total", "", "Changes that other hosts have told of.") \
    X(BUS_FAILURES, "bus_failures_total", "", "Connections to the bus that broke or could not be made.") \
    X(BUS_OVERFLOWS, "bus_overflows_total", "", "Changes that found no room to wait for the bus.") \
    X(BUS_AWAY, "bus_revalidations_total", "cause=\"away\"", "Times that everything was outdated because changes may have been missed.") \
    X(BUS_GAP, "bus_revalidations_total", "cause=\"gap\"", "") \
    X(BUS_SILENT_HOST, "bus_revalidations_total", "cause=\"silent_host\"", "") \
    X(BUS_ASKED, "bus_revalidations_total", "cause=\"asked\"", "") \
    X(BUS_UNREADABLE, "bus_revalidations_total", "cause=\"unreadable\"", "") \
    X(LIMIT_FLIGHTS, "limits_reached_total", "limit=\"flights\"", "Times that a table or a budget was full. docs/limits.md has the remedies.") \
    X(LIMIT_INDEX, "limits_reached_total", "limit=\"index\"", "") \
    X(LIMIT_FILES, "limits_reached_total", "limit=\"files\"", "") \
    X(LIMIT_MEMORY, "limits_reached_total", "limit=\"buffer_bytes\"", "") \
    X(LIMIT_ORIGIN_CONNECTIONS, "limits_reached_total", "limit=\"origin_connections\"", "") \
    X(LIMIT_PURGES, "limits_reached_total", "limit=\"purges\"", "") \
    X(LIMIT_FOLDERS, "limits_reached_total", "limit=\"folders\"", "") \
    X(LIMIT_COMMANDS, "limits_reached_total", "limit=\"commands\"", "") \
    X(LIMIT_MONITORS, "limits_reached_total", "limit=\"monitors\"", "") \
    X(LIMIT_ACCESS_LOG, "limits_reached_total", "limit=\"access_log\"", "") \
    X(LIMIT_WRITE_WAIT, "limits_reached_total", "limit=\"write_wait\"", "") \
    X(TURNED_AWAY, "connections_refused_total", "", "Connections refused at server.max_connections.")

#define HISTOGRAM_TABLE(X) \
    X(CHUNK_FOREGROUND, "upstream_chunk_seconds", "source=\"foreground\"", "Time to fetch a chunk.") \
    X(CHUNK_READAHEAD, "upstream_chunk_seconds", "source=\"readahead\"", "") \
    X(EVENT_LAG, "invalidation_lag_seconds", "source=\"events\"", "Time from a change elsewhere until this host had outdated its copy.") \
    X(BUS_LAG, "invalidation_lag_seconds", "source=\"bus\"", "") \
    X(FIRST_BYTE_HIT, "first_byte_seconds", "cache=\"hit\"", "Time from a request to the start of its reply.") \
    X(FIRST_BYTE_MISS, "first_byte_seconds", "cache=\"miss\"", "")

#define GAUGE_TABLE(X) \
    X(OBJECT_ENTRIES, "metadata_entries", "kind=\"head\"", "Entries in the metadata stores.") \
    X(NEGATIVE_ENTRIES, "metadata_entries", "kind=\"negative\"", "") \
    X(LISTING_ENTRIES, "metadata_entries", "kind=\"listing\"", "") \
    X(SUBTREE_ENTRIES, "metadata_entries", "kind=\"subtree\"", "") \
    X(RENDERED_ENTRIES, "metadata_entries", "kind=\"rendered\"", "") \
    X(OBJECT_BYTES, "metadata_resident_bytes", "kind=\"head\"", "Memory that those entries take.") \
    X(NEGATIVE_BYTES, "metadata_resident_bytes", "kind=\"negative\"", "") \
    X(LISTING_BYTES, "metadata_resident_bytes", "kind=\"listing\"", "") \
    X(SUBTREE_BYTES, "metadata_resident_bytes", "kind=\"subtree\"", "") \
    X(RENDERED_BYTES, "metadata_resident_bytes", "kind=\"rendered\"", "") \
    X(METADATA_LIMIT, "metadata_limit_bytes", "", "metadata.max_bytes.") \
    X(CHUNKS, "cache_chunks", "", "Chunks in the index.") \
    X(INDEX_BYTES, "cache_index_bytes", "", "Memory that the chunk index takes.") \
    X(ADMISSION, "cache_admission_percent", "", "The share of new misses that a full cache stores at present.") \
    X(FLEET_PAUSED, "fleet_paused", "", "1 while misses go to the origin because fleet.via does not work.") \
    X(FLIGHTS, "singleflight_running", "", "Fetches under way that others can join.") \
    X(READAHEAD_RUNNING, "readahead_running", "", "Chunks being read ahead.") \
    X(ORIGIN_RUNNING, "upstream_running", "", "Requests in flight to origins.") \
    X(BUS_HOSTS, "bus_hosts", "", "Hosts known to be on the bus, this one included; 0 without fleet.bus.") \
    X(BUS_CONNECTED, "bus_connected", "", "1 while this host follows the stream.") \
    X(BUS_UNCONFIRMED, "bus_unconfirmed_seconds", "", "Time since this host was last known to have applied the whole stream.") \
    X(BUS_BEHIND, "bus_behind_messages", "", "Messages that it had yet to apply at the last check.") \
    X(BUS_OUTBOX, "bus_outbox_bytes", "", "Changes that wait to be published.") \
    X(CONNECTIONS, "connections", "", "Clients' open connections.") \
    X(WORKERS, "workers", "", "Workers that are running.")

/* These have a `shard` label: the cache directory. */
#define SHARD_TABLE(X) \
    X(BYTES, "shard_bytes", "", "Bytes in a cache directory.") \
    X(LIMIT, "shard_limit_bytes", "", "Its size limit, or less when free space is low.") \
    X(HEALTHY, "shard_healthy", "", "0 while it is offline after a disk error.") \
    X(ERRORS, "shard_errors_total", "", "Its reads, writes and other calls that failed or timed out.") \
    X(DAMAGED, "shard_damaged_records_total", "", "Its records that were dropped as damaged.") \
    X(READS, "shard_reads_total", "", "Its reads that went to the device.") \
    X(READ_TIME, "shard_read_seconds_total", "", "The time that those reads took.") \
    X(WRITES, "shard_writes_total", "", "Its writes to cache files.") \
    X(WRITE_TIME, "shard_write_seconds_total", "", "The time that those writes took.") \
    X(RECOVERING, "shard_recovering_files", "", "Its cache files from an earlier run that are not indexed yet.")
// clang-format on

#define AS_COUNTER(identifier, ...) COUNTER_##identifier,
#define AS_HISTOGRAM(identifier, ...) HISTOGRAM_##identifier,
#define AS_GAUGE(identifier, ...) GAUGE_##identifier,
#define AS_SHARD(identifier, ...) SHARD_##identifier,
enum counter {
    COUNTER_TABLE(AS_COUNTER) COUNTER_COUNT
};
enum histogram {
    HISTOGRAM_TABLE(AS_HISTOGRAM) HISTOGRAM_COUNT
};
enum gauge {
    GAUGE_TABLE(AS_GAUGE) GAUGE_COUNT
};
enum shard_gauge {
    SHARD_TABLE(AS_SHARD) SHARD_GAUGE_COUNT
};

struct series {
    const char *name, *labels, *help;
};

extern const struct series counter_series[COUNTER_COUNT], histogram_series[HISTOGRAM_COUNT],
    gauge_series[GAUGE_COUNT], shard_series[SHARD_GAUGE_COUNT];

#define COUNTERS_BUCKETS 23 /* the last has no upper bound */
#define COUNTERS_METHODS 7  /* the last is every other method */
#define COUNTERS_STATUSES 600
#define COUNTERS_SHARDS 64
#define COUNTERS_AUXILIARIES 1

extern const micros counters_bounds[COUNTERS_BUCKETS - 1];
extern const char *const counters_methods[COUNTERS_METHODS];

typedef _Atomic uint64_t tally;

struct counters_histogram {
    tally sum, buckets[COUNTERS_BUCKETS];
};

struct counters_row {
    _Alignas(64) tally pid; /* 0 while the worker is down */
    tally heartbeat;        /* clock_now(); 0 until it serves */
    tally restarts, connections;
    tally values[COUNTER_COUNT];
    struct counters_histogram histograms[HISTOGRAM_COUNT];
    tally requests[COUNTERS_METHODS][COUNTERS_STATUSES];
};

struct counters_shard {
    char path[256];
    bool is_left_out; /* unusable at the start; these come after the directories in use */
    tally values[SHARD_GAUGE_COUNT];
};

struct counters {
    uint64_t magic;
    uint64_t layout; /* counters_layout() of the daemon that wrote this */
    uint32_t worker_count, shard_count;
    int64_t pid;
    micros started;
    tally gauges[GAUGE_COUNT];
    struct counters_shard shards[COUNTERS_SHARDS];
    struct counters_row auxiliaries[COUNTERS_AUXILIARIES]; /* children that are not workers */
    struct counters_row rows[];
};

/* This process's row. Until a worker sets it, it is a scratch row. */
extern struct counters_row *counters_own;
extern int counters_worker; /* the number of that row, or -1 if this is not a worker */

static inline void counters_raise(tally *value, uint64_t amount)
{
    atomic_store_explicit(value, atomic_load_explicit(value, memory_order_relaxed) + amount,
                          memory_order_relaxed);
}

static inline void counters_add(enum counter counter, uint64_t amount)
{
    counters_raise(&counters_own->values[counter], amount);
}

void counters_observe(enum histogram histogram, micros duration);

size_t counters_size(unsigned workers);

/* Changes whenever the tables or the structures do. */
uint64_t counters_layout(void);

/* The daemon holds a lock on the file for as long as any of its processes lives. Asking about that
 * lock takes none, and works across PID namespaces. */
bool counters_declare_live(int fd);
bool counters_are_live(int fd);

/* Adds up the rows of all processes. */
void counters_sum(const struct counters *counters, struct counters_row *total);
