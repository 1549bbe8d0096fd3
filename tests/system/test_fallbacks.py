"""What the daemon adds to a read is never why the read fails. See also test_listing_quirks.py."""

import gzip

import pytest

from harness import CHUNK, MIB, noise
from harness.origin import Reply
from harness.signing import Caller, crc32

BODY = noise(3 * CHUNK + 5)
MODE = {"x-amz-checksum-mode": "ENABLED"}


def assert_noted(daemon, kind, finding):
    assert daemon.metric("upstream_quirks_total", kind=kind) >= 1
    assert finding in daemon.log


def is_later(request):
    return request.start > 0


def checksums_of(reply):
    return {name.lower(): value for name, value in reply.headers.items()
            if name.lower().startswith("x-amz-checksum-")}


@pytest.mark.parametrize("headers, body", [({}, b"hello"), ({"Range": "bytes=1-3"}, b"ell")])
def test_no_body_is_made_from_a_head_that_says_length_zero(origin, daemon, headers, body):
    origin.habit("head_length_zero")
    origin.put("a", b"hello")
    assert daemon.head("a").length == 0
    assert daemon.get("a", headers).body == body


def test_a_range_answered_as_if_it_were_the_object(origin, start):
    origin.habit("range_without_status")
    large = noise(10 * MIB)
    daemon = start({"cache.chunk_size": None})
    for key in "ab":
        origin.put(key, large)
        assert daemon.get(key).body == large
    assert_noted(daemon, "ranges", "mishandles a Range that we added")
    assert not [request for request in origin.seen("b") if request.range]


def test_a_refused_range_is_left_out_from_then_on(origin, daemon):
    origin.habit("refuses_range")
    for key in "ab":
        origin.put(key, BODY)
        assert daemon.get(key).body == BODY
    assert_noted(daemon, "ranges", "mishandles a Range that we added")
    assert not [request for request in origin.seen("b") if request.range]


@pytest.mark.parametrize("status, code", [
    (403, "SignatureDoesNotMatch"), (412, "PreconditionFailed"), (416, "InvalidRange"),
    (417, "ExpectationFailed"), (422, "InvalidRequest")])
def test_a_range_may_be_refused_in_many_ways(origin, daemon, status, code):
    origin.habit("refuses_range", status=status, code=code)
    origin.put("a", BODY)
    assert daemon.get("a").body == BODY
    assert_noted(daemon, "ranges", "mishandles a Range that we added")


def test_an_ignored_range_does_not_fetch_the_object_once_for_each_chunk(origin, daemon):
    origin.habit("ignores_range")
    origin.put("small", b"hello")
    assert daemon.get("small", {"Range": "bytes=1-3"}).body == b"ell"
    assert daemon.metric("upstream_quirks_total", kind="ranges") == 0
    large = noise(20 * CHUNK)
    for key in "ab":
        origin.put(key, large)
        assert daemon.get(key).body == large
        assert len(origin.seen(key)) <= 2
    assert_noted(daemon, "ranges", "mishandles a Range that we added")


@pytest.mark.parametrize("mishandle", [
    lambda origin: origin.ignoring_range(where=is_later),
    lambda origin: origin.failing(status=416, code="InvalidRange", where=is_later),
    lambda origin: origin.omitting("ETag", where=is_later),
    lambda origin: origin.hooked(lambda *_: Reply(204), where=is_later),
], ids=["ignored", "416", "no ETag", "204"])
def test_a_download_that_has_begun_outlasts_a_mishandled_range(origin, start, mishandle):
    daemon = start({"origin.fetch_concurrency": 1})
    origin.put("a", BODY)
    with origin.stalled("a", where=is_later) as stall:
        mishandle(origin)
        reply = daemon.connect().send_get("a").response()
        stall.wait_until_reached()
    assert reply.body == BODY
    assert_noted(daemon, "ranges", "mishandles a Range that we added")


@pytest.mark.parametrize("status, code", [(403, "AccessDenied"), (501, "NotImplemented")])
def test_a_head_of_ours_does_not_give_a_get_its_error(origin, daemon, status, code):
    origin.habit("range_without_size")
    origin.put("a", BODY)
    origin.failing("a", status, code, method="HEAD")
    assert daemon.get("a").body == BODY


def test_a_missing_key_has_its_error_code_although_ranges_are_refused(origin, daemon):
    origin.habit("refuses_range")
    assert [daemon.get("absent").error for _ in range(2)] == 2 * [(404, "NoSuchKey")]


