"""Reads with Origin, partNumber, an expected owner or a paying requester are cached too."""

import pytest

from harness import CHUNK, noise
from harness.sdk import s3_client
from harness.signing import Caller

BODY = noise(2 * CHUNK + 5)
APP, OTHER = {"Origin": "http://app.example"}, {"Origin": "http://other.example"}
PAYS = {"x-amz-request-payer": "requester"}
OWNER = "x-amz-expected-bucket-owner"


def cors_of(reply):
    return sorted((name.lower(), value) for name, value in reply.headers.items()
                  if name.lower().startswith(("access-control-", "vary")))


def test_one_objects_vary_is_not_taken_for_the_buckets(origin, daemon):
    origin.put("a", BODY, {"Vary": "Accept-Encoding"})
    origin.put("b", BODY)
    assert cors_of(daemon.get("a", APP)) == [("vary", "Accept-Encoding")]
    assert cors_of(daemon.get("b", APP)) == []


@pytest.mark.parametrize("always_vary", [False, True])
def test_each_origin_gets_its_own_cors_headers_from_the_cache(origin, daemon, always_vary):
    cors = origin.habit("cors", methods=("GET",), always_vary=always_vary).hook
    origin.put("a", BODY)
    requests = [(method, target, {**page, **more})
                for page in (APP, OTHER, {}) for method, target, more in [
                    ("GET", "/bucket/a", {}), ("HEAD", "/bucket/a", {}),
                    ("GET", "/bucket/a", {"Range": "bytes=1-2"}),
                    ("GET", "/bucket/a", {"If-None-Match": origin.find("a").etag}),
                    ("GET", "/bucket/absent", {}), ("GET", "/bucket?list-type=2", {})]]
    for cached in (False, True):
        origin.forget()
        for method, target, headers in requests:
            reply = daemon.request(method, target, headers)
            granted = cors.grant(headers.get("Origin"), method)
            assert cors_of(reply) == sorted((name.lower(), str(value))
                                            for name, value in granted.items()) or \
                always_vary and not headers and "list-type" in target, (method, target, headers)
        assert not cached or not origin.seen("a") and not origin.seen(operation="ListObjectsV2")


def test_changed_cors_rules_are_seen_at_once(rgw, start):
    rgw.put("a", b"content")
    daemon = start({"metadata.ttl": "forever"}, rgw)
    s3 = s3_client(daemon.endpoint, rgw)
    for allowed, refused in [(APP, OTHER), (OTHER, APP)]:
        s3.put_bucket_cors(Bucket=rgw.bucket, CORSConfiguration={"CORSRules": [
            {"AllowedOrigins": [allowed["Origin"]], "AllowedMethods": ["GET"]}]})
        assert daemon.get("a", allowed).headers["Access-Control-Allow-Origin"] == allowed["Origin"]
        assert not cors_of(daemon.get("a", refused))
        assert daemon.get("a", allowed).cache == "HIT"


def test_readers_share_one_question_about_their_origin(origin, start):
    origin.habit("cors")
    origin.put("a", b"content")
    daemon = start({"server.workers": 1})
    assert daemon.get("a").body == b"content"
    origin.forget()
    with origin.stalled() as stall:
        clients = [daemon.connect().send_get("a", APP) for _ in range(5)]
        stall.wait_until_reached()
    assert all(cors_of(client.response()) for client in clients)
    assert len(origin.requests) == 1


@pytest.mark.parametrize("body, habit", [(b"", None), (b"content", "refuses_range")])
def test_a_read_with_origin_hits_although_a_range_is_refused(origin, daemon, body, habit):
    origin.habit("cors")
    if habit:
        origin.habit(habit)
    origin.put("a", body)
    assert daemon.get("a", APP).body == body
    daemon.wait_until_stored(1 if body else 0)
    origin.forget()
    reply = daemon.get("a", APP)
    assert (reply.body, reply.cache, origin.requests) == (body, "HIT", [])
    assert reply.headers["Access-Control-Allow-Origin"] == APP["Origin"]


def test_an_expected_owner_hits_only_once_the_origin_has_accepted_it(origin, daemon):
    origin.habit("bucket_owner", account="1")
    origin.put("a", b"content")
    for target in ("/bucket/a", "/bucket?list-type=2"):
        assert daemon.request("GET", target, {OWNER: "1"}).status == 200
        origin.forget()
        assert daemon.request("GET", target, {OWNER: "1"}).cache == "HIT"
        assert not origin.requests
        assert daemon.request("GET", target, {OWNER: "2"}).error == (403, "AccessDenied")


def test_what_a_requester_paid_for_is_served_only_to_those_who_pay(origin, start):
    origin.habit("requester_pays")
    origin.put("a", BODY)
    daemon = start({"metadata.ttl": "forever"})
    assert Caller(daemon.connect(), origin).get("a", PAYS).body == BODY
    daemon.wait_until_stored(3)
    for restart in (lambda: None, daemon.restart):
        restart()
        owner = Caller(daemon.connect(), origin)
        reply = owner.get("a", PAYS)
        assert (reply.body, reply.cache) == (BODY, "HIT")
        assert reply.headers["x-amz-request-charged"] == "requester"
        assert owner.get("a").error == daemon.get("a", PAYS).error == (403, "AccessDenied")
    assert owner.put("a", b"new", PAYS).status == 200
    assert owner.get("a", PAYS).body == b"new"


def test_parts_are_served_from_the_objects_chunks(origin, daemon):
    parts = [BODY[:CHUNK + 9], BODY[CHUNK + 9:]]
    version = origin.put_parts("a", parts, "CRC32")
    assert daemon.get("a").body == BODY
    daemon.wait_until_stored(3)
    for asked in (2, 0):
        origin.forget()
        for number, part in enumerate(parts, 1):
            reply = daemon.get("a", query=f"partNumber={number}")
            assert (reply.status, reply.body, reply.cache) == (206, part, "HIT")
            assert reply.headers["x-amz-mp-parts-count"] == "2"
            assert daemon.head("a", query=f"partNumber={number}").length == len(part)
        assert [request.method for request in origin.requests] == ["HEAD"] * asked
    assert daemon.get("a", query="partNumber=3").error == (416, "InvalidPartNumber")
    assert "x-amz-mp-parts-count" not in daemon.get("a").headers

    origin.put_parts("a", parts[::-1])
    assert daemon.get("a", {"Cache-Control": "no-cache"}).headers["ETag"] != version.etag
    assert daemon.get("a", query="partNumber=1").body == parts[1]
