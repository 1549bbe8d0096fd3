"""Two versions stay apart even when the origin gives them the same ETag, size and time."""

import contextlib
import hashlib
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import pytest

from harness import CHUNK, Truncated, noise, wait_until
from harness.origin import Habit, Reply
from harness.sdk import s3_client
from harness.signing import Caller, batch_of

OLD, NEW = noise(2 * CHUNK + 5, 1), noise(2 * CHUNK + 5, 2)
FOREVER = {"metadata.ttl": "forever"}

# The collision that Wang and Yu published in 2004.
COLLIDING = bytes.fromhex(
    "d131dd02c5e6eec4693d9a0698aff95c2fcab58712467eab4004583eb8fb7f89"
    "55ad340609f4b30283e488832571415a085125e8f7cdc99fd91dbdf280373c5b"
    "d8823e3156348f5bae6dacd436c919c6dd53e2b487da03fd02396306d248cda0"
    "e99f33420f577ee8ce54b67080a80d1ec69821bcb6a8839396f9652b6ff72a70")
COLLIDED = bytes(byte ^ 0x80 * (at in (19, 45, 59, 83, 109, 123))
                 for at, byte in enumerate(COLLIDING))


class SameSecond(Habit):
    """The origin's clock stands still."""

    def start(self):
        self.second = int(time.time())

    def perform(self, request, answer):
        reply = answer()
        reply.headers["Date"] = formatdate(self.second, usegmt=True)
        return reply

    def store(self, version):
        version.modified = self.second


@pytest.fixture(params=[SameSecond, "one_last_modified", "no_last_modified"],
                ids=["same second", "one time", "no time"])
def blind(request, origin):
    """An origin whose replies do not tell versions of one size apart."""
    origin.habit("one_etag")
    origin.habit(request.param)
    origin.put("a", OLD)
    return origin


def read_and_store(daemon):
    assert daemon.get("a").body == OLD
    daemon.wait_until_stored(3)


def put(s3, origin):
    s3.put_object(Bucket="bucket", Key="a", Body=NEW)


def copy(s3, origin):
    origin.put("source", NEW)
    s3.copy_object(Bucket="bucket", Key="a", CopySource="bucket/source")


def complete(s3, origin):
    upload = {"Bucket": "bucket", "Key": "a"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    s3.upload_part(**upload, PartNumber=1, Body=NEW)
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1}]})


@pytest.mark.parametrize("write", [put, copy, complete])
def test_an_overwrite_is_seen_at_once_and_after_a_crash(blind, start, write):
    daemon = start(FOREVER)
    read_and_store(daemon)
    write(s3_client(daemon.endpoint, blind), blind)
    daemon.restart(kill=True)
    assert daemon.get("a").body == NEW

    assert Caller(daemon.connect(), blind).put("a", OLD).status == 200
    assert [each.get("a").body for each in daemon.connect_to_each_worker()] == [OLD, OLD]


@pytest.mark.parametrize("method, query, headers", [
    ("PUT", "?renameObject=", {"x-amz-rename-source": "/bucket/b"}),
    ("PATCH", "", {}),
    ("PUT", "", {"Content-Range": "bytes 0-4/*"}),
])
def test_an_overwrite_by_a_vendors_own_means(blind, start, method, query, headers):
    def overwrite(*_):
        blind.put("a", NEW)
        return Reply()

    daemon = start(FOREVER)
    read_and_store(daemon)
    blind.hooked(overwrite, method=method)
    owner = Caller(daemon.connect(), blind)
    assert owner.request(method, f"/bucket/a{query}", headers, b"patch").status == 200
    assert daemon.restart(kill=True).get("a").body == NEW


def test_an_overwrite_of_what_only_the_disk_knows(blind, start):
    daemon = start(FOREVER)
    read_and_store(daemon)
    owner = Caller(daemon.restart().connect(), blind)
    assert owner.delete("a").status == 204
    assert owner.get("a").status == 404
    assert owner.put("a", NEW).status == 200
    assert daemon.restart().get("a").body == NEW


def test_an_overwrite_of_what_recovery_has_yet_to_find(blind, start):
    daemon = start(FOREVER)
    read_and_store(daemon)
    daemon.stop()
    daemon.hooks.set_flag("no_descriptors")
    assert Caller(daemon.start().connect(), blind).put("a", NEW).status == 200
    assert daemon.metric("shard_recovering_files") > 0
    daemon.hooks.clear_flag("no_descriptors")
    assert daemon.restart(kill=True).get("a").body == NEW


