"""The four conditional headers and If-Range, which the cache answers where all servers agree."""

from email.utils import formatdate
from itertools import product

import pytest

from harness import noise

BODY = noise(1000)
MODIFIED = 1_700_000_000
ETAG = '"0123456789abcdef0123456789abcdef"'
BEFORE, THEN, AFTER = (formatdate(MODIFIED + shift, usegmt=True) for shift in (-1, 0, 1))

CONDITIONS = [
    ({"If-Match": ETAG}, 200),
    ({"If-Match": "*"}, 200),
    ({"If-Match": f'"other", {ETAG}'}, 200),
    ({"If-Match": '"other"'}, 412),
    ({"If-None-Match": ETAG}, 304),
    ({"If-None-Match": f"W/{ETAG}"}, 304),
    ({"If-None-Match": "*"}, 304),
    ({"If-None-Match": ETAG.strip('"')}, 304),
    ({"If-None-Match": '"other"'}, 200),
    ({"If-Modified-Since": BEFORE}, 200),
    ({"If-Modified-Since": THEN}, 304),
    ({"If-Modified-Since": "yesterday"}, 200),
    ({"If-Unmodified-Since": BEFORE}, 412),
    ({"If-Unmodified-Since": THEN}, 200),
    ({"If-Match": ETAG, "If-Unmodified-Since": BEFORE}, 200),
    ({"If-None-Match": ETAG, "If-Modified-Since": BEFORE}, 304),
    ({"If-None-Match": '"other"', "If-Modified-Since": AFTER}, 200),
    ({"If-None-Match": '"other"', "If-Modified-Since": BEFORE}, 200),
    ({"If-Match": '"other"', "If-None-Match": ETAG}, 412),
    ({"If-None-Match": ETAG, "Range": "bytes=0-9"}, 304),
    ({"If-Range": ETAG, "Range": "bytes=0-9"}, 206),
    ({"If-Range": THEN, "Range": "bytes=0-9"}, 206),
    ({"If-Range": '"other"', "Range": "bytes=0-9"}, 200),
    ({"If-Range": f"W/{ETAG}", "Range": "bytes=0-9"}, 200),
    ({"If-Range": BEFORE, "Range": "bytes=0-9"}, 200),
    ({"If-Range": '"other"', "Range": "bytes=900000-"}, 200),
]

UNCLEAR = [{"If-Match": "*"}, {"If-Match": f'"other", {ETAG}'}, {"If-None-Match": "*"},
           {"If-Modified-Since": "yesterday"}, {"If-None-Match": ETAG.strip('"')},
           {"If-None-Match": '"other"', "If-Modified-Since": AFTER}]


def check(client, key, headers, status):
    response = client.get(key, headers)
    assert response.status == status, headers
    if status == 412:
        assert response.error == (412, "PreconditionFailed")
    else:
        assert response.headers["ETag"] == ETAG
        assert response.body == {200: BODY, 206: BODY[:10], 304: b""}[status]
    if "Range" not in headers:
        assert client.head(key, headers).status == status, headers


def test_conditions_on_cold_objects(origin, daemon):
    client = daemon.connect()
    for number, (headers, status) in enumerate(CONDITIONS):
        origin.put(str(number), BODY, etag=ETAG, modified=MODIFIED)
        check(client, str(number), headers, status)


def test_plain_conditions_that_hold_on_a_cached_object_reach_no_origin(origin, daemon):
    origin.put("object", BODY, etag=ETAG, modified=MODIFIED)
    client = daemon.connect()
    client.get("object")
    daemon.wait_until_stored(1)
    for headers, status in CONDITIONS:
        if status != 412 and headers not in UNCLEAR:
            check(client, "object", headers, status)
    assert client.get("object", {"If-Match": ETAG, "Range": "bytes=0-9"}).cache == "HIT"
    assert len(origin.requests) == 1


def test_conditions_on_a_cached_object(origin, daemon):
    origin.put("object", BODY, etag=ETAG, modified=MODIFIED)
    client = daemon.connect()
    client.get("object")
    for headers, status in CONDITIONS:
        check(client, "object", headers, status)


