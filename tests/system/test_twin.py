"""Random S3 calls, through the daemon and straight to a twin bucket, have the same answers."""

import random

import pytest
from botocore.exceptions import ClientError

from harness import CHUNK, noise
from harness.sdk import s3_client

KEYS = ["a", "a/b", "a/c d+e", "é/f"]
SIZES = [0, 10, 100, CHUNK + 1, 5 * CHUNK]
STEPS = 250

# These differ between any two replies, or any two buckets.
VOLATILE = {"date", "connection", "x-amz-request-id", "x-cache", "transfer-encoding", "RequestId",
            "HostId", "RetryAttempts", "Location"}
TIMES = {"LastModified", "last-modified", "Initiated"}
IDS = {"VersionId", "DeleteMarkerVersionId", "CopySourceVersionId", "UploadId", "x-amz-version-id",
       "x-amz-copy-source-version-id", "NextVersionIdMarker"}


class Side:
    """One of the two buckets. Its own name, times and ids are taken out of its answers."""

    def __init__(self, s3, bucket):
        self.s3, self.bucket = s3, bucket
        self.ids = []

    def call(self, name, **parameters):
        try:
            answer = getattr(self.s3, name)(Bucket=self.bucket, **parameters)
        except ClientError as error:
            answer = {**error.response, "Error": error.response["Error"]["Code"]}
        answer.get("Deleted", []).sort(key=lambda entry: entry["Key"])  # RGW deletes in parallel
        if "Body" in answer:
            answer["Body"] = answer["Body"].read()
        else:
            trim_framing(name, answer["ResponseMetadata"])
        return self.neutral(answer)

    def neutral(self, value, name=None):
        if isinstance(value, dict):
            return {key: self.neutral(value[key], key) for key in sorted(value)
                    if key not in VOLATILE}
        if isinstance(value, list):
            return [self.neutral(each) for each in value]
        if name in IDS:
            if value not in self.ids:
                self.ids.append(value)
            return self.ids.index(value)
        return "a time" if name in TIMES else "the bucket" if value == self.bucket else value


def trim_framing(name, metadata):
    """The same document may be laid out differently. Only an object's length must agree."""
    headers = metadata["HTTPHeaders"]
    if name != "head_object" or metadata["HTTPStatusCode"] >= 300:
        headers.pop("content-length", None)
    if metadata["HTTPStatusCode"] >= 300:
        for header in set(headers) - {"x-amz-delete-marker", "x-amz-version-id"}:
            del headers[header]


