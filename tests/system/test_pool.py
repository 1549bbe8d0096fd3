"""Hosts that pool their disks through fleet.via, behind the shipped HAProxy settings."""

import contextlib
import hashlib
import hmac
import re
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from harness import CHUNK, KIB, MIB, Connection, noise, wait_until
from harness.bus import CAUGHT_UP, Nats
from harness.daemon import BUILD, CLEAN_ENVIRONMENT, ROOT
from harness.events import WEBHOOK, post, records
from harness.pool import SECRET, Pool, frozen
from harness.tools import ctl, url
from harness.wait import PATIENCE
from harness.writer import WRITER, send_signed

FILM = noise(48 * CHUNK + 1000)
LARGE_CHUNKS = {"cache.chunk_size": MIB}


@pytest.fixture
def make_pool(origin):
    with contextlib.ExitStack() as stack:
        def make(count, settings=None, **options):
            pool = stack.enter_context(contextlib.closing(Pool(origin, count, settings, **options)))
            stack.callback(origin.remove_faults)
            return pool

        yield make


def bytes_fetched(pool):
    return pool.metric("upstream_bytes_fetched_total")


def ranged(start, length):
    return {"Range": f"bytes={start}-{start + length - 1}"}


def together(function, items):
    with ThreadPoolExecutor(len(items)) as threads:
        return list(threads.map(function, items))


# One copy for all

def test_four_hosts_fetch_one_copy_in_turn_or_together(origin, make_pool):
    pool = make_pool(4, {"server.workers": 2})
    origin.put("first", FILM)
    origin.put("second", FILM)
    assert all(host.get("first").body == FILM for host in pool.hosts)
    assert all(together(lambda host: host.get("second").body == FILM, pool.hosts))
    assert origin.chunks_fetched("first") == list(range(49))
    assert len(origin.seen("second")) <= 1.05 * 49
    assert all(host.metric("cache_writes_total", result="ok") for host in pool.hosts)
    assert pool.metric("fleet_fallbacks_total") == 0


