"""Talking to the origin: signing, TLS, connections, and every way in which it can fail."""

import pytest

from harness import CHUNK, Truncated, noise

FILM = noise(4 * CHUNK + 100)
NOTE = noise(1000)


def assert_right_or_refused(daemon, key, body, first=0):
    """A reply may be a 502 or end early, but holds no wrong byte. A 200 is the whole object."""
    try:
        response = daemon.get(key, {"Range": f"bytes={first}-"} if first else None)
    except Truncated as cut:
        assert cut.received == body[first:first + len(cut.received)]
    else:
        expected = body if response.status == 200 else body[first:]
        assert response.status == 502 or response.body == expected


# Signing. The origin checks every signature in every test.

def test_requests_are_signed_for_the_region_with_the_session_token(origin, start):
    origin.region = "eu-west-3"
    origin.keys["TEMPORARYKEY"] = ("temporary-secret", "session/token+==")
    origin.put("note", NOTE)
    daemon = start(environment={
        "AWS_REGION": "eu-west-3", "AWS_ACCESS_KEY_ID": "TEMPORARYKEY",
        "AWS_SECRET_ACCESS_KEY": "temporary-secret", "AWS_SESSION_TOKEN": "session/token+=="})
    assert daemon.get("note").body == NOTE
    assert origin.requests[0].access_key_id == "TEMPORARYKEY"


def test_a_public_origin_is_asked_without_a_signature(origin, start):
    origin.public = True
    origin.put("note", NOTE)
    assert start({"origin.credentials": "none"}).get("note").body == NOTE
    assert "Authorization" not in origin.requests[0].headers


def test_a_clients_own_headers_stay_away_from_the_origin(origin, daemon):
    origin.put("note", NOTE)
    headers = {"Cookie": "a=b", "Accept-Encoding": "gzip", "x-amz-meta-smuggled": "yes"}
    assert daemon.get("note", headers).body == NOTE
    assert not [name for name in headers if origin.requests[0].headers[name] == headers[name]]


# TLS

def test_a_tls_origin_is_verified_against_the_ca_file(make_origin, start, authority):
    origin = make_origin(tls=authority.server_context())
    origin.put("film", FILM)
    assert start({"origin.ca_file": authority.file}, origin).get("film").body == FILM


def test_a_tls_origin_of_an_unknown_authority_is_502(make_origin, start, authority):
    origin = make_origin(tls=authority.server_context())
    daemon = start({"origin.retries": 0}, origin)
    assert daemon.get("film").status == 502
    assert not origin.requests
    daemon.wait_for_log("certificate")


def test_a_certificate_for_another_name_is_502(make_origin, start, authority):
    origin = make_origin(tls=authority.server_context(names="DNS:other.invalid"))
    daemon = start({"origin.retries": 0, "origin.ca_file": authority.file}, origin)
    assert daemon.get("film").status == 502
    assert not origin.requests


# Connections

def test_connections_are_reused_and_replaced_when_the_origin_drops_them(origin, daemon):
    client = daemon.connect()
    for number in range(10):
        origin.put(str(number), NOTE)
        assert client.get(str(number)).body == NOTE
        daemon.wait_until_stored(number + 1)
    assert {request.connection for request in origin.requests} == {0}
    origin.drop_connections()
    origin.put("film", FILM)
    assert client.get("film").body == FILM


@pytest.mark.parametrize("setting, width", [(None, 8), (3, 3)])
def test_so_many_chunks_are_fetched_side_by_side_and_no_more(origin, start, setting, width):
    daemon = start({"origin.fetch_concurrency": setting, "server.workers": 1})
    body = origin.put("film", noise(20 * CHUNK)).body
    with origin.stalled("film", after=1) as stall:
        client = daemon.connect().send_get("film")
        stall.wait_until_reached(width)
        daemon.get("missing")  # one more fetch would have left before this one
        assert origin.chunks_fetched("film") == list(range(width))
    assert client.response().body == body


def test_a_read_runs_twice_that_many_chunks_ahead_of_a_late_one(origin, start):
    daemon = start({"origin.fetch_concurrency": 3, "server.workers": 1})
    body = origin.put("film", noise(20 * CHUNK)).body
    with origin.stalled("film", start=0, after=1):
        client = daemon.connect().send_get("film")
        daemon.wait_until_stored(5)
        daemon.get("missing")
        assert origin.chunks_fetched("film") == list(range(6))
    assert client.response().body == body


def test_chunks_that_arrive_out_of_order_are_sent_in_order(origin, daemon):
    origin.put("film", FILM)
    with origin.stalled("film", start=0, after=1):
        client = daemon.connect().send_get("film")
        daemon.wait_until_stored(4)
    assert client.response().body == FILM


