"""Readers in every worker share one fetch."""

import pytest

from harness import CHUNK, noise

FILM = noise(12 * CHUNK)


@pytest.fixture(params=["futex", "fallback"])
def daemon(request, make_daemon):
    """Workers wait on the futex through their ring, or as they must before kernel 6.7."""
    daemon = make_daemon({"server.workers": 3, "origin.retries": 0})
    if request.param == "fallback":
        daemon.hooks.set_flag("no_futex_wait")
    return daemon.start()


def join_one_flight(daemon, stall, clients, method, key):
    for client in clients:
        client.send(method, client.path(key))
    stall.wait_until_reached()
    daemon.wait_for_metric("singleflight_shared_total", len(clients) - 1)


def test_a_crowd_on_a_cold_object_causes_one_get_for_each_chunk(origin, daemon):
    origin.put("film", FILM)
    clients = daemon.connect_to_each_worker(each=22)[:64]
    with origin.stalled("film") as stall:
        join_one_flight(daemon, stall, clients, "GET", "film")
    for client in clients:
        assert client.response().body == FILM
    assert origin.chunks_fetched() == list(range(12))
    assert not origin.seen(method="HEAD")

    daemon.wait_until_stored(12)
    origin.forget()
    for client in clients:
        response = client.get("film")
        assert (response.cache, response.body) == ("HIT", FILM)
    assert not origin.requests


def test_a_crowd_of_heads_causes_one_head(origin, daemon):
    origin.put("film", FILM)
    clients = daemon.connect_to_each_worker(each=3)
    with origin.stalled("film") as stall:
        join_one_flight(daemon, stall, clients, "HEAD", "film")
    assert [client.response("HEAD").length for client in clients] == 9 * [len(FILM)]
    assert len(origin.requests) == 1


def test_waiters_get_their_bytes_before_the_chunk_is_complete(origin, start):
    daemon = start({"cache.chunk_size": "4M"})
    body = origin.put("film", noise(64 * CHUNK)).body
    clients = daemon.connect_to_each_worker()
    with origin.stalled("film", after=len(body) // 2):
        for client in clients:
            assert client.get("film", {"Range": "bytes=0-999"}).body == body[:1000]
    assert len(origin.requests) == 1


def test_a_failure_reaches_every_waiter_and_is_not_cached(origin, daemon):
    origin.put("film", FILM)
    clients = daemon.connect_to_each_worker(each=2)
    with origin.stalled("film") as stall, origin.failing("film"):
        join_one_flight(daemon, stall, clients, "GET", "film")
    assert [client.response().finish().status for client in clients] == 6 * [502]
    assert len(origin.requests) == 1
    assert daemon.get("film").body == FILM


def test_a_404_reaches_every_waiter(origin, daemon):
    clients = daemon.connect_to_each_worker(each=2)
    with origin.stalled("missing") as stall:
        join_one_flight(daemon, stall, clients, "GET", "missing")
    assert [client.response().error for client in clients] == 6 * [(404, "NoSuchKey")]
    assert len(origin.requests) == 1


def test_a_waiter_takes_over_when_the_leader_dies(origin, daemon):
    origin.put("film", FILM)
    leader, waiter, _ = daemon.connect_to_each_worker()
    with origin.stalled("film", times=1) as stall:
        leader.send_get("film")
        stall.wait_until_reached()
        waiter.send_get("film")
        daemon.wait_for_metric("singleflight_shared_total", 1)
        daemon.kill_worker(leader.worker)
        assert waiter.response().body == FILM


def test_a_fill_outlives_the_client_that_started_it(origin, daemon):
    body = origin.put("clip", noise(CHUNK)).body
    with origin.stalled("clip", after=100) as stall:
        impatient = daemon.connect().send_get("clip")
        stall.wait_until_reached()
        impatient.reset()
        daemon.get("missing")  # gives the workers a turn in which to notice
    daemon.wait_until_stored(1)
    response = daemon.get("clip")
    assert (response.cache, response.body) == ("HIT", body)
    assert len(origin.seen("clip")) == 1


def test_a_stalled_object_holds_up_no_other(origin, daemon):
    origin.put("film", FILM)
    origin.put("note", b"text")
    with origin.stalled("film") as stall:
        daemon.connect().send_get("film")
        stall.wait_until_reached()
        assert [client.get("note").body for client in daemon.connect_to_each_worker()] == \
            3 * [b"text"]
