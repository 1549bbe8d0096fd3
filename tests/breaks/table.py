"""Faults that break the invariants of docs/architecture.md, each with a test that must notice."""

from typing import NamedTuple


class Break(NamedTuple):
    invariant: int
    name: str
    file: str
    sound: str  # occurs once in the file
    broken: str  # takes its place
    test: str  # in tests/system


BREAKS = [
    Break(1, "a chunk's reply is not compared with the version", "daemon/read/fill.c",
          "!object_meta_matches(meta, &reply->headers) ||", "",
          "test_freshness.py::test_an_origin_that_ignores_if_match_cannot_mix_versions"),
    Break(1, "a chunk with another modification time is accepted", "daemon/meta/object_meta.c",
          "modified == meta->modified) &&", "true) &&",
          "test_freshness.py::test_versions_with_one_etag_and_size_are_told_apart_by"),
    Break(1, "a chunk with another version id is accepted", "daemon/meta/object_meta.c",
          "text_equal(id, own_id)", "true",
          "test_freshness.py::test_versions_with_one_etag_and_size_are_told_apart_by"),
    Break(1, "every block passes its checksum", "daemon/store/reader.c",
          "return logfile_blocks_are_valid(", "return true || logfile_blocks_are_valid(",
          "test_verify.py::test_rot_under_a_running_daemon_is_mended_within_the_reply"),

    Break(2, "an evicted file is zeroed before it is unlinked", "daemon/store/disk_manager.c",
          "io_uring_prep_unlinkat(",
          "static char zeros[MIB]; int fd = openat(dirs[manager->catalog->dir].fd, manager->name, "
          "O_WRONLY); write(fd, zeros, sizeof zeros); close(fd); io_uring_prep_unlinkat(",
          "test_disk.py::test_stored_bytes_never_change_even_when_their_file_is_evicted"),
    Break(2, "a record begins inside the one before", "shm/catalog.c",
          "file->end = (uint32_t)(start + size);", "file->end = (uint32_t)(start + size / 2);",
          "test_disk.py::test_stored_bytes_never_change_even_when_their_file_is_evicted"),

    Break(3, "the end of a write outdates nothing", "daemon/write/invalidation.c",
          "under_way = false;\n    invalidation_apply(invalidation);", "under_way = false;",
          "test_writes.py::test_a_listing_made_during_a_write_does_not_outlive_it"),
    Break(3, "a write is not recorded on disk", "daemon/write/invalidation.c",
          "if (!generation_file_mark(slot, on_marked, invalidation))", "if (false)",
          "test_restart.py::test_what_was_overwritten_or_deleted_stays_so"),
    Break(3, "the write of a worker that died is forgotten", "daemon/supervisor/supervisor.c",
          "generations_bump_everything(segment.generations);", "",
          "test_writes.py::test_a_listing_made_during_a_write_does_not_outlive_it"),

    Break(4, "a 403 is remembered as absence", "daemon/read/meta_fetch.c",
          "if (status == 404 &&", "if ((status == 404 || status == 403) &&",
          "test_reads.py::test_the_origins_403_is_relayed_and_not_remembered"),
    Break(4, "a part of a listing proves absence", "http/s3/listing.c",
          "listing_is_complete(listing) ? LISTING_ABSENT", "true ? LISTING_ABSENT",
          "test_lookups.py::test_one_page_of_a_listing_proves_nothing"),

    Break(5, "reads of objects are not authorised", "daemon/router.c",
          "if (!refusal)", "if (!refusal && operation.kind != OPERATION_READ_OBJECT)",
          "test_access.py::test_each_caller_against_each_operation"),
    Break(5, "reads with a client's own credentials are cached", "daemon/router.c",
          "passes_through ? OPERATION_RELAYED : operation->kind", "operation->kind",
          "test_access.py::test_passthrough_leaves_each_request_to_the_origin"),
    Break(5, "an upload under a customer's key is kept", "daemon/write/write_through.c",
          "operation->has_customer_key ||", "",
          "test_on_write.py::test_parts_under_a_customers_key_are_not_spooled"),

    Break(6, "a dead worker's fetches are never abandoned", "daemon/supervisor/supervisor.c",
          "flights_reap(segment.flights, number);", "",
          "test_singleflight.py::test_a_waiter_takes_over_when_the_leader_dies"),
    Break(6, "a dead worker keeps its share of the limits", "daemon/supervisor/supervisor.c",
          "workers_reap(segment.workers, number);", "",
          "test_origin_limits.py::test_a_killed_worker_gives_its_connections_back"),

    Break(7, "a record that cannot be read fails the request", "daemon/read/source.c",
          "source->private_only |= failure == READER_NO_RESOURCES;",
          'buffer_append_text(&source->failure, TEXT("500\\r\\n")); '
          "end(source, FLIGHT_FAILED, FOREVER); return;",
          "test_verify.py::test_rot_under_a_running_daemon_is_mended_within_the_reply"),
    Break(7, "a chunk that cannot be stored fails the request", "daemon/read/fill.c",
          "end(fill, append->state == APPEND_DONE ? FLIGHT_DONE : FLIGHT_UNSTORED);",
          'if (append->state != APPEND_DONE) failure_make(&fill->failure, 500, "Disk", "Disk"); '
          "end(fill, append->state == APPEND_DONE ? FLIGHT_DONE : FLIGHT_FAILED);",
          "test_damage.py::test_a_chunk_whose_write_fails_midway_still_reaches_its_reader"),

    Break(8, "the page cache is taken to hold everything", "io/page_cache.c",
          "assert(length > 0 && length <= PAGE_CACHE_QUESTION_MAX);", "return true;",
          "test_verify.py::test_pages_that_have_gone_are_checked_again_and_then_no_more"),
    Break(8, "the memory account never refuses", "daemon/process/memory.c",
          "if (size <= most && held[use] <= most - size)", "if (true)",
          "test_limits.py::test_many_slow_readers_of_huge_objects_stay_within_the_buffer_budget"),
    Break(8, "origin.retries is no bound", "daemon/origin/call.c",
          "call->retries >= call->request.origin->retries ||", "",
          "test_origin.py::test_a_lasting_500_is_502_after_the_retries"),

    Break(9, "a cold range fetches its whole chunk", "daemon/read/plan.c",
          "if (chunk_size <= PLAN_SPLIT_MIN)\n        return (struct range)",
          "return (struct range)",
          "test_fetch.py::test_scattered_ranges_cost_one_request_each_of_about_their_size"),
    Break(9, "misses are widened without credit", "daemon/read/plan.c",
          "MAX(miss->credit - (int64_t)(least.end - least.start), 0)", "GIB",
          "test_fetch.py::test_dense_or_successive_reads_never_cost_three_times_their_bytes"),

    Break(10, "a vendor's preconditions are not passed on", "daemon/relay/forward.c",
          "case FIELD_CONDITION:", "return true; case FIELD_CONDITION: return false;",
          "test_extensions.py::test_a_vendors_precondition_guards_a_write"),
    Break(10, "our own If-Match can fail a read", "daemon/read/fill.c",
          "may_blame_form(fill, failure) &&", "false &&",
          "test_fallbacks.py::test_an_origin_that_fails_every_if_match"),

    Break(11, "an origin's defect is not counted", "daemon/origin/quirk.c",
          "counters_add(quirks[quirk].counter, 1);", "",
          "test_fallbacks.py::test_an_origin_that_fails_every_if_match"),
    Break(11, "a shortage of memory is not counted", "daemon/process/memory.c",
          "counters_add(COUNTER_LIMIT_MEMORY, 1);", "",
          "test_writes.py::test_uploads_beyond_the_memory_budget_are_asked_to_slow_down"),
    Break(11, "a directory goes offline without a log line", "daemon/store/dirs.c",
          'log_error("%s in %s: %s;', '(void)("',
          "test_damage.py::test_enospc_that_free_space_did_not_foretell_sets_the_directory_aside"),
]
