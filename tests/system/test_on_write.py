"""cache.on_write: the first read of what was put fetches no body."""

import pytest

from harness import CHUNK, MIB, noise, wait_until
from harness.signing import SIGNED_TRAILER, Caller, sha256

BODY = noise(20 * CHUNK + 5)


@pytest.fixture
def daemon(start):
    return start({"cache.on_write": "true"})


@pytest.fixture
def owner(origin, daemon):
    return Caller(daemon.connect(), origin)


@pytest.mark.parametrize("size", [0, 1, CHUNK, CHUNK + 1, 100 * CHUNK + 7])
def test_the_first_read_is_a_hit(origin, daemon, owner, size):
    body = noise(size)
    assert owner.put("a", body, {"x-amz-meta-note": "kept"}).status == 200
    reply = daemon.get("a")
    assert (reply.body, reply.headers["x-amz-meta-note"]) == (body, "kept")
    if size:
        assert reply.cache == "HIT"
        assert [request.method for request in origin.requests] == ["PUT", "HEAD"]
    chunks = -(-size // CHUNK)
    wait_until(lambda: daemon.metric("cache_chunks") == chunks, "only the real chunks to be left")


def test_large_chunks_are_kept_without_their_framing_and_outlive_a_restart(origin, start):
    daemon = start({"cache.on_write": "true", "cache.chunk_size": "2M"})
    owner = Caller(daemon.connect(), origin)
    bodies = {"in memory": noise(MIB + 1), "on disk": noise(7 * MIB + 1)}
    for key, body in bodies.items():
        assert owner.exchange(owner.render_chunks(key, body, SIGNED_TRAILER)).status == 200
    daemon.restart()
    for key, body in bodies.items():
        assert daemon.get(key).body == body
    assert not origin.seen(method="GET")


def test_a_rule_chooses_what_is_kept(origin, start):
    daemon = start(file="[rule bucket/kept/*]\non_write = true\n")
    for key in ("kept/a", "other/a"):
        Caller(daemon.connect(), origin).put(key, BODY)
    assert [daemon.get(key).cache for key in ("kept/a", "other/a")] == ["HIT", "MISS"]


def test_a_refused_body_is_not_kept(origin, daemon, owner):
    origin.put("a", b"old")
    assert owner.put("a", BODY, {"If-None-Match": "*"}).status == 412
    assert owner.put("a", BODY, {"x-amz-content-sha256": sha256(b"")}).status == 400
    assert daemon.get("a").body == b"old"
    wait_until(lambda: daemon.metric("cache_chunks") == 1, "the spools to be dropped")


def test_a_body_is_not_kept_under_another_writers_etag(origin, daemon, owner):
    with origin.stalled("a", method="HEAD") as stall:
        owner.send("PUT", "/bucket/a", body=BODY)
        stall.wait_until_reached()
        origin.put("a", BODY[::-1])
    assert owner.connection.response().status == 200
    assert daemon.get("a").body == BODY[::-1]


def test_a_failed_lookup_loses_only_the_caching(origin, daemon, owner):
    with origin.failing("a", 403, "AccessDenied", method="HEAD"):
        assert owner.put("a", BODY).status == 200
    reply = daemon.get("a")
    assert (reply.body, reply.cache) == (BODY, "MISS")


def test_a_failing_disk_loses_only_the_caching(origin, daemon, owner):
    daemon.hooks.set_flag("write_error")
    assert owner.put("a", BODY).status == 200
    assert daemon.get("a").body == BODY


def test_a_body_that_the_cache_cannot_hold_twice_is_not_spooled(origin, start):
    daemon = start({"cache.on_write": "true", "cache.max_bytes": "16M"})
    assert Caller(daemon.connect(), origin).put("a", bytes(9 * MIB)).status == 200
    assert daemon.metric("cache_writes_total") == 0