def test_a_content_range_that_ends_past_the_size(origin, daemon):
    origin.habit("range_end_past_size")
    for key in "ab":
        origin.put(key, b"hello")
        reply = daemon.get(key)
        assert (reply.status, reply.body) == (200, b"hello")
    assert_noted(daemon, "first_range", "sent before the size was known")
    assert [request.range for request in origin.seen("b")] == [None]


def test_an_origin_that_fails_every_if_match(origin, daemon):
    origin.habit("refuses_if_match")
    for key in "ab":
        origin.put(key, BODY)
        assert daemon.get(key).body == BODY
    assert_noted(daemon, "if_match", "fails an If-Match that holds")
    assert not [request for request in origin.seen("b") if "If-Match" in request.headers]


@pytest.mark.parametrize("status, code", [
    (400, "InvalidArgument"), (403, "AccessDenied"), (404, "NoSuchKey"), (409, "Conflict"),
    (416, "InvalidRange")])
def test_if_match_may_be_refused_in_many_ways(origin, daemon, status, code):
    origin.habit("refuses_if_match", status=status, code=code)
    origin.put("a", BODY)
    assert daemon.get("a").body == BODY
    assert_noted(daemon, "if_match", "fails an If-Match that holds")
    assert daemon.metric("upstream_quirks_total", kind="ranges") == 0


@pytest.mark.parametrize("change, status", [
    (lambda origin: origin.failing("a", 403, "AccessDenied"), 403),
    (lambda origin: origin.delete("a"), 404),
    (lambda origin: origin.put("a", b"short"), 416),
], ids=["denied", "deleted", "shortened"])
def test_a_true_refusal_is_not_taken_for_a_quirk(origin, daemon, change, status):
    origin.put("a", BODY)
    assert daemon.head("a").status == 200
    change(origin)
    assert daemon.get("a", {"Range": f"bytes={2 * CHUNK}-"}).status == status
    assert daemon.metrics().sum("upstream_quirks_total") == 0


def test_one_page_from_a_proxy_is_not_taken_for_a_refusal_of_ranges(origin, daemon):
    origin.put("a", BODY)
    assert daemon.head("a").status == 200
    origin.hooked(lambda *_: Reply(200, body=b"Down for maintenance"), times=1)
    assert daemon.get("a", {"Range": f"bytes={3 * CHUNK}-"}).body == BODY[3 * CHUNK:]
    assert daemon.metric("upstream_quirks_total", kind="ranges") == 0


def test_a_refused_key_is_not_blamed_on_if_match(origin, daemon):
    origin.put("a", BODY)
    assert daemon.head("a").status == 200
    origin.failing("a", 403, "InvalidAccessKeyId")
    assert daemon.get("a", {"Range": f"bytes={3 * CHUNK}-"}).status == 403
    assert all("If-Match" in request.headers for request in origin.seen(method="GET"))


# AWS answers 403 if the key may not decrypt the checksum of an object under KMS.
@pytest.mark.parametrize("status, code", [(400, "InvalidArgument"), (403, "AccessDenied")])
def test_checksum_mode_fails_only_the_client_that_sends_it(origin, start, status, code):
    origin.habit("refuses_checksum_mode", status=status, code=code)
    origin.put("a", BODY)
    daemon = start({"server.workers": 1})
    with origin.stalled("a", times=1) as stall:
        asking = daemon.connect().send_get("a", MODE)
        stall.wait_until_reached()
        joining = daemon.connect().send_get("a")
        assert daemon.get("other").status == 404  # by then the worker has read the one before
    assert asking.response().error == (status, code)
    assert joining.response().body == BODY
    assert daemon.get("a", MODE).error == (status, code)


def test_no_checksum_is_learnt_from_a_206(origin, daemon):
    origin.habit("bare_checksum_with_range")
    version = origin.put_parts("a", [BODY, b"end"], "CRC32")
    assert not checksums_of(daemon.get("a", {**MODE, "Range": "bytes=0-9"}))
    reply = daemon.get("a", MODE)
    assert reply.body == version.body
    assert reply.headers["x-amz-checksum-crc32"] == version.headers["x-amz-checksum-crc32"]
    assert reply.headers["x-amz-checksum-crc32"].endswith("-2")


