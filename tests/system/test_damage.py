"""Files that rot, and disks that fill up or fail."""

import contextlib
import os
import random
import shutil
import time

import pytest

from harness import CHUNK, KIB, MIB, Generated, noise, wait_until
from harness.disks import DAMAGES, FileSystem, flip_bit, locate
from harness.writer import WRITER, send_signed

FOREVER = {"metadata.ttl": "forever"}
NO_SCRUB = {"cache.scrub_rate": 0}
BLOCK = 64 * KIB


def store(origin, daemon, key, size, chunks):
    before = daemon.metric("cache_writes_total", result="ok")
    body = origin.put(key, noise(size, key)).body
    assert daemon.get(key).body == body
    daemon.wait_until_stored(before + chunks)
    origin.forget()
    return body


def rot(daemon, body, offset):
    flip_bit(*locate(daemon.log_files(), body[offset:offset + 32]))


def wait_until_caching(origin, daemon):
    """Every worker stores and serves new objects again."""
    def a_new_object_is_kept():
        key = f"probe/{next(numbers)}"
        body = origin.put(key, noise(2 * CHUNK, key)).body
        assert all(client.get(key).body == body for client in clients * 2)
        return origin.chunks_fetched(key) == [0, 1]

    numbers, clients = iter(range(10**6)), daemon.connect_to_each_worker()
    wait_until(lambda: daemon.metric("shard_healthy") == len(daemon.metrics().series(
        "shard_healthy")) and a_new_object_is_kept(), "caching to resume")


def read_new_objects(origin, daemon, count, name="new"):
    client = daemon.connect()
    for number in range(count):
        key = f"{name}/{number}"
        body = origin.put(key, noise(3 * CHUNK, key)).body
        assert client.get(key).body == body


