"""A browser's upload by POST, in a form that a [client] signed. RGW judges what we sign."""

import base64
import contextlib
import hmac

import boto3
import pytest
import urllib3
from botocore.config import Config

from harness import noise
from harness.origin import Reply
from harness.providers import Providers
from harness.signing import Keys, client_section

WRITER = Keys("WRITER", "secret-of-the-writer")


def form(daemon, bucket, key, fields=None, conditions=None, keys=WRITER, version="s3v4",
         seconds=60):
    s3 = boto3.client("s3", endpoint_url=daemon.endpoint, region_name="us-east-1",
                      config=Config(signature_version=version),
                      aws_access_key_id=keys.access_key_id,
                      aws_secret_access_key=keys.secret_access_key)
    return s3.generate_presigned_post(bucket, key, fields, conditions, seconds)["fields"]


def post(daemon, bucket, fields, content=b"new", name="name.txt", after=()):
    parts = [*(fields.items() if isinstance(fields, dict) else fields), ("file", (name, content))]
    body, kind = urllib3.encode_multipart_formdata([*parts, *after])
    return daemon.request("POST", f"/{bucket}", {"Content-Type": kind}, body)


@pytest.mark.parametrize("version", ["s3v4", "s3"])
def test_a_clients_form_uploads_within_its_policy(rgw, start, version):
    daemon = start({"server.anonymous": "read"}, rgw,
                   file=client_section("writer", WRITER, write=f"{rgw.bucket}/team/"))
    for key in ("team/a;é", "other"):
        rgw.put(key, b"old")
        assert daemon.get(key).body == b"old"
    daemon.wait_until_stored(2)
    given = {"Content-Type": "text/csv", "x-amz-meta-note": "n", "success_action_status": "201"}
    conditions = [*({name: value} for name, value in given.items()),
                  ["content-length-range", 1, 1_000_000]]
    fields = form(daemon, rgw.bucket, "team/${filename}", given, conditions, version=version)

    assert post(daemon, rgw.bucket, fields, noise(900_000), "C:\\dir\\a;é").status == 201
    reply = daemon.get("team/a;é")
    assert reply.body == noise(900_000)
    assert (reply.headers["Content-Type"], reply.headers["x-amz-meta-note"]) == ("text/csv", "n")
    assert daemon.get("other").cache == "HIT"

    assert post(daemon, rgw.bucket, fields, noise(1_000_001), "large").status == 400
    assert daemon.get("team/large").status == 404
    post(daemon, rgw.bucket, fields, after=[("key", "other")])
    assert daemon.get("other", {"Cache-Control": "no-cache"}).body == b"old"


def test_a_form_may_be_written_as_in_s3s_manual_and_have_a_frameworks_fields(rgw, start):
    daemon = start(origin=rgw, file=client_section("writer", WRITER, write=f"{rgw.bucket}/"))
    policy = base64.b64encode(rb"""{"expiration": "2099-01-01T00:00:00.000Z", "conditions": [
        {"bucket": "%s"}, ["eq", "$key", "\$1,]\"\\$"],
        ["starts-with", "$utf8", ""], ["starts-with", "$Filename", ""],
    ], }""" % rgw.bucket.encode())
    signature = base64.b64encode(hmac.digest(WRITER.secret_access_key.encode(), policy, "sha1"))
    fields = {"key": '$1,]"\\$', "utf8": "✓", "Filename": "a", "policy": policy,
              "AWSAccessKeyId": WRITER.access_key_id, "signature": signature}
    assert post(daemon, rgw.bucket, fields).status == 204
    assert daemon.get(fields["key"]).body == b"new"


def test_a_clients_form_does_no_more_than_its_put_could(origin, start):
    daemon = start(file=client_section("writer", WRITER, read="bucket/", write="bucket/team/"))

    def allowing(name, value):
        return form(daemon, "bucket", "team/a", {name: value}, [{name: value}])

    good = form(daemon, "bucket", "team/a")
    for fields, words in [
        (form(daemon, "bucket", "other/a"), "granted"),
        (form(daemon, "bucket", "team/../other/a"), "granted"),
        (form(daemon, "second", "team/a"), "another bucket"),
        (form(daemon, "bucket", "team/a", seconds=-5), "expired"),
        (form(daemon, "bucket", "team/a", keys=Keys("WRITER", "a guess")), "must be signed"),
        ({**good, "key": "team/b"}, "(key)"),
        ({**good, "Content-Type": "text/html"}, "(Content-Type)"),
        ([*good.items(), ("Key", "other/a")], "(Key)"),
        (allowing("acl", "public-read"), "(acl)"),
        (allowing("x-amz-object-lock-mode", "COMPLIANCE"), "(x-amz-object-lock-mode)"),
        (allowing("x-amz-copy-source", "bucket/a"), "(x-amz-copy-source)"),
        (allowing("x-goog-acl", "public-read"), "(x-goog-acl)"),
        (allowing("x-amz-meta-a", "b\r\nx-amz-acl: public-read"), "(x-amz-meta-a)"),
    ]:
        reply = post(daemon, "bucket", fields)
        assert reply.status in (400, 403) and words.encode() in reply.body, words
    assert not origin.requests
    assert daemon.metric("requests_refused_total", cause="body") == 13


def test_a_form_in_version_2_can_be_refused(origin, start):
    daemon = start({"server.signature_v2": "false"})
    reply = post(daemon, "bucket", form(daemon, "bucket", "a", keys=origin, version="s3"))
    assert reply.status == 400 and b"server.signature_v2" in reply.body


def test_a_form_may_be_signed_with_either_key_of_a_role_that_rotates(origin, start, tmp_path):
    origin.public = True
    origin.hooked(lambda *_: Reply(204), method="POST")
    with contextlib.closing(Providers(origin)) as providers:
        no_key = {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None}
        daemon = start(environment=no_key | providers.environment("INSTANCE", tmp_path))
        # The service gives the next key when it is next asked.
        for name, status in [("INSTANCE0", 204), ("INSTANCE1", 204), ("INSTANCE0", 204),
                             ("STRANGER", 403)]:
            fields = form(daemon, "bucket", "a", keys=Keys(name, f"secret/of+{name}"))
            assert post(daemon, "bucket", fields, noise(40_000)).status == status, name
