"""Signature Version 2, as boto3 makes it."""

import subprocess
from urllib.parse import urlsplit

import boto3
import pytest
from botocore.config import Config

from harness.signing import Keys, client_section

WRITER = Keys("WRITER", "secret-of-the-writer")


@pytest.fixture
def daemon(start):
    return start({"server.anonymous": "none"},
                 file=client_section("writer", WRITER, read="bucket/team/", write="bucket/team/"))


def client(daemon, keys, token=None):
    config = Config(signature_version="s3", s3={"addressing_style": "path"},
                    retries={"total_max_attempts": 1})
    return boto3.client("s3", endpoint_url=daemon.endpoint, region_name="us-east-1", config=config,
                        aws_access_key_id=keys.access_key_id, aws_session_token=token,
                        aws_secret_access_key=keys.secret_access_key)


def link(s3, operation, key, seconds=60, **arguments):
    url = urlsplit(s3.generate_presigned_url(
        operation, {"Bucket": "bucket", "Key": key, **arguments}, seconds))
    assert "AWSAccessKeyId=" in url.query
    return f"{url.path}?{url.query}"


def test_a_client_works_within_its_grants(origin, daemon):
    s3, call = client(daemon, WRITER), {"Bucket": "bucket", "Key": "team/a b+é"}
    s3.put_object(**call, Body=b"content", ContentType="text/plain", Metadata={"B": "2", "a": "1"})
    reply = s3.get_object(**call, ResponseContentType="text/html; a=b")
    assert (reply["Body"].read(), reply["ContentType"]) == (b"content", "text/html; a=b")
    assert origin.seen(method="PUT")[0].headers["x-amz-meta-b"] == "2"
    upload = {**call, "UploadId": s3.create_multipart_upload(**call)["UploadId"]}
    etag = s3.upload_part(**upload, PartNumber=1, Body=b"part")["ETag"]
    s3.complete_multipart_upload(**upload,
                                 MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]})
    assert s3.get_object(**call)["Body"].read() == b"part"
    assert len(s3.list_objects(Bucket="bucket", Prefix="team/")["Contents"]) == 1
    assert s3.list_objects_v2(Bucket="bucket", Prefix="team/")["KeyCount"] == 1
    with pytest.raises(s3.exceptions.ClientError, match="AccessDenied"):
        s3.get_object(Bucket="bucket", Key="other")
    forger = client(daemon, Keys(WRITER.access_key_id, "a guess"))
    with pytest.raises(forger.exceptions.ClientError, match="SignatureDoesNotMatch"):
        forger.get_object(**call)


def test_presigned_urls_upload_and_hit(origin, daemon):
    s3 = client(daemon, origin, token="a session")
    target = link(s3, "put_object", "a", ContentType="text/csv", Metadata={"note": "n"})
    assert daemon.request("PUT", target, {"Content-Type": "text/html"}, b"new").status == 403
    assert daemon.request("PUT", target, {"Content-Type": "text/csv"}, b"new").status == 200
    assert origin.seen(method="PUT")[0].query == {"x-amz-meta-note": "n"}
    assert daemon.request("GET", link(s3, "get_object", "a")).body == b"new"
    daemon.wait_until_stored(1)
    assert daemon.request("GET", link(s3, "get_object", "a")).cache == "HIT"
    assert daemon.request("GET", link(s3, "get_object", "a", -5)).error == (403, "AccessDenied")


def test_a_presigned_listing_hits(origin, daemon):
    url = urlsplit(client(daemon, origin).generate_presigned_url("list_objects",
                                                                 {"Bucket": "bucket"}))
    replies = [daemon.request("GET", f"{url.path}?{url.query}") for _ in range(2)]
    assert [(reply.status, reply.cache) for reply in replies] == [(200, "MISS"), (200, "HIT")]


@pytest.mark.parametrize("addition", [
    "acl", "retention", "legal-hold", "attributes", "versionId=1", "x-amz-acl=public-read",
    "annotation", "generation=1", "x-goog-acl=public-read", "x-amz-copy-source=bucket/b",
])
def test_the_holder_of_a_url_can_add_nothing_to_it(origin, daemon, addition):
    s3 = client(daemon, origin)
    for method, operation in [("GET", "get_object"), ("PUT", "put_object")]:
        target = f"{link(s3, operation, 'a')}&{addition}"
        assert daemon.request(method, target, body=b"").status == 403
    assert not origin.requests


def test_a_bucket_in_the_host_name_is_signed(origin, start):
    origin.create_bucket("second")
    origin.put("a", b"content")
    daemon = start({"server.domain": "cache.test", "origin.buckets": "bucket, second"})
    target = link(client(daemon, origin), "get_object", "a").removeprefix("/bucket")
    assert daemon.request("GET", target, {"Host": "bucket.cache.test"}).body == b"content"
    assert daemon.request("GET", target, {"Host": "second.cache.test"}).error == \
        (403, "SignatureDoesNotMatch")


def test_s3cmd_copies_and_lists(origin, daemon, tmp_path):
    def s3cmd(*arguments):
        host = urlsplit(daemon.endpoint).netloc
        return subprocess.run(
            ["s3cmd", "--config=/dev/null", "--signature-v2", "--no-ssl", f"--host={host}",
             f"--host-bucket={host}", f"--access_key={WRITER.access_key_id}",
             f"--secret_key={WRITER.secret_access_key}", *arguments],
            check=True, capture_output=True, cwd=tmp_path).stdout

    (tmp_path / "file").write_bytes(b"content")
    s3cmd("put", "file", "s3://bucket/team/a b")
    assert s3cmd("get", "--no-progress", "s3://bucket/team/a b", "-") == b"content"
    assert b"team/a b" in s3cmd("ls", "s3://bucket/team/")
