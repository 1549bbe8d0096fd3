"""What each S3 call does, when nothing interferes. The methods carry S3's names."""

import hashlib
import re
import uuid
from email.utils import parsedate_to_datetime
from urllib.parse import unquote
from xml.etree import ElementTree

from . import checksums
from .checksums import CHECKSUMS, check_digests
from .listing import list_objects, list_versions
from .messages import Reply, S3Error, document
from .store import Bucket, Part, Upload, Version, etag_of

STANDARD_HEADERS = ["Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language",
                    "Content-Type", "Expires"]


def names_etag(header, version):
    tags = {tag.strip(' "') for tag in header.split(",")}
    return "*" in tags or version.etag is not None and version.etag.strip('"') in tags


def unchanged(version, etags, date):
    """What a pair of conditions says of a version. None when neither was sent in a usable form."""
    if etags:
        return names_etag(etags, version)
    try:
        return version.modified <= parsedate_to_datetime(date).timestamp()
    except ValueError:
        return None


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
              if re.match("x-amz-(meta-|checksum-(crc|sha)|storage-class)", name.lower())}
    stored.update((name, request.headers[name]) for name in STANDARD_HEADERS
                  if name in request.headers)
    encoding = re.sub(r"aws-chunked,? *|, *aws-chunked", "", stored.pop("Content-Encoding", ""))
    return {**stored, "Content-Encoding": encoding} if encoding else stored


def select_part(version, request):
    """The bytes that partNumber asks for. An object that was put whole has one part."""
    number = request.query["partNumber"]
    if request.range:
        raise S3Error(400, "InvalidRequest")
    if not number.isdigit() or not 1 <= int(number) <= 10000:
        raise S3Error(400, "InvalidArgument")
    sizes = [len(part.body) for part in version.parts] or [len(version.body)]
    if int(number) > len(sizes):
        raise S3Error(416, "InvalidPartNumber")
    return range(sum(sizes[:int(number) - 1]), sum(sizes[:int(number)]))


def join_parts(parts, headers, algorithm=None, kind=None):
    """The Version that these Parts make. `kind` is COMPOSITE or FULL_OBJECT."""
    digests = b"".join(hashlib.md5(part.body).digest() for part in parts)
    version = Version(b"".join(part.body for part in parts), headers,
                      f'"{hashlib.md5(digests).hexdigest()}-{len(parts)}"')
    version.parts = parts
    if name := checksums.header_of(algorithm):
        kind = kind or ("FULL_OBJECT" if name.endswith("nvme") else "COMPOSITE")
        version.headers["x-amz-checksum-type"] = kind
        version.headers[name] = checksums.digest(name, version.body) if kind == "FULL_OBJECT" else \
            checksums.composite(name, [checksums.digest(name, part.body) for part in parts])
    return version


