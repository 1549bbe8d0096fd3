"""What each S3 call does, when nothing interferes. The methods carry S3's names."""

import base64
import hashlib
import re
import uuid
import zlib
from email.utils import parsedate_to_datetime
from urllib.parse import unquote
from xml.etree import ElementTree

from .listing import list_objects
from .messages import Reply, S3Error, document
from .store import Bucket, Version, etag_of

STANDARD_HEADERS = ["Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language",
                    "Content-Type", "Expires"]

DIGESTS = {
    "content-md5": lambda body: hashlib.md5(body).digest(),
    "x-amz-checksum-crc32": lambda body: zlib.crc32(body).to_bytes(4, "big"),
    "x-amz-checksum-sha1": lambda body: hashlib.sha1(body).digest(),
    "x-amz-checksum-sha256": lambda body: hashlib.sha256(body).digest(),
}


def names_etag(header, version):
    return bool({"*", version.etag.strip('"')} & {tag.strip(' "') for tag in header.split(",")})


def unchanged(version, etags, date):
    """What a pair of conditions says of a version. None when neither was sent."""
    if etags:
        return names_etag(etags, version)
    return version.modified <= parsedate_to_datetime(date).timestamp() if date else None


def select(header, size):
    """The bytes that a Range header asks for, or None for the whole object."""
    match = re.fullmatch(r"bytes=(\d*)-(\d*)", header or "")
    first, last = match.groups() if match else ("", "")
    if not (first or last) or (first and last and int(first) > int(last)):
        return None
    span = range(size)[int(first):int(last or size) + 1] if first else \
        range(max(size - int(last), 0), size)
    if not span:
        raise S3Error(416, "InvalidRange")
    return span


def headers_to_store(request):
    fields = [*request.headers.items(), *request.trailers.items()]
    stored = {name.lower(): value for name, value in fields
              if re.match("x-amz-(meta-|checksum-(crc|sha))", name.lower())}
    stored.update((name, request.headers[name]) for name in STANDARD_HEADERS
                  if name in request.headers)
    encoding = re.sub(r"aws-chunked,? *|, *aws-chunked", "", stored.pop("Content-Encoding", ""))
    return {**stored, "Content-Encoding": encoding} if encoding else stored


def check_digests(request):
    for name, digest in DIGESTS.items():
        claimed = request.headers[name] or request.trailers.get(name)
        if claimed and claimed != base64.b64encode(digest(request.body)).decode():
            raise S3Error(400, "BadDigest")


def parse_xml(request):
    try:
        return ElementTree.fromstring(request.body)
    except ElementTree.ParseError:
        raise S3Error(400, "MalformedXML") from None


