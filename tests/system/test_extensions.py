"""Headers and parameters beyond S3's own: each is harmless, forwarded, or refused by name."""

import pytest

from harness.signing import Caller, Keys, client_section

WRITER = Keys("WRITER", "secret-of-the-writer")
STRANGER = Keys("STRANGER", "secret-of-a-stranger")
CLIENT = client_section("writer", WRITER, read="bucket/", write="bucket/")


@pytest.fixture
def daemon(origin, start):
    """With the object "a" in its cache."""
    daemon = start(file=CLIENT)
    origin.put("a", b"old")
    daemon.get("a")
    daemon.wait_until_stored(1)
    origin.forget()
    return daemon


HARMLESS = {"X-Forwarded-For": "192.0.2.1", "X-Request-Id": "1", "X-Amzn-Trace-Id": "Root=1",
            "traceparent": "00-1-2-01", "Sec-Fetch-Mode": "cors", "CF-Ray": "1", "Via": "1.1 a",
            "amz-sdk-request": "attempt=1", "Cookie": "a=b", "X-B3-TraceId": "1",
            "X-NginX-Proxy": "true", "X-Unique-Id": "1", "X-Unity-Version": "6000.0",
            "aws-sdk-invocation-id": "1", "aws-sdk-retry": "0/0", "Icy-MetaData": "1",
            "clickhouse-request": "attempt=1"}


def test_cache_busters_and_the_headers_of_proxies_hit(origin, daemon):
    for keys in (None, WRITER, origin):
        caller = Caller(daemon.connect(), keys)
        assert caller.get("a", HARMLESS).cache == "HIT"
        for query in ("v=2", "_=1699999999", "1699999999=", "x-id=GetObject", "x-cache-bust=1",
                      "action=download&session=1"):
            assert caller.get("a", query=query).cache == "HIT"
    assert not origin.requests


def test_a_proxy_may_add_its_headers_to_a_signed_write(origin, daemon):
    signed = Caller(daemon.connect(), WRITER).presign("PUT", "/bucket/a?x-id=PutObject")
    assert daemon.request("PUT", signed, HARMLESS, b"new").status == 200
    assert "Cookie" not in origin.seen(method="PUT")[0].headers


def test_a_presigned_url_may_repeat_its_uploads_content_headers(origin, daemon):
    signed = Caller(daemon.connect(), WRITER).presign(
        "PUT", "/bucket/a?Cache-Control=no-store&Content-Disposition=inline&Content-Type=a%2Fb")
    assert daemon.request("PUT", signed, {"Cache-Control": "no-store"}, b"new").status == 200
    assert origin.seen(method="PUT")[0].headers["Cache-Control"] == "no-store"


def test_a_read_that_asks_for_a_consistency_level_goes_to_the_origin(origin, daemon):
    assert daemon.get("a", {"Consistency-Control": "strong-global"}).cache == "BYPASS"
    assert origin.requests[0].headers["Consistency-Control"] == "strong-global"


@pytest.mark.parametrize("headers, query, name", [
    ({}, "legalHold=", "legalHold"),
    ({}, "generation=1", "generation"),
    ({}, "annotation=&annotationName=n", "annotation"),
    ({}, "x-oss-process=image", "x-oss-process"),
    ({}, "x-amz-novel=1", "x-amz-novel"),
    ({"x-amz-novel": "1"}, "", "x-amz-novel"),
    ({"x-minio-extract": "true"}, "", "x-minio-extract"),
    ({"x-acme-snapshot": "7"}, "", "x-acme-snapshot"),
    ({"cf-novel": "1"}, "", "cf-novel"),
])
def test_a_read_with_an_extension_is_the_owners_and_skips_the_cache(origin, daemon, headers, query,
                                                                    name):
    for keys in (None, STRANGER, WRITER):
        reply = Caller(daemon.connect(), keys).get("a", headers, query)
        assert reply.error == (403, "AccessDenied") and f"({name})".encode() in reply.body
    assert not origin.requests
    assert Caller(daemon.connect(), origin).get("a", headers, query).cache == "BYPASS"
    (request,) = origin.requests
    assert name in request.headers or name in request.query


