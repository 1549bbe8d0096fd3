"""From a URL to a bucket and a key, and who may ask for what."""

from hypothesis import HealthCheck, given, settings, strategies

from harness import encode

AWKWARD_KEYS = ["a+b", "a b", "pic(1).jpg", "100%", "100%25", "שלום.txt", "a/b", "a///b", "a/./b",
                "a/..", "/a", "a/", "a?b#c", "a&b=c", "~*'!$,;:@", "a\\b", "a\r\nb"]


def test_awkward_keys_are_distinct_objects(origin, daemon):
    for key in AWKWARD_KEYS:
        origin.put(key, key.encode())
    for _ in ("cold", "warm"):
        for key in AWKWARD_KEYS:
            assert daemon.get(key).body == key.encode()
        daemon.wait_until_stored(len(AWKWARD_KEYS))
    assert [request.key for request in origin.requests] == AWKWARD_KEYS


def test_any_key_round_trips(origin, daemon):
    characters = strategies.characters(blacklist_categories=["Cs"], blacklist_characters="\0")
    pieces = characters | strategies.sampled_from([*"/.+% ?#", "..", "%2F"])
    client = daemon.connect()

    @settings(max_examples=200, derandomize=True, database=None, deadline=None,
              suppress_health_check=HealthCheck.all())
    @given(strategies.lists(pieces, min_size=1, max_size=30).map("".join))
    def round_trip(key):
        origin.put(key, key.encode())
        assert client.get(key).body == key.encode()

    round_trip()


def test_spellings_of_one_key_share_an_entry_and_a_raw_plus_is_a_plus(origin, daemon):
    origin.put("a+b/(1)", b"plus")
    origin.put("a b/(1)", b"space")
    for spelling in ("a+b/(1)", "a%2Bb/%281%29", "%61%2bb%2F(1)"):
        assert daemon.request("GET", f"/bucket/{spelling}").body == b"plus"
        daemon.wait_until_stored(1)
    assert len(origin.requests) == 1


def test_a_key_may_have_1024_bytes_and_no_more(origin, daemon):
    key = "é" * 512
    origin.put(key, b"long")
    assert daemon.get(key).body == b"long"
    assert daemon.get(key + "x").status == 400


def test_a_broken_escape_is_refused(origin, daemon):
    for path in ("/bucket/100%", "/bucket/a%2", "/bucket/%zz"):
        assert daemon.request("GET", path).error == (400, "InvalidURI")
    assert not origin.requests


def test_a_key_stays_text_in_an_error_document(daemon):
    assert daemon.get("</Key><a&\x01").error == (404, "NoSuchKey")
    assert daemon.request("GET", "/%3Ca%26/" + encode("<b>")).status in (400, 403)


def test_with_one_bucket_the_path_is_the_key(origin, start):
    daemon = start({"origin.bucket": origin.bucket})
    for key in ("film", "bucket/film", "metrics", "readiness"):
        origin.put(key, key.encode())
        assert daemon.request("GET", f"/{key}").body == key.encode()
    assert daemon.request("GET", "/").status in (400, 403, 404)
    assert all(request.operation == "GetObject" for request in origin.requests)


def test_only_the_allowed_buckets_are_served(origin, start):
    daemon = start({"origin.buckets": "bucket, media-*"})
    for bucket in ("bucket", "media-1", "media", "bucket2"):
        origin.create_bucket(bucket)
        origin.put("name", bucket.encode(), bucket=bucket)
    for bucket in ("bucket", "media-1"):
        assert daemon.request("GET", f"/{bucket}/name").body == bucket.encode()
    for bucket in ("media", "bucket2"):
        assert daemon.request("GET", f"/{bucket}/name").error == (403, "AccessDenied")
    assert daemon.request("GET", "/media-2/name").error == (404, "NoSuchBucket")
    assert {request.bucket for request in origin.requests} == {"bucket", "media-1", "media-2"}


def test_dots_and_slashes_reach_no_other_bucket(origin, start):
    origin.create_bucket("private")
    origin.put("name", b"private", bucket="private")
    several, one = start({"origin.buckets": "bucket*"}), start({"origin.bucket": "bucket"})
    for path in ("/bucket/../private/name", "/bucket/%2E%2E/private/name", "//private/name",
                 "/bucket%2F..%2Fprivate/name", "/../private/name", "/bucket/..%2Fprivate/name"):
        for daemon in (several, one):
            assert daemon.request("GET", path).status in (400, 403, 404), path
    assert {request.bucket for request in origin.requests} == {"bucket"}


def test_anonymous_clients_only_read_objects(origin, daemon):
    origin.put("note", b"text")
    daemon.get("note")
    origin.forget()
    for method, target in [("PUT", "/bucket/note"), ("DELETE", "/bucket/note"),
                           ("POST", "/bucket/note?uploads"), ("POST", "/bucket?delete"),
                           ("DELETE", "/bucket"), ("GET", "/bucket/note?acl"),
                           ("GET", "/bucket/note?%61cl"), ("GET", "/bucket/note?tagging"),
                           ("GET", "/bucket?policy"), ("GET", "/")]:
        body = None if method == "GET" else b"body"
        assert daemon.request(method, target, body=body).error == (403, "AccessDenied"), target
    assert not origin.requests


def test_anonymous_none_refuses_reads_too(origin, start):
    origin.put("note", b"text")
    assert start({"server.anonymous": "none"}).get("note").error == (403, "AccessDenied")
    assert not origin.requests
