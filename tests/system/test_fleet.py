"""Several daemons: behind the shipped HAProxy configuration, and one as the origin of another."""

import contextlib
import re
import shutil
import socket
from types import SimpleNamespace

import pytest

from harness import CHUNK, Connection, noise, wait_until
from harness.daemon import ROOT
from harness.load import Load
from harness.peers import one_build_only, running
from harness.sdk import s3_client

KEYS = [f"object-{number}" for number in range(60)]
CLIENT = SimpleNamespace(access_key_id="FLEETCLIENT", secret_access_key="fleet-client-secret")
CLIENT_SETTINGS = f"""
[client fleet]
access_key_id = {CLIENT.access_key_id}
secret_access_key = {CLIENT.secret_access_key}
read = bucket
write = bucket
"""


class Fleet:
    def __init__(self, daemons, listener):
        self.daemons = daemons
        self.address = listener.getsockname()
        text = (ROOT / "packaging/haproxy.cfg").read_text()
        text = text.replace("bind 127.0.0.1:9000", f"bind fd@{listener.fileno()}")
        text = text.replace("maxconn 8192", "maxconn 100")
        for number, daemon in enumerate(daemons, 1):
            text = text.replace(
                f"192.0.2.{number}:8080 id {number} port 8083",
                f"127.0.0.1:{daemon.address[1]} id {number} "
                f"port {daemon.addresses['metrics'][0][1]}")
        assert re.findall(r"^ *server \S+ (\S+):", text, re.MULTILINE) == 3 * ["127.0.0.1"]
        self.configuration = text

    def request(self, path, headers=None):
        with Connection(self.address) as connection:
            return connection.request("GET", path, headers)

    def read_all(self):
        for key in KEYS:
            assert self.request(f"/bucket/{key}").body == key.encode()


@pytest.fixture
def fleet(origin, start, tmp_path):
    for key in KEYS:
        origin.put(key, key.encode())
    daemons = []
    for number in range(3):
        # Each signs with a key of its own, so that the origin can tell them apart.
        origin.keys[f"HOST{number}"] = (origin.secret_access_key, None)
        daemons.append(start({"server.workers": 1, "metadata.list_on_miss": "never"},
                             environment={"AWS_ACCESS_KEY_ID": f"HOST{number}"},
                             file=CLIENT_SETTINGS))
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        fleet = Fleet(daemons, listener)
        (tmp_path / "haproxy.cfg").write_text(fleet.configuration)
        fleet.log = tmp_path / "haproxy.log"
        stack.enter_context(running(
            shutil.which("haproxy") or "/usr/sbin/haproxy", "-db", "-f", tmp_path / "haproxy.cfg",
            pass_fds=[listener.fileno()], stderr=stack.enter_context(open(fleet.log, "w"))))
        yield fleet


def fetches(origin):
    """The key and the host's number of each request since the last call."""
    return [(request.key, int(re.search(r"HOST(\d)", request.headers["Authorization"])[1]))
            for request in origin.forget()]


def read_into_cache(origin, fleet):
    """Returns the number of the host that has each key."""
    fleet.read_all()
    fetched = fetches(origin)
    assert [key for key, _ in fetched] == KEYS
    for number, daemon in enumerate(fleet.daemons):
        daemon.wait_until_stored(sum(host == number for _, host in fetched))
    return dict(fetched)


@one_build_only
def test_each_object_is_fetched_once_however_it_is_asked_for(origin, fleet):
    homes = read_into_cache(origin, fleet)
    assert set(homes.values()) == {0, 1, 2}
    for key in KEYS:
        assert fleet.request(f"/bucket/{key}?x-id=GetObject", {"Range": "bytes=1-2"}).cache == "HIT"
        assert fleet.request("/bucket/" + key.replace("-", "%2D")).cache == "HIT"
    assert not origin.requests


@one_build_only
@pytest.mark.parametrize("end", ["kill", "stop"])
def test_losing_a_host_fails_no_new_request_and_moves_only_its_share(origin, fleet, end):
    homes = read_into_cache(origin, fleet)
    share = [key for key in KEYS if homes[key] == 0]
    with Load(fleet.address, f"/bucket/{share[0]}", share[0].encode()) as load:
        load.wait_for_more()
        getattr(fleet.daemons[0], end)()
        fleet.read_all()
        wait_until(lambda: "cache1 is DOWN" in fleet.log.read_text(), "the health check to fail")
        fleet.read_all()
    moved = fetches(origin)
    assert {key for key, _ in moved} == set(share)
    assert {host for _, host in moved} == {1, 2}


@one_build_only
def test_a_signed_write_through_the_fleet_is_seen_by_the_next_read(origin, fleet):
    client = s3_client("http://%s:%d" % fleet.address, CLIENT)
    fleet.read_all()
    for key in KEYS[:12]:
        client.put_object(Bucket="bucket", Key=key, Body=b"new")
        assert fleet.request(f"/bucket/{key}").body == b"new"
        client.delete_object(Bucket="bucket", Key=key)
        assert fleet.request(f"/bucket/{key}").status == 404


@pytest.fixture
def parent(start):
    return start({"server.anonymous": "none"}, file=CLIENT_SETTINGS)


@pytest.fixture
def start_edge(start, parent):
    as_origin = SimpleNamespace(endpoint=parent.endpoint, bucket="bucket", **vars(CLIENT))
    return lambda settings=None, **options: start(settings, origin=as_origin, **options)


def test_edges_share_one_fetch_through_their_parent(origin, parent, start_edge):
    film = origin.put("film", noise(4 * CHUNK)).body
    assert start_edge().get("film").body == film
    parent.wait_until_stored(4)
    response = start_edge({"cache.chunk_size": CHUNK // 2}).get("film")
    assert (response.body, response.headers.get_all("X-Cache")) == (film, ["MISS"])
    assert origin.chunks_fetched("film") == [0, 1, 2, 3]


def test_a_write_at_one_edge_reaches_another_when_that_revalidates(origin, start_edge):
    origin.put("note", b"old")
    writer = start_edge(file=CLIENT_SETTINGS.replace("FLEETCLIENT", "EDGECLIENT"))
    trusting, checking = start_edge(), start_edge({"metadata.ttl": 0})
    edges = [writer, trusting, checking]
    assert [edge.get("note").body for edge in edges] == 3 * [b"old"]
    trusting.wait_until_stored(1)
    client = s3_client(writer.endpoint, SimpleNamespace(
        access_key_id="EDGECLIENT", secret_access_key=CLIENT.secret_access_key))
    client.put_object(Bucket="bucket", Key="note", Body=b"new")
    assert origin.find("note").body == b"new"
    assert [edge.get("note").body for edge in edges] == [b"new", b"old", b"new"]
    assert [entry["Key"] for entry in client.list_objects_v2(Bucket="bucket")["Contents"]] == [
        "note"]