def test_writes_during_a_long_recovery_are_not_all_purged(origin, start):
    origin.put("a", OLD)
    daemon = start(FOREVER)
    read_and_store(daemon)
    daemon.stop()
    daemon.hooks.set_flag("no_descriptors")
    owner = Caller(daemon.start().connect(), origin)

    def write_costs_no_purge():
        before = daemon.metric("overwrites_purged_total")
        assert owner.put("b", NEW).status == 200
        return daemon.metric("overwrites_purged_total") == before

    wait_until(write_costs_no_purge, "the time of a write to differ from that of the start")
    assert daemon.metric("shard_recovering_files") > 0


def test_a_write_whose_worker_died_is_given_up_although_others_follow(origin, start):
    daemon = start({"server.workers": 1})
    [worker] = daemon.workers()
    with origin.stalled("a", method="PUT") as write:
        Caller(daemon.connect(), origin).send("PUT", "/bucket/a", body=OLD)
        write.wait_until_reached()
        daemon.kill_worker(worker)
    owner = Caller(daemon.connect(), origin)
    for _ in range(2):
        daemon.hooks.advance_clock(40)
        assert owner.put("a", NEW).status == 200
    assert [daemon.get("a").finish().cache for _ in range(2)] == ["MISS", "HIT"]


def test_an_overwrite_whose_answer_is_lost(origin, start):
    origin.habit("one_etag")
    origin.habit(SameSecond)
    origin.put("a", OLD)
    daemon = start(FOREVER)
    read_and_store(daemon)
    origin.altered(lambda reply: setattr(reply, "status", 500), method="PUT")
    assert Caller(daemon.connect(), origin).put("a", NEW).status == 500
    assert daemon.metric("overwrites_purged_total") == 1
    assert daemon.restart(kill=True).get("a").body == NEW


def test_on_write_keeps_the_new_body(blind, start):
    daemon = start({"cache.on_write": "true"})
    read_and_store(daemon)
    assert Caller(daemon.connect(), blind).put("a", NEW).status == 200
    blind.forget()
    assert daemon.get("a").body == NEW
    assert not blind.seen(method="GET")


def test_purges_by_all_workers_at_once_are_all_saved(origin, start):
    origin.habit("one_etag")
    origin.habit(SameSecond)
    keys = [str(number) for number in range(8)]
    daemon = start(FOREVER)
    for key in keys:
        origin.put(key, b"old")
        assert daemon.get(key).body == b"old"
    daemon.wait_until_stored(len(keys))
    with ThreadPoolExecutor(len(keys)) as pool:
        assert set(pool.map(lambda key, client: Caller(client, origin).put(key, b"new").status,
                            keys, daemon.connect_to_each_worker(4))) == {200}
    assert "cannot write" not in daemon.log
    daemon.restart(kill=True)
    assert {daemon.get(key).body for key in keys} == {b"new"}


def test_a_first_reply_from_before_the_write_is_not_kept(blind, daemon):
    with blind.stalled("a", answered=True, method="GET", times=1) as stall:
        reader = daemon.connect().send_get("a")
        stall.wait_until_reached()
        assert Caller(daemon.connect(), blind).put("a", NEW).status == 200
    assert reader.response().body in (OLD, NEW)
    assert daemon.restart().get("a").body == NEW


@pytest.mark.parametrize("acknowledged", [True, False])
def test_a_download_gets_no_chunk_of_the_next_version(blind, start, acknowledged):
    daemon = start({"origin.fetch_concurrency": 1})
    owner = Caller(daemon.connect(), blind)
    with blind.stalled("a", method="GET", where=lambda request: request.start > 0) as chunks:
        reply = daemon.connect().send_get("a").response()
        chunks.wait_until_reached()
        with blind.stalled("a", answered=True, method="PUT") as answer:
            owner.send("PUT", "/bucket/a", body=NEW)
            answer.wait_until_reached()
            if not acknowledged:
                chunks.remove()
                assert daemon.get("a").body == NEW
        assert owner.connection.response("PUT").status == 200
    with pytest.raises(Truncated) as cut:
        reply.body
    assert OLD.startswith(cut.value.received)


def test_a_download_outlasts_a_write_that_is_refused(origin, start):
    origin.put("a", OLD)
    daemon = start({"origin.fetch_concurrency": 1})
    owner = Caller(daemon.connect(), origin)
    with origin.stalled("a", method="GET", where=lambda request: request.start > 0) as chunks:
        reply = daemon.connect().send_get("a").response()
        chunks.wait_until_reached()
        with origin.stalled("a", method="PUT") as write:
            owner.send("PUT", "/bucket/a", {"If-None-Match": "*"}, NEW)
            write.wait_until_reached()
            chunks.remove()
            assert daemon.get("a").body == OLD
    assert owner.connection.response("PUT").status == 412
    assert reply.body == OLD


def send_a_copy_that_will_be_refused(origin, connection):
    Caller(connection, origin).send("PUT", "/bucket/a", {"x-amz-copy-source": "bucket/missing"})


