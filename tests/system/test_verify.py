"""Bytes that come from the device are checked, and a device that hangs is not waited for."""

import contextlib
import os
from pathlib import Path

import pytest

from harness import CHUNK, KIB, MIB, noise, wait_until
from harness.disks import FileSystem, drop_pages, flip_bit, locate

SETTINGS = {"metadata.ttl": "forever", "cache.scrub_rate": 0, "cache.chunk_size": "1M"}
READER_SMALL = 16 * KIB  # a record up to this size is checked at each read
BLOCK, TRAILER_FIXED = 4 * KIB, 40  # see docs/format.md
CHECKED = "cache_bytes_checked_total"


def store(origin, daemon, key, size):
    before = daemon.metric("cache_writes_total", result="ok")
    body = origin.put(key, noise(size, key)).body
    assert daemon.get(key).body == body
    daemon.wait_until_stored(before + -(-size // MIB))
    origin.forget()
    return body


def bytes_checked_for(daemon, key, body):
    before = daemon.metric(CHECKED)
    assert daemon.get(key).body == body
    return daemon.metric(CHECKED) - before


def read_until_sent_from_the_page_cache(daemon, key, body):
    wait_until(lambda: bytes_checked_for(daemon, key, body) <= READER_SMALL, "the checks to end")


def bytes_by_sendfile(daemon, key, body):
    """Over three reads. The kernel counts sendfile as a write, and sends by the ring as nothing."""
    def written():
        return sum(int(Path(f"/proc/{worker.pid}/io").read_text().split()[3])
                   for worker in daemon.workers())

    before, client = written(), daemon.connect()
    assert all(client.get(key).body == body for _ in range(3))
    return written() - before


def rot_on_the_device(daemon, body, offset):
    file, place = locate(daemon.log_files(), body[offset:offset + 32])
    flip_bit(file, place)
    drop_pages(file)


@pytest.mark.parametrize("size", [100, 16 * KIB, CHUNK, 3 * MIB])
def test_rot_under_a_running_daemon_is_mended_within_the_reply(origin, start, size):
    daemon = start(SETTINGS)
    body = store(origin, daemon, "film", size)
    read_until_sent_from_the_page_cache(daemon, "film", body)
    rot_on_the_device(daemon, body, size // 2)
    assert all(client.get("film").body == body for client in daemon.connect_to_each_worker())
    assert len(origin.seen(method="GET")) == 1
    assert daemon.metric("shard_damaged_records_total") == 1


def test_pages_that_have_gone_are_checked_again_and_then_no_more(origin, start):
    daemon = start(SETTINGS)
    body = store(origin, daemon, "film", MIB)
    read_until_sent_from_the_page_cache(daemon, "film", body)
    drop_pages(*daemon.log_files())
    assert bytes_checked_for(daemon, "film", body) >= MIB
    assert daemon.metric("shard_reads_total") > 0
    read_until_sent_from_the_page_cache(daemon, "film", body)


def test_a_page_that_came_in_with_a_neighbour_is_not_taken_for_checked(origin, start):
    daemon = start({**SETTINGS, "server.workers": 1})
    note = store(origin, daemon, "note", 100)
    film = store(origin, daemon, "film", CHUNK)
    read_until_sent_from_the_page_cache(daemon, "film", film)
    file, place = locate(daemon.log_files(), film[:32])
    assert locate([file], note)[1] // 4096 == place // 4096
    flip_bit(file, place)
    drop_pages(file)
    with open(file, "rb", buffering=0) as pages:  # as if only the shared page had gone
        os.posix_fadvise(pages.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        os.pread(pages.fileno(), 2 * CHUNK, place // 4096 * 4096 + 4096)
    assert daemon.get("note").body == note
    assert daemon.get("film").body == film


def test_a_small_range_is_checked_without_reading_much_more(origin, start):
    daemon = start(SETTINGS)
    body = store(origin, daemon, "film", MIB)
    drop_pages(*daemon.log_files())
    before = daemon.metric(CHECKED)
    assert daemon.get("film", {"Range": "bytes=100000-116383"}).body == body[100000:116384]
    assert daemon.metric(CHECKED) - before == 20 * KIB


def read_block(daemon, body, number):
    start = number * BLOCK
    reply = daemon.get("film", {"Range": f"bytes={start}-{start + BLOCK - 1}"})
    assert reply.body == body[start:start + BLOCK]


def flip_checksum(daemon, body, number):
    file, place = locate(daemon.log_files(), body[:32])
    flip_bit(file, place + len(body) + TRAILER_FIXED + 8 * number)


@pytest.mark.parametrize("number, damaged", [(63, 0), (64, 1)])
def test_a_small_range_caches_the_checksums_of_its_256_kib(origin, start, number, damaged):
    daemon = start(SETTINGS)
    body = store(origin, daemon, "film", MIB)
    read_block(daemon, body, 1)
    flip_checksum(daemon, body, number)
    read_block(daemon, body, number)
    assert daemon.metric("cache_damaged_records_total") == damaged


def test_rot_is_found_with_cached_checksums(origin, start):
    daemon = start(SETTINGS)
    body = store(origin, daemon, "film", MIB)
    read_block(daemon, body, 1)
    rot_on_the_device(daemon, body, BLOCK)
    read_block(daemon, body, 1)
    assert daemon.metric("cache_damaged_records_total") == 1


def test_a_wrong_copy_of_a_checksum_costs_no_record(origin, start):
    daemon = start(SETTINGS)
    body = store(origin, daemon, "film", MIB)
    flip_checksum(daemon, body, 2)
    read_block(daemon, body, 1)
    flip_checksum(daemon, body, 2)
    before = daemon.metric(CHECKED)
    for _ in range(2):
        read_block(daemon, body, 2)
    assert daemon.metric(CHECKED) - before == 3 * BLOCK
    assert not origin.requests


def test_rot_in_a_chunk_that_is_still_being_fetched_is_not_served(origin, start):
    daemon = start({**SETTINGS, "cache.fetch": "chunks"})
    body = origin.put("film", noise(MIB)).body
    with origin.stalled("film", after=MIB // 2) as stall:
        assert daemon.get("film", {"Range": "bytes=0-99"}).body == body[:100]
        stall.wait_until_reached()
        wait_until(lambda: any(body[400 * KIB:][:32] in file.read_bytes()
                               for file in daemon.log_files()), "the first part to be written")
        rot_on_the_device(daemon, body, 100 * KIB)
        joined = daemon.metric("singleflight_shared_total")
        follower = daemon.connect().send_get("film", {"Range": "bytes=90000-199999"})
        daemon.wait_for_metric("singleflight_shared_total", joined + 1)
    assert follower.response().body == body[90000:200000]


@pytest.mark.parametrize("size", [100, MIB])
def test_the_origin_serves_while_a_read_hangs(origin, start, size):
    daemon = start({**SETTINGS, "server.workers": 1, "cache.read_timeout": "200ms"})
    body = store(origin, daemon, "film", size)
    drop_pages(*daemon.log_files())
    daemon.hooks.set_flag("read_hang")
    assert daemon.get("film").body == body
    assert origin.seen(method="GET")
    assert daemon.metric("cache_read_timeouts_total") == 1
    assert daemon.metric("shard_errors_total") == 1
    daemon.hooks.clear_flag("read_hang")

    def is_read_from_disk_again():
        origin.forget()
        drop_pages(*daemon.log_files())
        return daemon.get("film").body == body and not origin.requests

    wait_until(is_read_from_disk_again, "the kernel to let go")
    assert daemon.metric("cache_damaged_records_total") == 0


def test_a_file_that_xfs_may_have_locked_for_a_fill_is_not_sent_by_sendfile(origin, make_daemon):
    daemon = make_daemon(SETTINGS)
    daemon.hooks.set_flag("xfs")
    body = store(origin, daemon.start(), "film", CHUNK)
    assert bytes_by_sendfile(daemon, "film", body) < CHUNK


def test_checked_pages_go_out_by_sendfile(origin, start):
    daemon = start(SETTINGS)
    body = store(origin, daemon, "film", CHUNK)
    wait_until(lambda: bytes_by_sendfile(daemon, "film", body) >= CHUNK, "sendfile to be used")


def test_a_write_that_fails_for_want_of_memory_is_tried_again(origin, start):
    daemon = start(SETTINGS)
    daemon.hooks.set_flag("write_enomem")
    body = store(origin, daemon, "film", MIB)
    assert (daemon.get("film").body, origin.requests) == (body, [])
    assert daemon.metric("shard_errors_total") == 0


def test_a_disk_with_many_damaged_records_is_not_shown_as_healthy(origin, start):
    daemon = start(SETTINGS)
    bodies = {key: store(origin, daemon, key, 100) for key in map(str, range(11))}
    assert "healthy" in daemon.run_tool("objcache-stat").stdout
    for key, body in bodies.items():
        rot_on_the_device(daemon, body, 0)
    assert {key: daemon.get(key).body for key in bodies} == bodies
    shown = daemon.run_tool("objcache-stat").stdout
    assert "damaged" in shown and "healthy" not in shown


def test_a_disk_that_is_unusable_at_the_start_is_shown(start, tmp_path):
    with contextlib.closing(FileSystem(tmp_path / "bad", "tmpfs", MIB)) as disk:
        disk.remount("ro")
        daemon = start({"cache.dirs": f"{disk.path}, {tmp_path}"})
        assert daemon.metric("shard_healthy", shard=f"{disk.path}/objcached") == 0
        assert daemon.metric("shard_errors_total", shard=f"{disk.path}/objcached") == 1
        assert daemon.metric("shard_healthy", shard=f"{tmp_path}/objcached") == 1
        assert "left out" in daemon.run_tool("objcache-stat").stdout