def test_an_object_larger_than_any_host_is_all_hits_the_second_time(origin, make_pool):
    pool = make_pool(4, {"cache.max_bytes": "16M", "cache.chunk_size": 2 * CHUNK})
    large = origin.put("large", noise(40 * MIB)).body
    assert pool.hosts[0].get("large").body == large
    pool.wait_until_stored(len(large) // (2 * CHUNK))
    origin.forget()
    for host in (pool.hosts[0], pool.hosts[0], pool.hosts[1]):
        assert host.get("large").body == large
    assert not origin.requests
    assert pool.metric("fleet_copies_total") == 0


def test_small_objects_and_absent_keys_cost_the_fleet_one_request_each(origin, make_pool):
    pool = make_pool(3)
    keys = ["plain", "a b+c%2F?&=#", "../dots//", "ünïcode", "k" * 1024]
    for key in keys:
        origin.put(key, key.encode(), {"Content-Type": "text/plain", "x-amz-meta-Of": "ours"})
    origin.put("empty", b"")
    for host in pool.hosts:
        for key in keys:
            response = host.get(key)
            assert (response.body, response.headers["x-amz-meta-of"]) == (key.encode(), "ours")
            assert {"ETag", "Content-Type"} <= set(response.headers.keys()), "spelled as it was"
            assert not [name for name in response.headers if "objcache" in name.lower()]
        assert host.get("absent").error == (404, "NoSuchKey")
        assert (host.get("empty").status, host.get("empty").body) == (200, b"")
    assert [len(origin.seen(key)) for key in [*keys, "absent"]] == [1] * 6
    assert pool.metric("fleet_fallbacks_total") == 0


def test_parts_of_chunks_are_pooled_and_not_widened_twice(origin, make_pool, start):
    pool, alone = make_pool(3, LARGE_CHUNKS), start(LARGE_CHUNKS)
    table = origin.put("table", noise(6 * MIB)).body
    reads = [(2 * MIB + 5000, 100), (4 * MIB - 300, 600), (MIB + 7, 200 * KIB)]

    def read_through(host):
        assert host.get("table", {"Range": "bytes=-20000"}).body == table[-20000:]
        for offset, length in reads:
            assert host.get("table", ranged(offset, length)).body == table[offset:offset + length]
        assert host.get("table", ranged(len(table), 5)).status == 416

    read_through(alone)
    direct = [request.headers["Range"] for request in origin.forget()]
    read_through(pool.hosts[0])
    pooled = [request.headers["Range"] for request in origin.forget()]
    assert pooled[0] == direct[0] == "bytes=-65536"
    assert bytes_fetched(pool) <= 1.5 * (20000 + sum(length for _, length in reads)) + 128 * KIB
    for host in pool.hosts[1:]:
        read_through(host)
    # A host that knows the size asks the last chunk's owner for the tail, and not the first's.
    assert [request.start // MIB for request in origin.seen(method="GET")] in ([], [5])
    assert len(origin.seen(method="HEAD")) == 2  # whether it has grown, for each 416


def test_a_cold_range_over_a_boundary_is_stored_by_both_owners(origin, make_pool):
    pool = make_pool(3, LARGE_CHUNKS)
    table = origin.put("table", noise(3 * MIB)).body
    assert pool.hosts[0].get("table", ranged(MIB - 10, 20)).body == table[MIB - 10:MIB + 10]
    assert sorted(request.start // MIB for request in origin.forget()) == [0, 1]
    assert pool.hosts[1].get("table", ranged(MIB, 10)).body == table[MIB:MIB + 10]
    assert pool.hosts[2].get("table", ranged(MIB - 10, 10)).body == table[MIB - 10:MIB]
    assert not [request for request in origin.requests if request.start < MIB + 10]


def test_the_checksum_of_a_whole_object_comes_through_its_owner(origin, make_pool):
    pool = make_pool(2)
    origin.put_parts("parts", [FILM[:3 * CHUNK]], algorithm="CRC32")
    first, second = [host.get("parts", {"x-amz-checksum-mode": "ENABLED"}) for host in pool.hosts]
    assert first.body == second.body == FILM[:3 * CHUNK]
    assert first.headers["x-amz-checksum-crc32"] == second.headers["x-amz-checksum-crc32"]
    assert first.headers["x-amz-checksum-crc32"]
    assert len(origin.seen("parts", method="GET")) == 3
    assert len(origin.requests) <= 4


def test_the_only_host_asks_itself_with_one_connection_to_the_origin(origin, make_pool):
    pool = make_pool(1, {"origin.max_connections": 1, "server.workers": 2})
    host, = pool.hosts
    origin.put("film", FILM)
    assert all(together(lambda _: host.get("film").body == FILM, range(6)))
    pool.wait_until_stored(49)
    assert origin.chunks_fetched("film") == list(range(49))
    assert (host.metric("fleet_fallbacks_total"), host.metric("fleet_copies_total")) == (0, 0)
    assert host.get("film").cache == "HIT"


# The host that asks

def test_a_host_stores_what_it_does_not_own_only_once_it_is_read_again(origin, make_pool):
    reader = make_pool(1).start_outsider()
    origin.put("film", FILM)
    assert reader.get("film").body == FILM
    assert reader.metric("cache_bytes_written_total") == 0
    assert reader.get("film").body == FILM
    reader.wait_until_stored(49)
    asked = reader.metric("fleet_requests_total")
    assert reader.get("film").cache == "HIT"
    assert reader.metric("fleet_requests_total") == asked
    assert reader.metric("fleet_requests_total", result="hit") == 49
    summary = reader.run_tool("objcache-stat").stdout
    assert "Peers       49 hit, 49 miss, 6.00 MiB fetched, 0 given up" in summary


def test_a_local_herd_asks_the_owner_at_most_twice(origin, make_pool):
    reader = make_pool(1).start_outsider({"server.workers": 2})
    origin.put("note", b"text")
    with origin.stalled("note") as stall:
        herd = reader.connect_to_each_worker(10)
        for connection in herd:
            connection.send_get("note")
        stall.wait_until_reached()
        reader.wait_for_metric("singleflight_shared_total", len(herd) - 1)
    assert {connection.response().body for connection in herd} == {b"text"}
    assert len(origin.requests) == 1
    assert reader.metric("fleet_requests_total") <= 2


def test_a_sequential_reader_has_the_owners_fetch_ahead(origin, make_pool):
    pool = make_pool(3)
    reader = pool.start_outsider()
    origin.put("film", FILM)
    for chunk in range(4):
        assert reader.get("film", ranged(chunk * CHUNK, CHUNK)).status == 206
    pool.wait_until_stored(8)
    assert origin.chunks_fetched("film") == list(range(8))
    assert reader.metric("fleet_bytes_fetched_total") == 4 * CHUNK
    assert reader.metric("cache_bytes_written_total") == 0
    assert pool.metric("fleet_served_total") <= 4 + 7


def test_warm_stores_each_chunk_at_its_owner(origin, make_pool):
    pool = make_pool(3)
    operator = pool.start_outsider()
    origin.put("film", FILM)
    for fetched in ("3.00 MiB", "0 B"):
        assert f"of which {fetched} was" in ctl(operator, "warm", url(operator, "film")).stdout
    assert operator.metric("fleet_bytes_fetched_total") == 0
    assert pool.metric("cache_writes_total", result="ok") == 49
    origin.forget()
    assert pool.hosts[0].get("film").body == FILM
    assert not origin.requests


def test_a_warm_of_the_whole_fleet_fetches_one_copy(origin):
    with contextlib.closing(Nats()) as nats, \
            contextlib.closing(Pool(origin, 3, {"fleet.bus": nats.url})) as pool:
        for host in pool.hosts:
            host.wait_for_log(CAUGHT_UP)
        keys = [f"set/{number}" for number in range(12)]
        for key in keys:
            origin.put(key, FILM[:3 * CHUNK])
        result = ctl(pool.hosts[0], "--fleet", "warm", url(pool.hosts[0], "set/"))
        assert "3 of 3 hosts answered" in result.stdout
        assert pool.metric("fleet_bytes_fetched_total") == 0
        assert all(pool.hosts[1].get(key).body == FILM[:3 * CHUNK] for key in keys)
        assert [origin.chunks_fetched(key) for key in keys] == 12 * [[0, 1, 2]]


def test_a_parquet_readers_footer_is_fetched_ahead_by_its_owner(origin, make_pool):
    pool = make_pool(2, LARGE_CHUNKS)
    reader, footer = pool.start_outsider(), 600 * KIB
    table = origin.put("table", noise(3 * MIB - 8) + footer.to_bytes(4, "little") + b"PAR1").body
    assert reader.head("table").length == len(table)
    assert reader.get("table", {"Range": "bytes=-8"}).body == table[-8:]
    wait_until(lambda: bytes_fetched(pool) >= footer, "the owner to fetch the footer")
    assert reader.metric("fleet_bytes_fetched_total") == 8


def test_the_fleet_demo_does_what_it_says(tmp_path):
    output = tmp_path / "output"
    command = [sys.executable, ROOT / "examples/demo/fleet.py", BUILD / "objcached"]
    with open(output, "w") as file, subprocess.Popen(command, env=CLEAN_ENVIRONMENT,
                                                     stdout=file) as demo:
        try:
            wait_until(lambda: "Ctrl-C" in output.read_text(), "the demo's instructions")
            *reads, summary, purge = [
                subprocess.check_output(line, shell=True, env=CLEAN_ENVIRONMENT, text=True,
                                        timeout=PATIENCE)
                for line in re.findall(r"^  (\S.*)", output.read_text(), re.MULTILINE)]
        finally:
            demo.terminate()
    assert demo.returncode == 0
    assert [read.split()[0] for read in reads] == 3 * ["200"]
    assert re.search(r"Peers +[1-9]\d* hit, 0 miss", summary)
    assert "3 of 3 hosts answered" in purge


# Freshness

@pytest.mark.parametrize("habits", [[], ["one_etag"], ["one_etag", "one_last_modified"]], ids=str)
def test_a_host_reads_its_own_writes_though_the_owners_hold_the_old_version(origin, make_pool,
                                                                            habits):
    for habit in habits:
        origin.habit(habit)
    pool = make_pool(2, {"metadata.ttl": "forever", "metadata.negative_ttl": "1h"},
                     file=WRITER)
    other = pool.start_outsider()
    for turn, writer in enumerate([pool.start_outsider(), *pool.hosts]):
        key, client = f"key-{turn}", writer.connect()
        assert other.get(key).status == 404
        for seed in range(3):
            body = noise(6 * CHUNK, seed)
            assert send_signed(client, "PUT", key, body).response().finish().status == 200
            assert writer.get(key).body == body
        assert send_signed(client, "DELETE", key).response().finish().status == 204
        assert writer.get(key).status == writer.head(key).status == 404


def test_the_age_of_an_owners_metadata_counts_against_the_ttl(origin, make_pool):
    pool = make_pool(1, {"metadata.ttl": "100s", "metadata.negative_ttl": "100s",
                         "metadata.refresh": 0})
    first, second = pool.start_outsider(), pool.start_outsider()
    clocks = [host.hooks for host in (*pool.hosts, first, second)]

    def advance(seconds):
        for clock in clocks:
            clock.advance_clock(seconds)

    origin.put("note", b"old")
    assert (first.get("note").body, first.get("late").status) == (b"old", 404)
    origin.put("note", b"newer")
    origin.put("late", b"here")
    advance(60)
    assert (second.get("note").body, second.get("late").status) == (b"old", 404)
    advance(41)
    assert (second.get("note").body, second.get("late").body) == (b"newer", b"here")


def test_a_restore_can_be_polled_through_an_owner(origin, make_pool):
    reader = make_pool(1, {"metadata.ttl": "forever"}).start_outsider()
    version = origin.put("film", FILM)
    for state in ('ongoing-request="true"', 'ongoing-request="false"'):
        version.headers["x-amz-restore"] = state
        assert reader.head("film").headers["x-amz-restore"] == state


def test_events_for_a_key_that_a_host_wrote_do_not_each_cost_a_body(origin, make_pool):
    pool = make_pool(1, {"metadata.ttl": "forever"}, file=WRITER)
    writer = pool.start_outsider(WEBHOOK)
    body = noise(3 * CHUNK)
    assert send_signed(writer.connect(), "PUT", "key", body).response().finish().status == 200
    origin.find("key").modified -= 60
    for _ in range(12):
        assert writer.get("key").body == body
        assert post(writer, records(origin.bucket, "key")).status == 200
    # A request that is slow in transit dates the write later, which may cost a copy early on.
    assert bytes_fetched(pool) <= 4 * len(body)


def test_a_client_that_knows_better_gets_past_the_owners_cache(origin, make_pool):
    pool = make_pool(1, {"metadata.ttl": "forever"})
    for key in ("forced", "matched"):
        origin.put(key, b"old")
        assert pool.hosts[0].get(key).body == b"old"
    reader = pool.start_outsider()
    assert reader.head("forced").length == 3
    assert pool.hosts[0].head("matched", {"Cache-Control": "no-cache"}).length == 3
    origin.put("forced", b"newer")
    etag = origin.put("matched", b"newer").etag
    assert reader.get("forced", {"Cache-Control": "no-cache"}).body == b"newer"
    assert reader.get("matched", {"If-Match": etag}).body == b"newer"


def test_a_reply_is_one_version_when_the_owners_hold_two(origin, make_pool):
    pool = make_pool(3, {"metadata.ttl": "forever"})
    stale, fresh = pool.start_outsider(), pool.start_outsider()
    origin.put("film", FILM)
    assert stale.get("film").body == FILM
    new = origin.put("film", noise(len(FILM), 1)).body
    assert fresh.get("film", {"Cache-Control": "no-cache"}).body == new
    assert stale.get("film").body == new


# Failures

def read_while(reader, origin, disturbance):
    """Disturbs the fleet while several chunks are half sent."""
    with ThreadPoolExecutor(1) as thread, contextlib.ExitStack() as stack:
        with origin.stalled("film", after=MIB // 2, where=lambda request: request.start) as stall:
            reading = thread.submit(lambda: reader.get("film", ranged(0, 8 * MIB)).body)
            stall.wait_until_reached(7)
            reader.wait_for_metric("fleet_requests_total", 8)
            disturbance(stack)
        return reading.result()


@pytest.mark.parametrize("fate", ["dies", "hangs"])
def test_losing_a_host_in_mid_read_fails_nothing_and_costs_only_its_share(origin, make_pool, fate):
    pool = make_pool(3, {**LARGE_CHUNKS, "fleet.timeout": "10s"})
    reader = pool.start_outsider()
    film = origin.put("film", noise(8 * MIB)).body
    lost = []

    def lose_busiest(stack):
        lost.append(max(pool.hosts, key=lambda host: host.metric("fleet_served_total")))
        lost.append(lost[0].metric("fleet_served_total"))
        lost[0].kill() if fate == "dies" else stack.enter_context(frozen(lost[0]))

    assert read_while(reader, origin, lose_busiest) == film
    assert reader.metric("fleet_retries_total") >= 1
    assert 8 < len(origin.seen("film")) <= 8 + lost[1]


def test_a_silent_owner_is_given_up_after_the_timeout(origin, make_pool):
    pool = make_pool(1)
    reader = pool.start_outsider({"fleet.timeout": "300ms"})
    origin.put("note", b"text")
    with origin.stalled("note", times=1):
        assert reader.get("note").body == b"text"
    assert reader.metric("fleet_fallbacks_total", reason="timeout") == 1
    reader.wait_for_log("owner of bucket/note .* silent for longer than fleet.timeout")


def test_hosts_go_to_the_origin_while_haproxy_is_down_and_then_come_back(origin, make_pool):
    pool = make_pool(2, LARGE_CHUNKS)
    reader = pool.start_outsider()
    film = origin.put("film", noise(8 * MIB)).body
    assert read_while(reader, origin, lambda _: pool.haproxy.kill()) == film
    assert all(request.start % MIB for request in origin.seen("film")[8:]), "only the rest"
    reader.wait_for_log("fleet.via .* does not work")
    assert reader.metric("fleet_paused") == 1

    given_up = reader.metric("fleet_fallbacks_total")
    origin.put("note", b"text")
    assert reader.get("note").body == b"text"
    reader.wait_until_stored(1)
    assert reader.metric("fleet_fallbacks_total") == given_up

    pool.haproxy.start()
    reader.wait_for_log("fleet.via .* works again")
    origin.forget()
    assert reader.get("film", ranged(0, 8 * MIB)).body == film
    assert not origin.requests


def test_an_haproxy_that_hangs_is_left_alone(origin, make_pool):
    pool = make_pool(1, {"fleet.timeout": "300ms"})
    host, = pool.hosts
    origin.put("film", FILM)
    with pool.haproxy.frozen():
        assert host.get("film").body == FILM
        assert host.metric("fleet_paused") == 1
    assert host.metric("fleet_fallbacks_total") < 49


def test_the_origins_refusal_reaches_the_client_from_the_origin(origin, make_pool):
    reader = make_pool(1).start_outsider()
    origin.put("note", b"text")
    with origin.failing("note", status=403, code="InvalidObjectState"):
        assert reader.get("note").error == (403, "InvalidObjectState")
    assert reader.metric("fleet_fallbacks_total", reason="declined") == 1
    assert reader.metric("fleet_pauses_total") == 0


# Authentication

def as_a_host(host, key, secret=SECRET, method="GET", skew=0, change=lambda target: target):
    """Sends what another host would, as daemon/fleet/message.h describes it."""
    name = quote(f"{host.settings['origin.endpoint']}/bucket\n\n{key}", safe="")
    target = f"/bucket/{key}?name={name}&kind=1&last=999&time={int(time.time()) + skew}"
    signed = f"objcached request 1\n{method}\n{target}\nshard".encode()
    signature = hmac.new(secret.encode(), signed, hashlib.sha256).hexdigest()
    return host.request(method, change(target),
                        {"X-Objcache-Shard": "shard", "X-Objcache-Signature": signature})


def test_only_the_secret_opens_a_host_and_only_for_reads(origin, make_pool):
    pool = make_pool(1, {"server.anonymous": "none"}, file=WRITER)
    host, = pool.hosts
    origin.put("note", b"text")
    origin.put("nose", b"other")
    refused = [
        as_a_host(host, "note", secret="a-guess-at-the-fleets-secret"),
        as_a_host(host, "note", skew=-600),
        as_a_host(host, "note", skew=600),
        as_a_host(host, "note", change=lambda target: target.replace("note", "nose")),
        as_a_host(host, "note", method="DELETE"),
        as_a_host(host, "note", method="PUT"),
        host.get("note", {"X-Objcache-Shard": "shard"}),
    ]
    assert [response.status for response in refused] == [403] * 7
    assert host.metric("fleet_served_total", result="rejected") == 6
    assert as_a_host(host, "").status == 421
    with Connection(pool.haproxy.address, host.root) as connection:
        assert connection.get("note").status == 403
    assert not origin.requests

    assert as_a_host(host, "note").body == b"text"
    assert host.metric("fleet_requests_total") == 0, "an owner asks only the origin"


def test_a_host_with_another_secret_or_other_origins_reads_from_the_origin(origin, make_origin,
                                                                           make_pool):
    pool, elsewhere = make_pool(1), make_origin()
    origin.put("note", b"text")
    elsewhere.put("note", b"from elsewhere")
    stranger = pool.start_outsider({"fleet.secret": "the-secret-of-another-fleet"})
    assert stranger.get("note").body == b"text"
    stranger.wait_for_log("does not work.*same fleet.secret")
    traveller = pool.start_outsider({"origin.endpoint": elsewhere.endpoint})
    assert traveller.get("note").body == b"from elsewhere"
    pool.hosts[0].wait_for_log("give all hosts the same origins")
    assert pool.metric("upstream_requests_total") == 0


def test_a_server_that_does_not_know_the_secret_is_not_believed(origin, start):
    origin.put("note", b"true")
    with socket.create_server(("127.0.0.1", 0)) as impostor:
        impostor.settimeout(PATIENCE)
        host = start({"fleet.via": "http://%s:%d" % impostor.getsockname(), "fleet.secret": SECRET})
        client = host.connect().send_get("note")
        with impostor.accept()[0] as asked:
            assert SECRET.encode() not in asked.recv(65536)
            asked.sendall(b'HTTP/1.1 200 OK\r\nETag: "1"\r\nContent-Length: 5\r\n'
                          b"X-Objcache-Owner: 0 0 " + 64 * b"0" + b"\r\n\r\nfalse")
            assert client.response().body == b"true"
    assert host.metric("fleet_fallbacks_total", reason="refused") == 1


def test_a_reload_reads_the_secrets_file_again(origin, make_pool, tmp_path):
    (tmp_path / "secret").write_text("the-secret-of-another-fleet")
    [host] = make_pool(1, {"fleet.secret": None, "fleet.secret_file": tmp_path / "secret"}).hosts
    origin.put("note", b"text")
    assert as_a_host(host, "note").status == 403
    (tmp_path / "secret").write_text(SECRET)
    assert host.run_tool("objcached", "--reload").returncode == 0
    assert as_a_host(host, "note").body == b"text"
    assert host.metric("fleet_served_total", result="accepted") == 1


def test_haproxy_may_be_reached_over_tls(origin, make_pool, authority, tmp_path):
    both = tmp_path / "haproxy.pem"
    both.write_text("".join(path.read_text() for path in authority.issue()))
    (tmp_path / "secret").write_text(SECRET + "\n")
    pool = make_pool(1, {"fleet.ca_file": authority.file, "fleet.secret": None,
                         "fleet.secret_file": tmp_path / "secret"}, bind_options=f"ssl crt {both}")
    origin.put("film", FILM)
    assert pool.start_outsider().get("film").body == FILM
    assert pool.metric("fleet_served_total", result="accepted") == 49
    wary = pool.start_outsider({"fleet.ca_file": None})
    assert wary.get("film").body == FILM
    wait_until(lambda: "certificate" in wary.log, "the cause in the log")


@pytest.mark.parametrize("settings, message", [
    ({"fleet.via": "http://127.0.0.1:1"}, "needs secret or secret_file"),
    ({"fleet.via": "ftp://127.0.0.1:1", "fleet.secret": SECRET}, "the URL"),
    ({"fleet.secret": "tiny"}, "shorter than 16 bytes"),
])
def test_bad_settings_are_refused_by_name(make_daemon, settings, message):
    result = make_daemon(settings).run("--check")
    assert result.returncode != 0 and message in result.stderr
    assert "tiny" not in result.stderr and SECRET not in result.stderr