def checksum_elements(headers):
    return [(checksums.element_of(name), headers[name]) for name in CHECKSUMS if name in headers]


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

    def ListObjectVersions(self, bucket, request):
        return list_versions(bucket, request)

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
        by_part = "partNumber" in request.query
        span = select_part(version, request) if by_part else select(request.range, size)
        with_checksums = asked["x-amz-checksum-mode"] == "ENABLED"
        whole = len(span or range(size)) == size
        headers.update((name, value) for name, value in version.headers.items()
                       if with_checksums and whole or not name.startswith("x-amz-checksum-"))
        if by_part and version.parts:
            headers["x-amz-mp-parts-count"] = len(version.parts)
            if with_checksums and version.headers.get("x-amz-checksum-type") == "COMPOSITE":
                headers.update(version.parts[int(request.query["partNumber"]) - 1].checksums)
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
        return {"x-amz-version-id": self.keep(bucket, request.key, version).id}

    def _source(self, request):
        path, _, version_id = request.headers["x-amz-copy-source"].partition("?versionId=")
        bucket, _, key = unquote(path).removeprefix("/").partition("/")
        source, asked = self._bucket(bucket).find(key, version_id or None), request.headers
        if unchanged(source, asked["x-amz-copy-source-if-match"], None) is False or \
                unchanged(source, asked["x-amz-copy-source-if-none-match"], None):
            raise S3Error(412, "PreconditionFailed")
        return source

    def PutObject(self, bucket, request):
        check_digests(request)
        version = Version(request.body, headers_to_store(request))
        stored = self._store(bucket, request, version)
        return Reply(headers={"ETag": version.etag, **stored, **checksums.claimed(request)})

    def CopyObject(self, bucket, request):
        source = self._source(request)
        replace = request.headers["x-amz-metadata-directive"] == "REPLACE"
        version = Version(source.body, headers_to_store(request) if replace else source.headers)
        for name in CHECKSUMS.keys() & source.headers.keys() if source.parts else []:
            version.headers.update({name: checksums.digest(name, source.body),
                                    "x-amz-checksum-type": "FULL_OBJECT"})
        stored = self._store(bucket, request, version)
        fields = [("ETag", version.etag), ("LastModified", version.timestamp)]
        return document("CopyObjectResult", fields, headers=stored)

    def DeleteObject(self, bucket, request):
        marker = bucket.delete(request.key, request.query.get("versionId"))
        return Reply(204, {"x-amz-delete-marker": marker and "true",
                           "x-amz-version-id": marker and marker.id})

    def DeleteObjects(self, bucket, request):
        check_digests(request)
        batch, deleted = parse_xml(request), []
        for entry in batch.iterfind("{*}Object"):
            key, version_id = entry.findtext("{*}Key"), entry.findtext("{*}VersionId")
            marker = bucket.delete(key, version_id)
            deleted.append(("Deleted", [("Key", key), ("VersionId", version_id),
                                        ("DeleteMarker", marker and True),
                                        ("DeleteMarkerVersionId", marker and marker.id)]))
        return document("DeleteResult", [] if batch.findtext("{*}Quiet") == "true" else deleted)

    # Multipart uploads. Parts may be of any size.

    def upload_of(self, request):
        upload = self._bucket(request.bucket).uploads.get(request.query["uploadId"])
        if not upload or upload.key != request.key:
            raise S3Error(404, "NoSuchUpload")
        return upload

    def CreateMultipartUpload(self, bucket, request):
        upload_id = uuid.uuid4().hex
        bucket.uploads[upload_id] = Upload(request.key, request, {})
        fields = [("Bucket", request.bucket), ("Key", request.key), ("UploadId", upload_id)]
        return document("InitiateMultipartUploadResult", fields, headers={
            "x-amz-checksum-algorithm": request.headers["x-amz-checksum-algorithm"]})

    def UploadPart(self, bucket, request):
        upload, number = self.upload_of(request), request.query.get("partNumber", "")
        if not number.isdigit() or not 1 <= int(number) <= 10000:
            raise S3Error(400, "InvalidArgument")
        if "x-amz-copy-source" not in request.headers:
            check_digests(request)
            part = upload.parts[int(number)] = Part(request.body, checksums.claimed(request))
            return Reply(headers={"ETag": etag_of(part.body), **part.checksums})
        body = self._source(request).body
        span = select(request.headers["x-amz-copy-source-range"], len(body)) or range(len(body))
        body = body[span.start:span.stop]
        name = checksums.header_of(upload.request.headers["x-amz-checksum-algorithm"])
        part = Part(body, {name: checksums.digest(name, body)} if name else {})
        upload.parts[int(number)] = part
        return document("CopyPartResult",
                        [("ETag", etag_of(body)), *checksum_elements(part.checksums)])

    def ListParts(self, bucket, request):
        parts = [("Part", [("PartNumber", number), ("ETag", etag_of(part.body)),
                           ("Size", len(part.body)), *checksum_elements(part.checksums)])
                 for number, part in sorted(self.upload_of(request).parts.items())]
        return document("ListPartsResult", [("Bucket", request.bucket), ("Key", request.key),
                                            ("IsTruncated", False), *parts])

    def ListMultipartUploads(self, bucket, request):
        uploads = [("Upload", [("Key", upload.key), ("UploadId", upload_id)])
                   for upload_id, upload in bucket.uploads.items()
                   if upload.key.startswith(request.query.get("prefix", ""))]
        return document("ListMultipartUploadsResult",
                        [("Bucket", request.bucket), ("IsTruncated", False), *uploads])

    def parts_named(self, request):
        """Each Part that a CompleteMultipartUpload names, with the element that names it."""
        upload, entries = self.upload_of(request), parse_xml(request).findall("{*}Part")
        numbers = [int(entry.findtext("{*}PartNumber")) for entry in entries]
        if not numbers or set(numbers) - set(upload.parts):
            raise S3Error(400, "InvalidPart")
        if numbers != sorted(set(numbers)):
            raise S3Error(400, "InvalidPartOrder")
        return [(upload.parts[number], entry) for number, entry in zip(numbers, entries)]

    def CompleteMultipartUpload(self, bucket, request):
        created, named = self.upload_of(request).request, self.parts_named(request)
        for part, entry in named:
            etag = etag_of(part.body)
            if entry.findtext("{*}ETag", etag).strip('"') != etag.strip('"'):
                raise S3Error(400, "InvalidPart")
        version = join_parts([part for part, _ in named], headers_to_store(created),
                             created.headers["x-amz-checksum-algorithm"],
                             created.headers["x-amz-checksum-type"])
        for name, value in checksums.claimed(request).items():
            if version.headers.get(name, value).partition("-")[0] != value.partition("-")[0]:
                raise S3Error(400, "BadDigest")
        stored = self._store(bucket, request, version)
        del bucket.uploads[request.query["uploadId"]]
        fields = [("Bucket", request.bucket), ("Key", request.key), ("ETag", version.etag),
                  *checksum_elements(version.headers)]
        return document("CompleteMultipartUploadResult", fields, headers=stored)

    def AbortMultipartUpload(self, bucket, request):
        self.upload_of(request)
        del bucket.uploads[request.query["uploadId"]]
        return Reply(204)
