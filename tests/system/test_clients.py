"""Real clients, reading from a real S3 server through the daemon."""

import io
import subprocess

import pytest
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

from harness import MIB, noise
from harness.sdk import s3_client
from harness.wait import PATIENCE

FILM = noise(9 * MIB + 123)


@pytest.fixture
def daemon(start, rgw):
    return start({"cache.chunk_size": "1M"}, rgw)


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, stdin=subprocess.DEVNULL,
                          timeout=PATIENCE).stdout


def test_curl_sees_a_miss_then_a_hit_and_can_resume(rgw, daemon, tmp_path):
    rgw.put("film", FILM)
    file = tmp_path / "film"
    curl = ["curl", "-q", "-fsS", "-o", file, "-w", "%{http_code} %header{x-cache}",
            f"{daemon.endpoint}/{rgw.bucket}/film"]
    assert run(*curl) == b"200 MISS"
    assert file.read_bytes() == FILM
    daemon.wait_until_stored(10)
    file.write_bytes(FILM[:MIB + 5])
    assert run(*curl, "--continue-at", "-") == b"206 HIT"
    assert file.read_bytes() == FILM


def test_boto3_downloads_a_multipart_object_in_parallel_ranges(rgw, daemon):
    rgw.s3.upload_fileobj(io.BytesIO(FILM), rgw.bucket, "film",
                          Config=TransferConfig(5 * MIB, multipart_chunksize=5 * MIB))
    file = io.BytesIO()
    s3_client(daemon.endpoint, rgw).download_fileobj(
        rgw.bucket, "film", file, Config=TransferConfig(MIB, multipart_chunksize=MIB + 1000))
    assert file.getvalue() == FILM


def test_boto3_sees_what_it_sees_at_the_origin(rgw, daemon):
    def outcome(call, parameters):
        try:
            reply = call(Bucket=rgw.bucket, **parameters)
        except ClientError as error:
            return error.response["Error"]["Code"]
        reply["Status"] = reply.pop("ResponseMetadata")["HTTPStatusCode"]
        return {**reply, "Body": "Body" in reply and reply["Body"].read()}

    keys = ["a+b", "a b", "pic(1).jpg", "100%", "שלום", "a/b", "a///b"]
    for key in keys:
        etag = rgw.put(key, key.encode(), ContentType="text/plain", CacheControl="max-age=5",
                       Metadata={"colour": "blue"})["ETag"]
    rgw.put("empty", b"")
    reads = [{"Key": key} for key in [*keys, "empty", "missing"]]
    reads += [{"Key": "a///b", **extra} for extra in (
        {"Range": "bytes=1-2"}, {"Range": "bytes=-2"}, {"Range": "bytes=20-30"}, {"IfMatch": etag},
        {"IfMatch": '"other"'}, {"IfNoneMatch": etag})]
    cached = s3_client(daemon.endpoint, rgw)
    for read in 2 * reads:
        assert outcome(cached.get_object, read) == outcome(rgw.s3.get_object, read), read
        assert outcome(cached.head_object, read) == outcome(rgw.s3.head_object, read), read


def test_boto3_reads_an_older_version(rgw, daemon):
    rgw.s3.put_bucket_versioning(Bucket=rgw.bucket, VersioningConfiguration={"Status": "Enabled"})
    versions = {rgw.put("note", body)["VersionId"]: body for body in (b"older", b"newer")}
    cached = s3_client(daemon.endpoint, rgw)
    for version, body in versions.items():
        reply = cached.get_object(Bucket=rgw.bucket, Key="note", VersionId=version)
        assert (reply["VersionId"], reply["Body"].read()) == (version, body)


def test_ffmpeg_seeks_in_an_mp4_and_decodes_the_same_frames(rgw, start, tmp_path):
    def frames(source):
        return run("ffmpeg", "-v", "error", "-xerror", "-ss", "15", "-i", source, "-frames:v", "20",
                   "-f", "framemd5", "-")

    file = tmp_path / "film.mp4"
    run("ffmpeg", "-v", "error", "-f", "lavfi", "-i", "testsrc2=duration=20:size=320x240:rate=25",
        "-c:v", "mpeg4", "-q:v", "2", file)
    rgw.put("film.mp4", file.read_bytes())
    daemon = start(origin=rgw)
    expected = frames(file)
    assert expected.count(b"\n0,") == 20
    for _ in ("cold", "warm"):
        assert frames(f"{daemon.endpoint}/{rgw.bucket}/film.mp4") == expected
    assert daemon.metric("requests_total", status=206) >= 4
    assert daemon.metric("cache_lookups_total", result="hit") > 0
