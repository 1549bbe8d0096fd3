"""Reaching a bucket: its host name, its region, the origin's clock and its addresses."""

import socket
import subprocess

import pytest
import urllib3

from harness import CHUNK, noise
from harness.origin import server
from harness.origin.messages import Reply, document
from harness.sdk import s3_client

NOTE = noise(1000)


def refusals(origin):
    """How many requests the origin refused since the last call."""
    count = len(origin.refusals)
    origin.refusals.clear()
    return count


@pytest.mark.parametrize("addressing, host, target", [
    ("auto", "localhost", "/bucket/a%20note"),
    ("path", "localhost", "/bucket/a%20note"),
    ("virtual", "bucket.localhost", "/a%20note"),
])
def test_the_bucket_goes_in_the_path_or_in_the_host(origin, start, addressing, host, target):
    def take_bucket_from_host(request, answer):
        request.bucket, request.key = "bucket", request.path[1:]
        return answer()

    origin.hooked(take_bucket_from_host,
                  where=lambda request: request.headers["Host"].startswith("bucket."))
    origin.put("a note", NOTE)
    daemon = start({"origin.endpoint": f"http://localhost:{origin.port}",
                    "origin.addressing": addressing})
    assert daemon.get("a note").body == NOTE
    [request] = origin.requests
    assert (request.headers["Host"], request.target) == (f"{host}:{origin.port}", target)


def test_a_preflight_and_a_form_go_to_the_buckets_own_host(origin, start):
    origin.public = True
    origin.hooked(lambda *_: Reply(204))
    daemon = start({"origin.endpoint": f"http://localhost:{origin.port}",
                    "origin.addressing": "virtual"})
    fields = s3_client(daemon.endpoint, origin).generate_presigned_post("bucket", "a")["fields"]
    body, kind = urllib3.encode_multipart_formdata({**fields, "file": ("a", NOTE)})
    assert daemon.request("OPTIONS", "/bucket/a%20note").status == 204
    assert daemon.request("POST", "/bucket", {"Content-Type": kind}, body).status == 204
    host = f"bucket.localhost:{origin.port}"
    assert [(each.headers["Host"], each.target, each.headers["Authorization"])
            for each in origin.requests] == [(host, "/a%20note", None), (host, "/", None)]


# Regions

@pytest.mark.parametrize("method", ["get", "head"])
@pytest.mark.parametrize("status", [301, 307, 400])
def test_a_buckets_region_is_learnt_once_for_all_workers(origin, make_origin, start, status,
                                                         method):
    elsewhere = make_origin()

    def move(request, answer):
        origin.region = "eu-north-1"
        return document("Error", [("Code", "Moved")], status, {
            "x-amz-bucket-region": origin.region, "Location": elsewhere.endpoint})

    origin.hooked(move, times=1)
    daemon = start({"origin.retries": 0})
    for number, client in enumerate(daemon.connect_to_each_worker()):
        origin.put(str(number), NOTE)
        assert getattr(client, method)(str(number)).status == 200
    assert len(origin.requests) == 3
    assert not elsewhere.requests


def test_a_bare_400_to_head_makes_it_ask_head_bucket_for_the_region(origin, start):
    origin.habit("other_region")
    daemon = start({"origin.retries": 0})
    for number, client in enumerate(daemon.connect_to_each_worker()):
        origin.put(str(number), NOTE)
        assert client.head(str(number)).status == 200
    assert len(origin.seen("0")) == 2 and len(origin.seen("1")) == 1


def test_a_400_to_head_with_another_cause_costs_one_head_bucket(origin, daemon):
    origin.failing(status=400, code="InvalidRequest", where=lambda request: request.key)
    assert [daemon.head(str(number)).status for number in range(3)] == [400] * 3
    assert len(origin.requests) == 4


def test_one_buckets_region_says_nothing_of_anothers(origin, start):
    origin.create_bucket("other")
    daemon = start({"origin.buckets": "bucket other"})
    origin.region = "eu-north-1"
    assert daemon.get("note").status == 404
    assert refusals(origin) == 1
    origin.region = "us-east-1"
    assert daemon.request("GET", "/other/note").status == 404
    assert refusals(origin) == 0