@pytest.mark.parametrize("headers, status", [
    ({"cf-copy-destination-if-none-match": "*", "x-amz-copy-source": "bucket/b"}, 412),
    ({"x-goog-if-generation-match": "0"}, 412),
    ({"x-oss-forbid-overwrite": "true"}, 409),
])
def test_a_vendors_precondition_guards_a_write(origin, daemon, headers, status):
    origin.put("b", b"new")
    origin.habit("vendor_preconditions")
    for keys in (origin, WRITER):
        assert Caller(daemon.connect(), keys).put("a", b"", headers).status == status
    assert daemon.get("a").body == b"old"


@pytest.mark.parametrize("name", ["x-goog-acl", "Retention-Period", "Content-Range", "ibm-novel"])
def test_a_write_with_an_extension_is_the_owners(origin, daemon, name):
    reply = Caller(daemon.connect(), WRITER).put("a", b"new", {name: "1"})
    assert reply.status == 403 and name.lower().encode() in reply.body
    assert Caller(daemon.connect(), origin).put("a", b"new", {name: "1"}).status == 200
    (request,) = origin.seen(method="PUT")
    assert request.headers[name] == "1"


def test_the_operator_can_declare_a_header_harmless(origin, start):
    daemon = start({"server.ignore_headers": "X-*ant-Id, Badge, x-goog-if-*"}, file=CLIENT)
    writer, headers = Caller(daemon.connect(), WRITER), {"x-tenant-id": "1", "badge": "2"}
    assert writer.put("a", b"new", {**headers, "x-goog-if-generation-match": "0"}).status == 200
    sent = origin.seen(method="PUT")[0].headers
    assert "x-goog-if-generation-match" in sent and not any(name in sent for name in headers)
    assert writer.get("a", headers).cache == "MISS"
    assert writer.get("a", {"x-tenant-role": "1"}).status == 403


def test_a_listing_with_an_extension_is_the_owners(origin, daemon):
    assert b"(metadata)" in daemon.get("", query="list-type=2&metadata=true").body
    Caller(daemon.connect(), origin).get("", query="list-type=2&metadata=true")
    (request,) = origin.requests
    assert request.query == {"list-type": "2", "metadata": "true"}


def test_a_relayed_read_keeps_all_of_the_owners_parameters(origin, daemon):
    assert b"(format)" in daemon.get("", query="format=json").body
    for keys, kept in [(origin, True), (WRITER, False)]:
        for key, query in [("", "list-type=2&novel=1"), ("a", "tagging=&novel=1")]:
            Caller(daemon.connect(), keys).get(key, query=query)
            assert ("novel" in origin.requests[-1].query) == kept
    assert len(origin.requests) == 4


def test_the_expected_owner_is_checked_for_an_unknown_key(origin, daemon):
    origin.habit("bucket_owner", account="1")
    stranger = Caller(daemon.connect(), STRANGER)
    assert stranger.get("a", {"x-amz-expected-bucket-owner": "2"}).status == 403
    assert stranger.get("a", query="x-amz-expected-bucket-owner=2").status == 403
    assert stranger.get("a", {"x-amz-expected-bucket-owner": "1"}).body == b"old"


@pytest.mark.parametrize("query", [
    "response-content-type=text%2Fhtml", "response-Content-Type=image%2Fsvg%2Bxml",
    "response-content-type=text%2Fjavascript",
    "response-content-type=text%2Fplain%3B%2Ctext%2Fhtml",
    "response-content-type=", "response-content-disposition=inline",
    "response-content-encoding=gzip",
])
def test_an_unsigned_link_cannot_make_a_page(origin, daemon, query):
    forged = Caller(daemon.connect(), STRANGER).presign("GET", f"/bucket/a?{query}")
    for target in (f"/bucket/a?{query}", f"/bucket/a?partNumber=1&{query}", forged):
        assert daemon.request("GET", target).error == (400, "InvalidRequest")
    signed = Caller(daemon.connect(), WRITER).presign("GET", f"/bucket/a?{query}")
    assert daemon.request("GET", signed).cache == "HIT"