@pytest.mark.parametrize("first", [{}, MODE])
def test_a_head_after_a_get_has_the_checksum(origin, daemon, first):
    origin.habit("no_checksum_with_range")
    origin.put("a", BODY, {"x-amz-checksum-crc32": crc32(BODY)})
    assert daemon.get("a", first).body == BODY
    assert checksums_of(daemon.head("a", MODE)) == {"x-amz-checksum-crc32": crc32(BODY)}


def test_a_revalidation_without_checksum_mode_keeps_the_versions_checksum(origin, daemon):
    for body in (b"old", b"new"):
        checksum = {"x-amz-checksum-crc32": crc32(body)}
        origin.put("a", body, checksum, modified=1700000000)
        for is_known in (False, True):
            assert daemon.head("a", {"Cache-Control": "no-cache"}).status == 200
            reply = daemon.head("a", MODE)
            assert checksums_of(reply) == checksum
            assert (reply.cache == "HIT") == is_known


@pytest.mark.parametrize("habit, status", [(None, 416), ("suffix_of_empty_object", 200)])
def test_the_origin_decides_on_the_suffix_of_an_empty_object(origin, daemon, habit, status):
    if habit:
        origin.habit(habit)
    origin.put("a", b"")
    assert daemon.get("a", {"Range": "bytes=-8"}).status == status
    assert daemon.get("a").status == 200
    assert daemon.get("a", {"Range": "bytes=-8"}).status == status


@pytest.mark.parametrize("first", [{}, {"Range": "bytes=0-"}])
def test_an_origin_may_ignore_every_range_of_an_empty_object(origin, daemon, first):
    origin.habit("ignores_range")
    origin.put("a", b"")
    for headers in (first, {"Range": "bytes=0-"}, {"Range": "bytes=7-9"}):
        assert daemon.get("a", headers).status == 200


def test_gcs_gives_a_gzip_object_as_it_is_stored(origin, start):
    packed = gzip.compress(BODY)
    origin.habit("gzip_transcoding")
    origin.put("a", packed, {"Content-Encoding": "gzip"})
    daemon = start({"origin.provider": "gcs"})
    assert daemon.get("a").body == packed
    daemon.wait_until_stored(4)
    reply = daemon.get("a", {"Range": "bytes=5-9"})
    assert (reply.status, reply.body, reply.cache) == (206, packed[5:10], "HIT")


def test_other_providers_are_not_asked_to_compress(origin, daemon):
    origin.habit("compresses_replies")
    origin.put("a", b"plain")
    assert daemon.get("a", {"Accept-Encoding": "gzip"}).body == b"plain"


@pytest.mark.parametrize("headers", [{"Range": "bytes=99-"}, {"If-Match": '"other"'}])
def test_an_archived_object_is_refused_before_its_range_or_condition(origin, daemon, headers):
    origin.habit("archive")
    origin.put("a", b"cold", {"x-amz-storage-class": "GLACIER"})
    assert daemon.head("a").status == 200
    assert daemon.get("a", headers).error == (403, "InvalidObjectState")


def test_on_write_does_not_make_an_archived_object_readable(origin, start):
    origin.habit("archive")
    owner = Caller(start({"cache.on_write": "true"}).connect(), origin)
    assert owner.put("a", b"cold", {"x-amz-storage-class": "GLACIER"}).status == 200
    assert owner.get("a").error == (403, "InvalidObjectState")


@pytest.mark.parametrize("status", [408, 429])
def test_a_busy_origin_is_an_error_that_stale_if_error_covers(origin, start, status):
    origin.put("a", b"content")
    daemon = start({"metadata.ttl": 0, "metadata.stale_if_error": "1h", "origin.retries": 0})
    assert daemon.get("a").body == b"content"
    daemon.wait_until_stored(1)
    origin.habit("busy", status=status)
    reply = daemon.get("a")
    assert (reply.body, reply.cache) == (b"content", "STALE")


def test_a_listing_does_not_hide_a_delete_marker(origin, daemon):
    origin.create_bucket("bucket", versioned=True)
    origin.put("d/a", b"content")
    marker = Caller(daemon.connect(), origin).delete("d/a").headers["x-amz-version-id"]
    assert daemon.get("", query="list-type=2&prefix=d/&delimiter=/").status == 200
    reply = daemon.get("d/a")
    assert (reply.status, reply.headers["x-amz-delete-marker"]) == (404, "true")
    assert reply.headers["x-amz-version-id"] == marker