def test_a_slow_transfer_is_left_to_finish(origin, start):
    daemon = start({"origin.timeout": "1s"})
    body = origin.put("clip", noise(CHUNK)).body
    origin.throttled(rate=CHUNK * 2 // 3)
    assert daemon.get("clip").body == body
    assert len(origin.requests) == 1


# Failures

@pytest.mark.parametrize("start_of_chunk", [0, 2 * CHUNK])
@pytest.mark.parametrize("fault, options", [
    ("failing", {}),
    ("failing", {"status": 503, "code": "SlowDown"}),
    ("resetting", {}),
    ("resetting", {"after": 1000}),
    ("cut_short", {"after": 1000}),
], ids=["500", "503", "reset", "reset in the body", "short body"])
def test_a_passing_failure_is_retried(origin, daemon, fault, options, start_of_chunk):
    origin.put("film", FILM)
    failure = getattr(origin, fault)("film", start=start_of_chunk, times=1, **options)
    assert daemon.get("film").body == FILM
    assert failure.requests
    assert daemon.get("film").body == FILM


@pytest.mark.parametrize("retries, attempts", [(None, 3), (0, 1)])
def test_a_lasting_500_is_502_after_the_retries(origin, start, retries, attempts):
    daemon = start({"origin.retries": retries})
    origin.put("note", NOTE)
    with origin.failing():
        status, code = daemon.get("note").error
    assert status == 502 and code
    assert len(origin.requests) == attempts
    assert daemon.get("note").body == NOTE


def test_a_lasting_503_stays_slow_down(origin, daemon):
    origin.failing(status=503, code="SlowDown")
    assert daemon.get("note").error == (503, "SlowDown")


def test_an_origin_that_is_down_is_502_while_hits_go_on(origin, daemon):
    origin.put("note", NOTE)
    origin.put("film", FILM)
    daemon.get("note")
    daemon.wait_until_stored(1)
    origin.go_down()
    assert daemon.get("film").status == 502
    assert daemon.get("note").body == NOTE
    origin.come_up()
    assert daemon.get("film").body == FILM


@pytest.mark.parametrize("after", [None, 10], ids=["before the head", "inside the body"])
def test_a_silent_origin_is_504(origin, start, after):
    daemon = start({"origin.timeout": "1s", "origin.retries": 0})
    origin.put("note", NOTE)
    with origin.stalled(after=after):
        assert daemon.get("note").status == 504
    assert daemon.get("note").body == NOTE


def test_a_failure_after_the_first_byte_closes_the_connection(origin, start):
    daemon = start({"origin.retries": 0})
    origin.put("film", FILM)
    with origin.stalled(start=2 * CHUNK) as stall, origin.failing(start=2 * CHUNK):
        response = daemon.connect().send_get("film").response()
        stall.wait_until_reached()
    with pytest.raises(Truncated) as cut:
        response.finish()
    assert cut.value.received == FILM[:len(cut.value.received)]
    assert daemon.get("film").body == FILM


def test_a_redirect_is_not_followed(origin, make_origin, daemon):
    elsewhere = make_origin()
    origin.failing(status=302, code="Found", headers={"Location": f"{elsewhere.endpoint}/bucket/a"})
    assert daemon.get("note").error == (502, "BadGateway")
    assert not elsewhere.requests


# Wrong answers

def claim_another_size(reply):
    reply.headers["Content-Range"] = reply.headers["Content-Range"].partition("/")[0] + "/99999999"


def send_less_than_the_range(reply):
    reply.span = reply.span[:-10]


WRONG_ANSWERS = {
    "ignores Range": lambda origin: origin.ignoring_range(),
    "another range": lambda origin: origin.answering_range(None, f"bytes=7-{CHUNK + 6}"),
    "always the first chunk": lambda origin: origin.answering_range(None, f"bytes=0-{CHUNK - 1}"),
    "a shorter range": lambda origin: origin.answering_range(None, "bytes=0-99"),
    "a short body": lambda origin: origin.cut_short(after=50),
    "less than Content-Range": lambda origin: origin.altered(
        send_less_than_the_range, where=lambda request: request.range),
    "no Content-Range": lambda origin: origin.omitting("Content-Range"),
    "no ETag on later chunks": lambda origin: origin.omitting("ETag", start=2 * CHUNK),
    "another size later": lambda origin: origin.altered(claim_another_size, start=2 * CHUNK),
}


@pytest.mark.parametrize("first", [0, CHUNK + 5])
@pytest.mark.parametrize("answer", WRONG_ANSWERS)
def test_a_wrong_answer_is_neither_served_nor_stored(origin, start, answer, first):
    daemon = start({"origin.retries": 0})
    origin.put("film", FILM)
    with WRONG_ANSWERS[answer](origin) as fault:
        assert_right_or_refused(daemon, "film", FILM, first)
        assert fault.requests
        # Whatever is still in flight fails under the fault, and not under the read below.
        for chunk in range(5):
            assert_right_or_refused(daemon, "film", FILM, chunk * CHUNK)
    assert daemon.get("film").body == FILM


def test_a_small_object_sent_whole_instead_of_a_range_is_served(origin, daemon):
    origin.put("note", NOTE)
    origin.ignoring_range()
    assert daemon.get("note", {"Range": "bytes=10-19"}).body == NOTE[10:20]
    assert daemon.get("note").body == NOTE


def test_an_object_without_an_etag_is_relayed_uncached(origin, daemon):
    origin.omitting("ETag")
    for body in (FILM, FILM[::-1]):
        origin.put("film", body)
        response = daemon.get("film")
        assert (response.status, response.cache, response.body) == (200, "BYPASS", body)
        assert daemon.get("film", {"Range": "bytes=5-9"}).body == body[5:10]
    assert daemon.metric("cache_writes_total", result="ok") == 0