class Operations:
    def __init__(self):
        self.buckets = {}
        self.region = "us-east-1"
        self.page_cap = 1000

    def perform(self, request):
        if request.operation == "CreateBucket":
            self.buckets.setdefault(request.bucket, Bucket())
            return Reply()
        if request.operation == "Other":
            raise S3Error(501, "NotImplemented")
        return getattr(self, request.operation)(self._bucket(request.bucket), request)

    def _bucket(self, name):
        if name not in self.buckets:
            raise S3Error(404, "NoSuchBucket")
        return self.buckets[name]

    # Buckets

    def HeadBucket(self, bucket, request):
        return Reply(headers={"x-amz-bucket-region": self.region})

    def GetBucketLocation(self, bucket, request):
        return document("LocationConstraint", "" if self.region == "us-east-1" else self.region)

    def DeleteBucket(self, bucket, request):
        if bucket.versions:
            raise S3Error(409, "BucketNotEmpty")
        del self.buckets[request.bucket]
        return Reply(204)

    def ListObjects(self, bucket, request):
        return list_objects(bucket, request, self.page_cap)

    ListObjectsV2 = ListObjects

    # Reads

    def GetObject(self, bucket, request):
        version = bucket.find(request.key, request.query.get("versionId"))
        asked = request.headers
        headers = {"ETag": version.etag, "Last-Modified": version.last_modified,
                   "x-amz-version-id": version.id}
        if unchanged(version, asked["If-Match"], asked["If-Unmodified-Since"]) is False:
            raise S3Error(412, "PreconditionFailed")
        if unchanged(version, asked["If-None-Match"], asked["If-Modified-Since"]):
            return Reply(304, headers)

        size = len(version.body)
        span = select(request.range, size)
        checksums = asked["x-amz-checksum-mode"] == "ENABLED" and len(span or range(size)) == size
        headers.update((name, value) for name, value in version.headers.items()
                       if checksums or not name.startswith("x-amz-checksum-"))
        headers.update((name, request.query[parameter]) for name in STANDARD_HEADERS
                       if (parameter := f"response-{name.lower()}") in request.query)
        headers["Accept-Ranges"] = "bytes"
        if span:
            headers["Content-Range"] = f"bytes {span[0]}-{span[-1]}/{size}"
        return Reply(206 if span else 200, headers, version.body, span)

    HeadObject = GetObject

    # Writes

    def _store(self, bucket, request, version):
        current = bucket.current().get(request.key)
        if request.headers["If-Match"] and not current:
            raise S3Error(404, "NoSuchKey")
        if current and (request.headers["If-None-Match"] or
                        not names_etag(request.headers.get("If-Match", "*"), current)):
            raise S3Error(412, "PreconditionFailed")
        return {"x-amz-version-id": bucket.put(request.key, version).id}

    def _source(self, request):
        path, _, version_id = request.headers["x-amz-copy-source"].partition("?versionId=")
        bucket, _, key = unquote(path).removeprefix("/").partition("/")
        return self._bucket(bucket).find(key, version_id or None)

    def PutObject(self, bucket, request):
        check_digests(request)
        version = Version(request.body, headers_to_store(request))
        return Reply(headers={"ETag": version.etag, **self._store(bucket, request, version)})

    def CopyObject(self, bucket, request):
        source = self._source(request)
        replace = request.headers["x-amz-metadata-directive"] == "REPLACE"
        version = Version(source.body, headers_to_store(request) if replace else source.headers)
        fields = [("ETag", version.etag), ("LastModified", version.timestamp)]
        return document("CopyObjectResult", fields, headers=self._store(bucket, request, version))

    def DeleteObject(self, bucket, request):
        marker = bucket.delete(request.key, request.query.get("versionId"))
        return Reply(204, {"x-amz-delete-marker": marker and "true",
                           "x-amz-version-id": marker and marker.id})

    def DeleteObjects(self, bucket, request):
        check_digests(request)
        batch, deleted = parse_xml(request), []
        for entry in batch.iterfind("{*}Object"):
            key, version_id = entry.findtext("{*}Key"), entry.findtext("{*}VersionId")
            bucket.delete(key, version_id)
            deleted.append(("Deleted", [("Key", key), ("VersionId", version_id)]))
        return document("DeleteResult", [] if batch.findtext("{*}Quiet") == "true" else deleted)

    # Multipart uploads. Parts may be of any size.

    def _upload(self, bucket, request):
        if request.query["uploadId"] not in bucket.uploads:
            raise S3Error(404, "NoSuchUpload")
        return bucket.uploads[request.query["uploadId"]]

    def CreateMultipartUpload(self, bucket, request):
        upload_id = uuid.uuid4().hex
        bucket.uploads[upload_id] = headers_to_store(request), {}
        return document("InitiateMultipartUploadResult",
                        [("Bucket", request.bucket), ("Key", request.key), ("UploadId", upload_id)])

    def UploadPart(self, bucket, request):
        _, parts = self._upload(bucket, request)
        number = int(request.query["partNumber"])
        if "x-amz-copy-source" not in request.headers:
            check_digests(request)
            parts[number] = request.body
            return Reply(headers={"ETag": etag_of(request.body)})
        body = self._source(request).body
        span = select(request.headers["x-amz-copy-source-range"], len(body)) or range(len(body))
        parts[number] = body[span.start:span.stop]
        return document("CopyPartResult", [("ETag", etag_of(parts[number]))])

    def CompleteMultipartUpload(self, bucket, request):
        headers, parts = self._upload(bucket, request)
        numbers = [int(part.text) for part in parse_xml(request).iterfind("{*}Part/{*}PartNumber")]
        if not numbers or set(numbers) - set(parts):
            raise S3Error(400, "InvalidPart")
        digests = b"".join(hashlib.md5(parts[number]).digest() for number in numbers)
        etag = f'"{hashlib.md5(digests).hexdigest()}-{len(numbers)}"'
        version = Version(b"".join(parts[number] for number in numbers), headers, etag)
        stored = self._store(bucket, request, version)
        del bucket.uploads[request.query["uploadId"]]
        fields = [("Bucket", request.bucket), ("Key", request.key), ("ETag", etag)]
        return document("CompleteMultipartUploadResult", fields, headers=stored)

    def AbortMultipartUpload(self, bucket, request):
        self._upload(bucket, request)
        del bucket.uploads[request.query["uploadId"]]
        return Reply(204)