@pytest.fixture
def mount(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda kind, size: stack.enter_context(
            contextlib.closing(FileSystem(tmp_path / kind, kind, size)))


@pytest.mark.parametrize("damage", DAMAGES)
def test_damage_between_runs_is_never_served_and_is_fetched_again(origin, start, damage):
    daemon = start({**FOREVER, **NO_SCRUB, "cache.max_bytes": "32M"})
    bodies = {key: store(origin, daemon, key, 3 * CHUNK + 5, 4) for key in "abcdef"}
    daemon.kill()
    chance = random.Random(damage)
    for file in [*daemon.log_files(), daemon.cache_dir / "objcached/format"]:
        DAMAGES[damage](file, file.stat().st_size, chance)
    daemon.start()
    for key, body in bodies.items():
        assert daemon.get(key, {"Range": "bytes=70000-70099"}).body == body[70000:70100]
        assert daemon.get(key).body == body
    assert origin.seen(method="GET")
    wait_until(lambda: daemon.metric("singleflight_running") == 0, "the fills to end")
    origin.forget()
    assert {key: daemon.get(key).body for key in bodies} == bodies
    assert not origin.requests


def test_one_flipped_bit_costs_one_chunk(origin, start):
    daemon = start({**FOREVER, **NO_SCRUB})
    body = store(origin, daemon, "film", 4 * CHUNK, 4)
    daemon.stop()
    rot(daemon, body, 2 * CHUNK + 999)
    assert daemon.start().get("film").body == body
    assert origin.chunks_fetched() == [2]
    assert daemon.metric("cache_damaged_records_total") == 1
    daemon.wait_for_log(r"\.log: dropped the record at offset \d+: .*checksum")
    origin.forget()
    assert daemon.restart().get("film").body == body
    assert not origin.requests


def test_reading_a_sound_block_does_not_vouch_for_its_neighbours(origin, start):
    daemon = start({**FOREVER, **NO_SCRUB, "cache.chunk_size": "1M"})
    body = store(origin, daemon, "film", MIB, 1)
    daemon.stop()
    rot(daemon, body, 7 * BLOCK)
    daemon.start()
    assert daemon.get("film", {"Range": "bytes=0-99"}).body == body[:100]
    assert daemon.get("film", {"Range": f"bytes={8 * BLOCK}-"}).body == body[8 * BLOCK:]
    assert not origin.requests
    assert daemon.get("film").body == body


def test_a_damaged_head_is_not_believed(origin, start):
    daemon = start(FOREVER)
    origin.put("note", b"text", {"x-amz-meta-colour": "vermilion"})
    daemon.get("note")
    daemon.wait_until_stored(1)
    daemon.stop()
    flip_bit(*locate(daemon.log_files(), b"vermilion"))
    assert daemon.start().get("note").headers["x-amz-meta-colour"] == "vermilion"


def test_verify_always_finds_rot_in_what_this_run_wrote(origin, start):
    daemon = start({"cache.verify": "always", **NO_SCRUB})
    body = store(origin, daemon, "film", 4 * CHUNK, 4)
    assert daemon.get("film").body == body
    rot(daemon, body, 3 * CHUNK + 5)
    assert daemon.get("film").body == body
    assert origin.chunks_fetched() == [3]


def test_the_scrub_finds_rot_that_nobody_has_read(origin, start):
    daemon = start({"cache.eviction_interval": "20ms", "cache.scrub_rate": "100M"})
    body = store(origin, daemon, "film", 4 * CHUNK, 4)
    rot(daemon, body, CHUNK + 5)
    daemon.wait_for_metric("cache_damaged_records_total", 1)
    assert daemon.get("film").body == body
    assert origin.chunks_fetched() == [1]


def test_the_scrub_keeps_to_its_rate(origin, start):
    began = time.monotonic()
    daemon = start({"cache.eviction_interval": "1ms", "cache.scrub_rate": MIB})
    store(origin, daemon, "film", 32 * CHUNK, 32)
    daemon.wait_for_metric("cache_bytes_scrubbed_total", 12 * CHUNK)
    assert daemon.metric("cache_bytes_scrubbed_total") <= (time.monotonic() - began) * MIB + CHUNK


@pytest.mark.parametrize("size", [1000, 4 * CHUNK], ids=["copied", "sent from the file"])
def test_a_file_that_is_cut_while_running_is_fetched_again(origin, start, size):
    daemon = start(NO_SCRUB)
    body = store(origin, daemon, "film", size, -(-size // CHUNK))
    os.truncate(*locate(daemon.log_files(), body[-500:]))
    assert daemon.get("film").body == body


@pytest.mark.parametrize("size", [1000, CHUNK], ids=["copied", "sent from the file"])
def test_fetching_again_does_not_turn_the_rest_of_a_cut_into_zeros(origin, start, size):
    daemon = start(NO_SCRUB)
    first = store(origin, daemon, "first", size, 1)
    second = store(origin, daemon, "second", size, 1)
    os.truncate(*locate(daemon.log_files(), first[-500:]))
    assert daemon.get("second").body == second
    assert daemon.get("first").body == first


def test_what_a_reader_finds_cut_is_stored_again_by_one_fetch(origin, start):
    daemon = start(NO_SCRUB)
    body = store(origin, daemon, "note", 1000, 1)
    os.truncate(*locate(daemon.log_files(), body[-500:]))
    assert daemon.get("note").body == daemon.get("note").body == body
    assert origin.chunks_fetched("note") == [0]


@pytest.mark.parametrize("size", [1000, CHUNK], ids=["copied", "sent from the file"])
def test_a_fill_does_not_turn_a_cut_that_nobody_has_read_into_zeros(origin, start, size):
    daemon = start(NO_SCRUB)
    old = store(origin, daemon, "old", size, 1)
    os.truncate(*locate(daemon.log_files(), old[-500:]))
    new = origin.put("new", noise(size, "new")).body
    assert daemon.get("new").body == new
    daemon.wait_for_log(r"/[0-9a-f]{16}\.log has been cut short")
    assert daemon.get("old").body == old
    wait_until_caching(origin, daemon)


def test_a_chunk_whose_write_fails_midway_still_reaches_its_reader(origin, start):
    daemon = start(NO_SCRUB)
    body = origin.put("note", noise(CHUNK)).body
    with origin.stalled("note", after=1000):
        client = daemon.connect().send_get("note")
        wait_until(lambda: any(body[:1000] in file.read_bytes() for file in daemon.log_files()),
                   "the first bytes to be written")
        os.truncate(*locate(daemon.log_files(), body[:1000]))
    assert client.response().body == body
    assert daemon.metric("cache_writes_total", result="error") == 1


def test_eviction_does_not_copy_rot_forward_under_a_new_checksum(origin, start):
    daemon = start({**NO_SCRUB, "cache.max_bytes": "4M"})
    body = store(origin, daemon, "note", 1000, 1)
    read_new_objects(origin, daemon, 1, "neighbour")
    daemon.get("note")
    rot(daemon, body, 500)
    read_new_objects(origin, daemon, 40)
    daemon.wait_for_metric("cache_damaged_records_total", 1)
    assert daemon.get("note").body == body


@pytest.mark.parametrize("what", ["files", "subdirectory"])
def test_a_cache_that_is_deleted_while_running_starts_again(origin, start, what):
    daemon = start(FOREVER)
    body = store(origin, daemon, "film", 40 * CHUNK, 40)
    ours = daemon.cache_dir / "objcached"
    if what == "files":
        for file in list(ours.iterdir()):
            file.unlink()
    else:
        wait_until(lambda: shutil.rmtree(ours, ignore_errors=True) or not ours.exists(), "rm -r")
    wait_until(lambda: not [name for worker in daemon.workers() for name in worker.descriptors()
                            if name.endswith(".log (deleted)")], "the space to come back")
    assert daemon.get("film").body == body
    wait_until_caching(origin, daemon)

    daemon.kill_worker(daemon.workers()[0])
    body = store(origin, daemon, "sequel", CHUNK, 1)
    assert daemon.restart().get("sequel").body == body
    assert not origin.requests


def test_a_subdirectory_that_was_made_again_is_locked_again(origin, daemon, make_daemon):
    ours = daemon.cache_dir / "objcached"
    wait_until(lambda: shutil.rmtree(ours, ignore_errors=True) or not ours.exists(), "rm -r")
    daemon.wait_for_log("is in use again")
    assert "in use by another" in make_daemon({"cache.dirs": daemon.cache_dir}).run().stderr


def test_write_errors_set_the_directory_aside_until_they_end(origin, daemon):
    body = store(origin, daemon, "film", 2 * CHUNK, 2)
    daemon.hooks.set_flag("write_error")
    read_new_objects(origin, daemon, 5)
    daemon.wait_for_log("Input/output error; the directory is offline")
    assert daemon.metric("shard_healthy") == 0
    assert (daemon.get("film").body, origin.seen("film")) == (body, [])
    daemon.hooks.clear_flag("write_error")
    wait_until_caching(origin, daemon)


@pytest.mark.parametrize("kind", ["tmpfs", "ext4"])
def test_a_disk_that_somebody_else_fills_costs_no_request(origin, mount, start, kind):
    disk = mount(kind, 16 * MIB)
    daemon = start({"cache.dirs": disk.path})
    wait_until_caching(origin, daemon)
    filler = disk.fill()
    read_new_objects(origin, daemon, 20)
    filler.unlink()
    wait_until_caching(origin, daemon)


def test_enospc_that_free_space_did_not_foretell_sets_the_directory_aside(origin, mount, start):
    disk = mount("tmpfs", 16 * MIB)
    disk.remount("nr_inodes=12")
    daemon = start({"cache.dirs": disk.path})
    read_new_objects(origin, daemon, 12)
    daemon.wait_for_log("No space left on device; the directory is offline")
    disk.remount("nr_inodes=1000")
    wait_until_caching(origin, daemon)


def test_a_disk_that_is_full_from_the_start_is_used_once_it_has_room(origin, mount, start):
    disk = mount("tmpfs", 8 * MIB)
    filler = disk.fill()
    daemon = start({"cache.dirs": disk.path})
    read_new_objects(origin, daemon, 3)
    filler.unlink()
    wait_until_caching(origin, daemon)


def test_an_object_larger_than_the_free_disk_is_served_with_few_log_lines(origin, mount, start):
    disk = mount("tmpfs", 8 * MIB)
    os.truncate(disk.fill(), 6 * MIB)
    daemon = start({"cache.dirs": disk.path, "cache.chunk_size": "2M"})
    body = origin.put("huge", Generated(64 * MIB)).body
    assert daemon.get("huge").body == body[:]
    assert 1 <= daemon.log.count("uncached") < 16


def test_eviction_keeps_a_small_disk_above_its_floor(origin, mount, start):
    disk = mount("tmpfs", 8 * MIB)
    daemon = start({"cache.dirs": disk.path, "cache.min_free": "2M"})
    read_new_objects(origin, daemon, 120)
    wait_until(lambda: disk.free_bytes >= 2 * MIB, "the space to come back")
    assert daemon.disk_bytes(disk.path) > 4 * MIB
    assert "is offline" not in daemon.log


def test_a_read_only_disk_serves_what_it_has_and_is_tried_again(origin, mount, start):
    disk = mount("tmpfs", 8 * MIB)
    daemon = start({"cache.dirs": disk.path})
    body = store(origin, daemon, "film", 2 * CHUNK, 2)
    daemon.stop()
    disk.remount("ro")
    assert daemon.start().get("film").body == body
    assert not origin.seen(method="GET")
    read_new_objects(origin, daemon, 3)
    assert daemon.metric("shard_healthy") == 0
    disk.remount("rw")
    wait_until_caching(origin, daemon)


def test_a_write_that_a_read_only_disk_missed_is_not_undone(origin, mount, start):
    disk = mount("tmpfs", 8 * MIB)
    daemon = start({**FOREVER, "cache.dirs": disk.path}, file=WRITER)
    store(origin, daemon, "note", 100, 1)
    daemon.stop()
    disk.remount("ro")
    assert send_signed(daemon.start().connect(), "DELETE", "note").response().status == 204
    disk.remount("rw")
    daemon.wait_for_log("is in use again")
    assert daemon.restart(kill=True).get("note").status == 404


def test_a_failed_disk_goes_offline_and_the_other_takes_its_work(origin, mount, start, tmp_path):
    disk = mount("ext4", 32 * MIB)
    daemon = start({"cache.dirs": f"{disk.path}, {tmp_path}", "cache.max_bytes": "16M"})
    body = store(origin, daemon, "film", 32 * CHUNK, 32)
    disk.fail()
    assert daemon.get("film").body == body
    read_new_objects(origin, daemon, 10)
    daemon.wait_for_log("Input/output error; the directory is offline")
    assert daemon.metric("shard_healthy") == 1
    body = store(origin, daemon, "sequel", 16 * CHUNK, 16)
    assert (daemon.get("sequel").body, origin.requests) == (body, [])
    assert daemon.restart().get("sequel").body == body


def test_recovery_waits_for_descriptors_and_loses_nothing(origin, start):
    daemon = start({**FOREVER, "cache.max_bytes": "32M"})
    bodies = {key: store(origin, daemon, key, 3 * CHUNK, 3) for key in "abcdef"}
    daemon.stop()
    daemon.hooks.set_flag("no_descriptors")
    daemon.start().wait_for_log("Too many open files; recovery, eviction and the scrub wait")
    daemon.wait_for_metric("cache_file_retries_total", 2)
    daemon.hooks.clear_flag("no_descriptors")
    daemon.wait_for_metric("cache_recovered_records_total", 18)
    assert all(daemon.get(key).body == body for key, body in bodies.items())
    assert origin.seen(method="GET") == []


def test_a_file_that_cannot_be_read_at_one_start_serves_after_the_next(origin, start):
    daemon = start({**FOREVER, "cache.max_bytes": "32M"})
    body = store(origin, daemon, "film", CHUNK, 1)
    daemon.stop()
    daemon.hooks.set_flag("summary_error")
    daemon.start().wait_for_log("the file is kept, and a restart will try it again")
    wait_until(lambda: daemon.metric("shard_recovering_files") == 0, "recovery to end")
    assert daemon.metric("cache_unrecovered_files_total") > 0
    daemon.hooks.clear_flag("summary_error")
    daemon.restart().wait_for_metric("cache_recovered_records_total", 1)
    assert daemon.get("film").body == body
    assert origin.seen(method="GET") == []