@contextlib.contextmanager
def download_held_by_a_copy(origin, daemon):
    """Yields the download's response, and the writer's connection to another worker."""
    origin.put("a", OLD, modified=1700000000)
    reader, writer = daemon.connect_to_each_worker()
    with origin.stalled("a", method="GET", where=lambda request: request.start > 0) as chunks:
        reply = reader.send_get("a").response()
        chunks.wait_until_reached()
        with origin.stalled("a", method="PUT") as write:
            send_a_copy_that_will_be_refused(origin, writer)
            write.wait_until_reached()
            chunks.remove()
            wait_until(lambda: daemon.metric("upstream_running") == 1, "the fill to hang up")
            yield reply, writer


def let_origin_timeout_pass(origin, daemon):
    failures = daemon.metric("upstream_failures_total")
    with origin.stalled("clock"):
        client = daemon.connect().send_get("clock")
        daemon.wait_for_metric("upstream_failures_total", failures + 1)
    client.response().finish()


def test_a_download_outlasts_a_refused_copy_that_is_slower_than_origin_timeout(origin, start):
    daemon = start({"origin.fetch_concurrency": 1, "origin.timeout": "1s"})
    with download_held_by_a_copy(origin, daemon) as (reply, writer):
        let_origin_timeout_pass(origin, daemon)
    assert writer.response("PUT").status == 404
    assert reply.body == OLD


def test_a_download_outlasts_a_write_whose_worker_died(origin, start):
    daemon = start({"origin.fetch_concurrency": 1, "origin.timeout": "1s"})
    hooks = daemon.hooks  # a skip in mid-download would leave the daemon draining
    with download_held_by_a_copy(origin, daemon) as (reply, writer):
        daemon.kill_worker(writer.worker)
        let_origin_timeout_pass(origin, daemon)
        hooks.advance_clock(61)
        assert reply.body == OLD


def test_a_download_does_not_wait_for_ever_for_a_series_of_writes(origin, start):
    daemon = start({"origin.fetch_concurrency": 1})
    hooks = daemon.hooks
    with download_held_by_a_copy(origin, daemon) as (reply, _):
        hooks.advance_clock(40)
        send_a_copy_that_will_be_refused(origin, daemon.connect())
        origin.wait_for_requests(2, method="PUT")
        hooks.advance_clock(40)
        with pytest.raises(Truncated):
            reply.body
        daemon.wait_for_log("writes of bucket/a have been under way for too long")
        assert daemon.metric("limits_reached_total", limit="write_wait") > 0


def test_the_same_bytes_written_again_later_cost_no_purge(origin, daemon):
    origin.put("a", OLD, modified=1700000000)
    read_and_store(daemon)
    assert Caller(daemon.connect(), origin).put("a", OLD).status == 200
    assert daemon.metric("overwrites_purged_total") == 0


def test_writes_of_other_keys_cost_no_body(origin, start):
    origin.habit(SameSecond)
    keys = [f"kept/{number}" for number in range(100)]
    daemon = start(FOREVER)
    owner = Caller(daemon.connect(), origin)
    for key in keys:
        assert owner.put(key, key.encode()).status == 200
        assert owner.get(key).body == key.encode()
    daemon.wait_until_stored(len(keys))
    # A batch bumps generations as PUTs would, in a fraction of the time.
    for batch in range(20):
        body = batch_of(*(f"{batch}-{number}" for number in range(1000)))
        assert owner.request("POST", "/bucket?delete=", body=body).status == 200

    for restart in (lambda: None, lambda: daemon.restart(kill=True)):
        restart()
        origin.forget()
        assert [daemon.get(key).body.decode() for key in keys] == keys
        assert origin.seen(method="HEAD") and not origin.seen(operation="GetObject")


@pytest.mark.parametrize("how", ["put", "form"])
def test_two_bodies_of_one_md5_on_rgw(rgw, start, how):
    assert hashlib.md5(COLLIDING).digest() == hashlib.md5(COLLIDED).digest()
    daemon = start(FOREVER, rgw)

    def write(body):
        if how == "put":
            return Caller(daemon.connect(), rgw).put("a", body)
        form = s3_client(daemon.endpoint, rgw).generate_presigned_post(rgw.bucket, "a")
        parts = [f'name="{name}"\r\n\r\n{value}'.encode() for name, value in form["fields"].items()]
        parts.append(b'name="file"; filename="a"\r\n\r\n' + body)
        data = b"".join(b"--B\r\nContent-Disposition: form-data; %s\r\n" % part for part in parts)
        return daemon.request("POST", f"/{rgw.bucket}",
                              {"Content-Type": "multipart/form-data; boundary=B"},
                              data + b"--B--\r\n")

    for body in [COLLIDING, COLLIDED] * 3:
        assert write(body).status < 300
        assert daemon.get("a").body == body
    assert write(COLLIDING).status < 300
    assert daemon.restart(kill=True).get("a").body == COLLIDING