@pytest.mark.parametrize("method, query, headers, name", [
    ("PUT", "", {"x-amz-meta-snowball-auto-extract": "true"}, "x-amz-meta-snowball-auto-extract"),
    ("PUT", "", {"x-amz-grant-read": "id=1"}, "x-amz-grant-read"),
    ("PUT", "?partNumber=1&uploadId=", {}, "uploadId"),
    ("DELETE", "", {"x-amz-copy-source": "bucket/b"}, "x-amz-copy-source"),
    ("GET", "?versionId=1&versionId=2", {}, "versionId"),
    ("GET", "?policy=", {}, "policy"),
])
def test_a_refusal_names_what_makes_an_operation_the_owners(daemon, method, query, headers, name):
    for keys in (None, WRITER):
        reply = Caller(daemon.connect(), keys).request(method, f"/bucket/a{query}", headers, b"")
        assert reply.status == 403 and f"({name})".encode() in reply.body


def test_a_refusal_names_a_header_that_a_proxy_added_or_removed(daemon):
    signed = Caller(daemon.connect(), WRITER).sign("GET", "/bucket/a", {"Accept": "*/*"})
    assert daemon.request("GET", "/bucket/a", {**signed, "X-Amz-Cf-Id": "1"}).cache == "HIT"
    reply = daemon.request("GET", "/bucket/a", {**signed, "x-amz-meta-a": "1"})
    assert reply.error == (403, "AccessDenied") and b"(x-amz-meta-a)" in reply.body
    reply = daemon.request("GET", "/bucket/a", {**signed, "accept": None})
    assert reply.error == (403, "SignatureDoesNotMatch") and b"(accept)" in reply.body


def test_a_refusal_is_counted_and_logged_without_values(daemon):
    daemon.get("a", {"x-acme-key": "confidential"}, "token=confidential")
    Caller(daemon.connect(), Keys(WRITER.access_key_id, "a guess")).get("a")
    daemon.request("GET", "/bucket/100%")
    reply = daemon.get("a", query="x-amz-%3C%1B%0A=1")
    assert reply.error == (403, "AccessDenied") and b"(x-amz-%3C%1B%0A)" in reply.body
    assert [daemon.metric("requests_refused_total", cause=cause)
            for cause in ("access", "signature", "name")] == [2, 1, 1]
    daemon.wait_for_log(r"refused GET /bucket/a from .* 403 AccessDenied: .*\(x-acme-key\)")
    daemon.wait_for_log("403 SignatureDoesNotMatch")
    assert "confidential" not in daemon.log


@pytest.mark.parametrize("headers, bucket", [
    ({"x-amz-copy-source": "bucket/dir/a%20b", "x-tigris-rename": "true"}, "bucket"),
    ({"x-amz-copy-source": "/second/dir/a%20b", "x-tigris-rename": "true"}, "second"),
    ({"x-acme-move-from": "dir/a b"}, "bucket"),
    ({"x-acme-move-from": "https://s3.example/second/dir/a%20b"}, "second"),
    ({"x-acme-move-from": "https://second.s3.example:9000/dir/a%20b"}, "second"),
    ({"x-cos-copy-source": "second.cos.example/dir/a+b?versionId=1"}, "second"),
    ({"x-acme-join": "bucket/first, /second/dir/a%20b,last"}, "second"),
])
def test_a_write_with_an_extension_outdates_each_key_that_it_names(origin, start, headers, bucket):
    origin.create_bucket("second")
    daemon = start({"origin.buckets": "bucket, second", "metadata.ttl": "forever"})
    named = f"/{bucket}/dir/a%20b"
    origin.put("dir/a b", b"old", bucket=bucket)
    origin.put("unrelated", b"old")
    assert daemon.request("GET", named).body == daemon.get("unrelated").body == b"old"
    daemon.wait_until_stored(2)
    origin.put("dir/a b", b"changed", bucket=bucket)  # as the extension would
    assert Caller(daemon.connect(), origin).put("new", b"", headers).status == 200
    assert daemon.request("GET", named).body == b"changed"
    assert daemon.get("unrelated").cache == "HIT"


def test_the_body_of_a_write_with_an_extension_is_not_cached(origin, start):
    daemon = start({"cache.on_write": "true"})
    assert Caller(daemon.connect(), origin).put("a", b"raw", {"x-acme-resize": "1"}).status == 200
    assert daemon.get("a").cache == "MISS"