def test_a_redirect_that_signing_cannot_cure_is_an_error_that_names_the_region(origin, daemon):
    origin.public = True
    origin.region = "eu-north-1"
    daemon.get("first")
    assert refusals(origin) == 1
    origin.failing(status=301, code="PermanentRedirect",
                   headers={"x-amz-bucket-region": "eu-north-1"})
    response = daemon.get("note")
    assert response.error == (502, "BadGateway")
    assert b"a redirect to region eu-north-1" in response.body


def test_an_origin_that_keeps_changing_its_mind_is_asked_twice(origin, start):
    origin.public = True
    origin.hooked(lambda *_: document("Error", [], 307, {
        "x-amz-bucket-region": f"region-{len(origin.requests)}"}))
    assert start({"origin.credentials": "none"}).get("note").status == 502
    assert len(origin.requests) == 2


# The clock

@pytest.mark.parametrize("method, offset", [("get", 3600), ("head", -2 * 86400)])
def test_the_origins_clock_is_learnt_once_for_all_workers(origin, start, method, offset):
    daemon = start({"origin.retries": 0})
    clients = daemon.connect_to_each_worker()
    for origin.clock_offset in (offset, 0):
        for number, client in enumerate(clients):
            key = f"{origin.clock_offset}-{number}"
            origin.put(key, NOTE)
            assert getattr(client, method)(key).status == 200
        assert refusals(origin) == 1
    assert "signing by the origin's time" in daemon.log


# Names and addresses

def test_a_name_that_does_not_resolve_is_502_after_the_retries(start):
    # No DNS query can hold a label this long, so the resolver gives up without sending one.
    daemon = start({"origin.endpoint": f"http://{'x' * 70}.invalid"})
    response = daemon.get("note")
    assert response.error == (502, "BadGateway")
    assert b"resolve host" in response.body
    assert daemon.metric("upstream_retries_total") == 2


def test_a_server_that_does_not_speak_tls_is_502(start):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        daemon = start({"origin.endpoint": "https://%s:%d" % listener.getsockname(),
                        "origin.retries": 1})
        client = daemon.connect().send_get("note")
        for _ in range(2):
            with listener.accept()[0] as peer:
                peer.recv(4096)
                peer.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        response = client.response()
    assert response.error == (502, "BadGateway")
    assert b"SSL" in response.body


@pytest.fixture
def several_addresses(origin, make_origin, make_daemon, monkeypatch, tmp_path):
    """Three origins under one name, and a daemon that alone knows that name."""
    if subprocess.run(["unshare", "-rm", "true"]).returncode:
        pytest.skip("this user cannot make a mount namespace")
    origins = [origin]
    for number in (2, 3):
        monkeypatch.setattr(server, "bind_for_good",
                            lambda: socket.create_server((f"127.0.0.{number}", origin.port)))
        origins.append(make_origin())
    (tmp_path / "hosts").write_text("".join(f"127.0.0.{n} origin.test\n" for n in (1, 2, 3)))
    (tmp_path / "nsswitch.conf").write_text("hosts: files\n")
    (tmp_path / "host.conf").write_text("multi on\n")
    daemon = make_daemon({"origin.endpoint": f"http://origin.test:{origin.port}",
                          "origin.retries": 0})
    script = (f"for file in hosts nsswitch.conf; do mount --bind {tmp_path}/$file /etc/$file "
              '|| exit; done; exec "$@"')
    command = ["unshare", "-rm", "sh", "-c", script, "sh", *daemon.command()]
    daemon.command = lambda: command
    daemon.environment["RESOLV_HOST_CONF"] = tmp_path / "host.conf"
    return daemon.start(), origins


def test_a_burst_of_connections_is_spread_over_the_origins_addresses(several_addresses):
    daemon, origins = several_addresses
    stalls = [origin.stalled() for origin in origins]
    for number in range(90):
        daemon.connect().send_get(str(number))
    for stall in stalls:
        stall.wait_until_reached(3)
    for stall in stalls:
        stall.remove()


def test_an_address_that_is_down_is_passed_over(several_addresses):
    daemon, origins = several_addresses
    body = origins[2].put("film", noise(8 * CHUNK)).body
    origins[0].go_down()
    origins[1].go_down()
    assert daemon.get("film").body == body