@pytest.mark.parametrize("headers", [
    *UNCLEAR, {"If-Unmodified-Since": "2023-11-14T22:13:19Z"},
    {"If-Unmodified-Since": "Tue, 14 Nov 2023 22:13:20 +0100"},
    {"If-Modified-Since": "Fri, 01 Jan 2100 00:00:00 GMT"},
    {"If-None-Match": '"other"', "If-Modified-Since": THEN},
    {"Range": "bytes=0-1,4-5"}, {"Range": "bytes=5-2"}, {"Range": "bytes=-0"},
    {"If-Range": "Tuesday, 14-Nov-23 22:13:20 GMT", "Range": "bytes=0-9"},
    {"If-Range": "2023-11-14T22:13:20Z", "Range": "bytes=0-9"},
], ids=str)
def test_what_servers_read_differently_goes_to_the_origin(origin, daemon, headers):
    origin.put("object", BODY, etag=ETAG, modified=MODIFIED)
    daemon.get("object")
    origin.forget()
    response = daemon.get("object", headers)
    [request] = origin.requests
    assert (response.cache, response.status) == ("BYPASS", request.status)
    assert all(request.headers[name] == value for name, value in headers.items())


def test_a_client_that_knows_of_a_newer_version_gets_it(origin, daemon):
    origin.put("object", BODY)
    daemon.get("object")
    newer = origin.put("object", BODY[::-1])
    for expected in ("MISS", "HIT"):
        response = daemon.get("object", {"If-Match": newer.etag})
        assert (response.cache, response.body) == (expected, newer.body)


@pytest.mark.parametrize("ttl", ["60s", 0])
@pytest.mark.parametrize("ignored", [False, True])
def test_a_failed_precondition_gets_the_origins_answer(origin, start, ttl, ignored):
    if ignored:
        origin.habit("ignores_conditions")
    client = start({"metadata.ttl": ttl}).connect()
    conditions = [{"If-Match": '"other"'}, {"If-Match": f"W/{ETAG}"},
                  {"If-Unmodified-Since": BEFORE}]
    others = [{}, {"Range": "bytes=1-3"}, {"Cache-Control": "no-cache"}]
    cases = product(("GET", "HEAD"), conditions, others)
    for number, (method, condition, other) in enumerate(cases):
        origin.put(str(number), BODY, etag=ETAG, modified=MODIFIED)
        headers = {**condition, **other}
        for _ in ("cold", "cached"):
            response = client.request(method, f"/bucket/{number}", headers)
            asked = origin.forget()[-1]
            assert response.status == asked.status and (response.status < 300) == ignored
            assert asked.method == method
            assert all(asked.headers[name] == value for name, value in condition.items())


def test_a_range_past_the_cached_end_finds_that_the_object_has_grown(origin, daemon):
    origin.put("log", BODY)
    daemon.get("log")
    rest = {"Range": f"bytes={len(BODY)}-"}
    assert daemon.get("log", rest).error == (416, "InvalidRange")
    origin.put("log", BODY + b"more")
    response = daemon.get("log", rest)
    assert (response.status, response.body) == (206, b"more")


@pytest.mark.parametrize("name, values", [
    ("If-None-Match", ['"other"', ETAG]), ("If-Modified-Since", [THEN, BEFORE]),
    ("Range", ["bytes=0-1", "bytes=4-5"])])
def test_a_repeated_header_goes_to_the_origin(origin, start, name, values):
    origin.public = True
    origin.put("object", BODY, etag=ETAG, modified=MODIFIED)
    daemon = start({"origin.credentials": "none"})
    daemon.get("object")
    origin.forget()
    response = daemon.get("object", dict(zip((name, name.lower()), values)))
    [request] = origin.requests
    assert (response.cache, response.status) == ("BYPASS", request.status)
    assert request.headers.get_all(name) == values


@pytest.mark.parametrize("values, cache", [(["no-transform", "max-stale"], "HIT"),
                                           (["no-transform", "no-cache"], "REVALIDATED"),
                                           (["no-cache", "no-transform"], "REVALIDATED")])
def test_each_line_of_cache_control_counts(origin, daemon, values, cache):
    origin.put("object", BODY, etag=ETAG, modified=MODIFIED)
    daemon.head("object")
    headers = dict(zip(("Cache-Control", "cache-control"), values))
    assert daemon.head("object", headers).cache == cache
