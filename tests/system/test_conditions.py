"""The four conditional headers and If-Range, which the cache answers itself."""

from email.utils import formatdate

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
    ({"If-None-Match": '"other"'}, 200),
    ({"If-Modified-Since": BEFORE}, 200),
    ({"If-Modified-Since": THEN}, 304),
    ({"If-Modified-Since": "yesterday"}, 200),
    ({"If-Unmodified-Since": BEFORE}, 412),
    ({"If-Unmodified-Since": THEN}, 200),
    ({"If-Match": ETAG, "If-Unmodified-Since": BEFORE}, 200),
    ({"If-None-Match": ETAG, "If-Modified-Since": BEFORE}, 304),
    ({"If-None-Match": '"other"', "If-Modified-Since": AFTER}, 200),
    ({"If-Match": '"other"', "If-None-Match": ETAG}, 412),
    ({"If-None-Match": ETAG, "Range": "bytes=0-9"}, 304),
    ({"If-Range": ETAG, "Range": "bytes=0-9"}, 206),
    ({"If-Range": THEN, "Range": "bytes=0-9"}, 206),
    ({"If-Range": '"other"', "Range": "bytes=0-9"}, 200),
    ({"If-Range": f"W/{ETAG}", "Range": "bytes=0-9"}, 200),
    ({"If-Range": BEFORE, "Range": "bytes=0-9"}, 200),
    ({"If-Range": '"other"', "Range": "bytes=900000-"}, 200),
]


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


def test_conditions_on_a_cached_object_reach_no_origin(origin, daemon):
    origin.put("object", BODY, etag=ETAG, modified=MODIFIED)
    client = daemon.connect()
    client.get("object")
    daemon.wait_until_stored(1)
    for headers, status in CONDITIONS:
        check(client, "object", headers, status)
    assert client.get("object", {"If-Match": ETAG, "Range": "bytes=0-9"}).cache == "HIT"
    assert len(origin.requests) == 1
