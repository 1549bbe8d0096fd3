"""The scripted origin is the judge in other tests, so it is itself checked, with boto3 and RGW."""

from types import SimpleNamespace

import pytest
from botocore.exceptions import ClientError

from harness import Connection, Generated, Truncated, noise
from harness.sdk import s3_client

KEYS = ["a", "a b", "a+b", "a/", "a/b", "a/c/d", "b/é", "c&d"]


def outcome(call, **parameters):
    try:
        reply = call(**parameters)
    except ClientError as error:
        return error.response["Error"]["Code"]
    return reply.get("ContentRange"), reply["ETag"], reply["Body"].read()


def pages(s3, operation, **parameters):
    return [([entry["Key"] for entry in page.get("Contents", [])], page.get("CommonPrefixes"))
            for page in s3.get_paginator(operation).paginate(**parameters)]


def tour(s3, bucket):
    """Writes, reads and lists. Returns what it saw."""
    film = {"Bucket": bucket, "Key": "film"}
    for key in KEYS:
        s3.put_object(Bucket=bucket, Key=key, Body=b"0123456789")
    upload = {**film, "UploadId": s3.create_multipart_upload(**film)["UploadId"]}
    etag = s3.upload_part(**upload, PartNumber=1, Body=b"part")["ETag"]
    s3.complete_multipart_upload(**upload,
                                 MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]})
    s3.put_object(Bucket=bucket, Key="part", Body=b"part")
    s3.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": "a b"})
    s3.delete_object(Bucket=bucket, Key="a+b")  # RGW does not encode a + in NextMarker
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "c&d"}]})

    reads = [{"Key": key} for key in [*KEYS, "film", "copy"]]
    reads += [{"Key": "a", "Range": f"bytes={span}"} for span in ("2-4", "5-30", "-3", "20-30")]
    reads += [{"Key": "a", "IfMatch": '"other"'}, {"Key": "film", "IfMatch": etag},
              {"Key": "part", "IfNoneMatch": etag}]
    listings = [{}, {"MaxKeys": 2}, {"Delimiter": "/", "MaxKeys": 1},
                {"Prefix": "a/", "Delimiter": "/"}]
    return [outcome(s3.get_object, Bucket=bucket, **read) for read in reads] + \
        [pages(s3, operation, Bucket=bucket, **listing)
         for operation in ("list_objects", "list_objects_v2") for listing in listings]


def test_it_answers_as_rgw_does(origin, rgw):
    assert tour(s3_client(origin.endpoint, origin), origin.bucket) == tour(rgw.s3, rgw.bucket)


def test_it_refuses_a_wrong_signature(origin):
    wrong = SimpleNamespace(access_key_id=origin.access_key_id, secret_access_key="wrong")
    s3 = s3_client(origin.endpoint, wrong)
    assert outcome(s3.get_object, Bucket=origin.bucket, Key="a") == "SignatureDoesNotMatch"
    assert origin.refusals.pop().key == "a"


def test_it_takes_a_trailing_checksum_over_tls(make_origin, authority):
    origin = make_origin(tls=authority.server_context())
    s3 = s3_client(origin.endpoint, origin, verify=str(authority.file))
    s3.put_object(Bucket=origin.bucket, Key="a", Body=b"7 bytes", ChecksumAlgorithm="CRC32")
    assert "x-amz-checksum-crc32" in origin.seen("a")[0].trailers
    assert origin.find("a").body == b"7 bytes"


def test_short_and_empty_pages_still_list_every_key(origin):
    for key in KEYS:
        origin.put(key, b"")
    origin.page_cap = 5
    origin.sending_empty_pages()
    listed = pages(s3_client(origin.endpoint, origin), "list_objects_v2", Bucket=origin.bucket)
    assert [keys for keys, _ in listed] == [[], KEYS[:5], KEYS[5:]]


def test_faults_happen_at_the_stated_byte(origin):
    origin.public = True
    body = origin.put("a", noise(1000)).body
    with Connection(("127.0.0.1", origin.port), "/bucket/") as client:
        with origin.stalled("a", after=10) as stall:
            response = client.send_get("a").response()
            assert response.read(10) == body[:10]
            stall.wait_until_reached()
        assert response.body == body
        with origin.cut_short("a", after=20), pytest.raises(Truncated) as cut:
            client.get("a")
        assert cut.value.received == body[:20]


def test_it_comes_back_on_the_same_port(origin):
    origin.public = True
    origin.go_down()
    with pytest.raises(ConnectionRefusedError):
        Connection(("127.0.0.1", origin.port))
    origin.come_up()
    with Connection(("127.0.0.1", origin.port), "/bucket/") as client:
        assert client.get("a").error == (404, "NoSuchKey")


def test_slices_of_a_generated_body_agree():
    body = Generated(200_000)
    assert len(body[:]) == 200_000
    assert body[65_000:140_000] == body[:][65_000:140_000]
    assert body[-8:] == body[:][-8:]
