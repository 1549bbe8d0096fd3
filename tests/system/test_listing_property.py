"""For random keys and parameters, paging through the daemon gives what paging the origin gives."""

import random

import pytest

from harness.sdk import s3_client

PARTS = ["a", "b", "ab", "-", " ", "+", "%", "%2F", "é", "&", "/", "/", "/"]
SETTINGS = {
    "folders": {},
    "subtrees": {"metadata.recursive_prefixes": "r?/", "metadata.max_subtree_keys": 25},
    "uncached": {"metadata.list_ttl": 0},
}


def random_name(chance):
    return "".join(chance.choices(PARTS, k=chance.randint(1, 5)))


def random_parameters(chance, root, keys, delimiters):
    """Mostly cut from real keys, since those are the cases with an edge."""
    def name():
        key = chance.choice(keys) if chance.random() < 0.85 else root + random_name(chance)
        return key[:chance.randint(len(root), len(key))]

    v2 = chance.random() < 0.5
    folder = name().rpartition("/")[0] + "/"
    parameters = {
        "Prefix": chance.choice([root, root, folder, name()]),
        "Delimiter": chance.choice(delimiters),
        "MaxKeys": chance.choice([None, None, 0, 2, 3, 10]),
        "StartAfter" if v2 else "Marker": chance.choice([None, None, name()]),
        "FetchOwner": v2 and chance.random() < 0.3 or None,
    }
    return v2, {name: value for name, value in parameters.items() if value is not None}


def listed(s3, bucket, v2, parameters):
    """The entries of each page. An origin may end with an empty page where we need none."""
    call = s3.list_objects_v2 if v2 else s3.list_objects
    pages, position = [], {}
    while True:
        reply = call(Bucket=bucket, **{**parameters, **position})
        objects = reply.get("Contents", [])
        folders = [entry["Prefix"] for entry in reply.get("CommonPrefixes", [])]
        if objects or folders:
            pages.append((objects, folders))
        if not reply["IsTruncated"] or parameters.get("MaxKeys") == 0:
            return pages
        # RGW does not encode NextMarker, so the last name stands in for it.
        position = {"ContinuationToken": reply["NextContinuationToken"]} if v2 else \
            {"Marker": max([entry["Key"] for entry in objects] + folders)}
        assert len(pages) < 100, "the pages go in circles"


def compare(origin, daemon, seed, delimiters):
    chance = random.Random(seed)
    direct, cached = s3_client(origin.endpoint, origin), s3_client(daemon.endpoint, origin)
    for root, count in (("r1/", 15), ("r2/", 40)):
        keys = sorted({root + random_name(chance) for _ in range(count)})
        for key in keys:
            origin.put(key, key.encode())
        for _ in range(30):
            v2, parameters = random_parameters(chance, root, keys, delimiters)
            assert listed(cached, origin.bucket, v2, parameters) == \
                listed(direct, origin.bucket, v2, parameters), (v2, parameters)


@pytest.mark.parametrize("mode", SETTINGS)
def test_paging_matches_the_scripted_origin(origin, start, mode):
    daemon = start(SETTINGS[mode])
    compare(origin, daemon, mode, [None, "/", "/", "-", "ab"])
    assert daemon.metric("replies_total", cache="bypass") < daemon.metric("replies_total") / 5
    assert (daemon.metric("replies_total", cache="hit") > 0) == (mode != "uncached")


@pytest.mark.parametrize("mode", ["folders", "subtrees"])
def test_paging_matches_rgw(rgw, start, mode):
    """RGW 16 can loop with a delimiter other than a slash."""
    daemon = start(SETTINGS[mode], rgw)
    compare(rgw, daemon, mode, [None, "/", "/"])
    assert daemon.metric("replies_total", cache="bypass") < daemon.metric("replies_total") / 5
    assert daemon.metric("replies_total", cache="hit") > 0