class Step:
    """Makes the same choices for both sides, since it is given the same seed."""

    def __init__(self, side, seed, versions):
        self.side, self.call, self.versions = side, side.call, versions
        self.random = random.Random(seed)
        self.key = self.random.choice(KEYS)

    def body(self):
        return noise(self.random.choice(SIZES), self.random.randrange(3))

    def some_of(self, **options):
        return {name: value for name, value in options.items() if self.random.random() < 0.3}

    def some_version(self):
        if not self.versions or self.random.random() < 0.6:
            return {"Key": self.key}
        key, number = self.random.choice(self.versions[-6:])
        return {"Key": key, "VersionId": self.side.ids[number]}

    def noting_version(self, answer):
        if "VersionId" in answer:
            self.versions.append((self.key, answer["VersionId"]))
        return answer

    def put(self):
        options = self.some_of(ContentType="text/plain", CacheControl="max-age=5", Tagging="a=b",
                               Metadata={"n": str(self.random.randrange(9))})
        return self.noting_version(
            self.call("put_object", Key=self.key, Body=self.body(), **options))

    def get(self):
        options = self.some_of(Range=self.random.choice(["bytes=5-70000", "bytes=-8", "bytes=50-"]),
                               ResponseContentType="text/html")
        return self.call("get_object", **self.some_version(), **options)

    def head(self):
        return self.call("head_object", **self.some_version())

    def get_part(self):
        return self.call("get_object", Key=self.key, PartNumber=self.random.randint(1, 2))

    def copy(self):
        source = {"Bucket": self.side.bucket, "Key": self.random.choice(KEYS)}
        return self.noting_version(self.call("copy_object", Key=self.key, CopySource=source,
                                             MetadataDirective="REPLACE", Metadata={"n": "copy"}))

    def multipart(self):
        started = self.call("create_multipart_upload", Key=self.key)
        if "UploadId" not in started:
            return started
        upload = {"Key": self.key, "UploadId": self.side.ids[started["UploadId"]]}
        part = self.call("upload_part", **upload, PartNumber=1, Body=self.body() + b"!")
        if self.random.random() < 0.3:
            return part, self.call("abort_multipart_upload", **upload)
        parts = {"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]}
        return part, self.call("complete_multipart_upload", **upload, MultipartUpload=parts)

    def delete(self):
        return self.noting_version(self.call("delete_object", Key=self.key))

    def delete_version(self):
        return self.call("delete_object", **self.some_version())

    def delete_batch(self):
        keys = self.random.sample(KEYS, 2)
        return self.call("delete_objects", Delete={"Objects": [{"Key": key} for key in keys]})

    def tag(self):
        tags = [{"Key": f"k{n}", "Value": "v"} for n in range(self.random.randrange(3))]
        return (self.call("put_object_tagging", Key=self.key, Tagging={"TagSet": tags}),
                self.call("get_object_tagging", Key=self.key),
                self.call("get_object", Key=self.key))

    def list(self):
        options = self.some_of(Prefix="a/", Delimiter="/")
        return self.call(self.random.choice(["list_objects", "list_objects_v2"]), **options)

    def list_versions(self):
        return self.call("list_object_versions")

    def take(self):
        weights = {self.put: 4, self.get: 10, self.head: 4, self.get_part: 1, self.copy: 1,
                   self.multipart: 1, self.delete: 1, self.delete_version: 1, self.delete_batch: 1,
                   self.tag: 1, self.list: 4, self.list_versions: 1}
        (action,) = self.random.choices(list(weights), weights.values())
        return action.__name__, action()


def look_at_everything(side):
    return [side.call("head_bucket")["ResponseMetadata"]["HTTPStatusCode"],
            side.call("list_objects_v2"), *(side.call("get_object", Key=key) for key in KEYS)]


def delete_the_bucket(side):
    answers = [side.call("put_object", Key="a"), side.call("delete_bucket")]
    listing = side.s3.list_object_versions(Bucket=side.bucket)
    for entry in [*listing.get("Versions", []), *listing.get("DeleteMarkers", [])]:
        side.call("delete_object", Key=entry["Key"], VersionId=entry["VersionId"])
    return [*answers, look_at_everything(side), side.call("delete_bucket"),
            look_at_everything(side), side.call("create_bucket"), look_at_everything(side)]


@pytest.mark.parametrize("seed, versioned, on_write", [(1, False, "true"), (2, True, "false")])
def test_the_daemon_cannot_be_told_from_the_origin(rgw, start, seed, versioned, on_write):
    daemon = start({"cache.on_write": on_write, "metadata.negative_ttl": "1m"}, rgw)
    sides = [Side(s3_client(daemon.endpoint, rgw), rgw.bucket), Side(rgw.s3, rgw.create_bucket())]
    versions = [[], []]
    for side in sides if versioned else []:
        side.call("put_bucket_versioning", VersioningConfiguration={"Status": "Enabled"})
    for number in range(STEPS):
        through, direct = (Step(side, f"{seed}/{number}", known).take()
                           for side, known in zip(sides, versions))
        assert through == direct, f"step {number}:\n{through}\n{direct}"
    assert delete_the_bucket(sides[0]) == delete_the_bucket(sides[1])
    assert daemon.metric("replies_total", cache="hit") > STEPS // 10
