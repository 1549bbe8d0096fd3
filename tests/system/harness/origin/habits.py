"""The habits. The name of each is that of its class: OneEtag is "one_etag"."""

import gzip
import re

from . import checksums
from .habit import Habit
from .messages import Reply, S3Error, document

READS = ("GetObject", "HeadObject")
LISTINGS = ("ListObjects", "ListObjectsV2")
CONDITIONS = ("If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since")


def without(names):
    return dict.fromkeys(names)


def version_read(origin, request):
    return origin.buckets[request.bucket].find(request.key, request.query.get("versionId"))


# Validators

class OneEtag(Habit):
    etag: str = '"00000000000000000000000000000000-1"'

    def store(self, version):
        version.etag = self.etag


class EmptyEtag(OneEtag):
    etag: str = '""'


class BlankEtag(OneEtag):
    etag: str = ""


class NoEtag(OneEtag):
    etag: str = None


class UnquotedEtag(Habit):
    def store(self, version):
        version.etag = version.etag.strip('"')


class WeakEtag(Habit):
    """If-Match compares strongly, so no weak ETag satisfies it."""

    def store(self, version):
        version.etag = "W/" + version.etag

    def perform(self, request, answer):
        reply = answer()
        if request.operation in READS and reply.status < 400 and \
                request.headers.get("If-Match", "*") != "*":
            raise S3Error(412, "PreconditionFailed")
        return reply


class NoLastModified(Habit):
    def perform(self, request, answer):
        reply = answer()
        reply.headers["Last-Modified"] = None
        return reply


class OneLastModified(Habit):
    modified: int = 1700000000

    def store(self, version):
        version.modified = self.modified


class RefusesIfMatch(Habit):
    status: int = 412
    code: str = "PreconditionFailed"

    def perform(self, request, answer):
        if request.operation in READS and "If-Match" in request.headers:
            raise S3Error(self.status, self.code)
        return answer()


class IgnoresConditions(Habit):
    def perform(self, request, answer):
        return answer(request.changed(without(CONDITIONS)))


# Lengths and ranges

class HeadLengthZero(Habit):
    def perform(self, request, answer):
        reply = answer()
        if request.operation == "HeadObject" and reply.status == 200:
            reply.headers["Content-Length"] = 0
        return reply


class ChunkedReplies(Habit):
    def perform(self, request, answer):
        reply = answer()
        if request.method == "GET" and reply.status in (200, 206):
            data = reply.content
            reply.body = (data and b"%x\r\n%s\r\n" % (len(data), data)) + b"0\r\n\r\n"
            reply.span = None
            reply.headers.update({"Content-Length": None, "Transfer-Encoding": "chunked"})
        return reply


class IgnoresRange(Habit):
    def perform(self, request, answer):
        return answer(request.changed({"Range": None}))


class RefusesRange(Habit):
    status: int = 501
    code: str = "NotImplemented"

    def perform(self, request, answer):
        if request.range:
            raise S3Error(self.status, self.code)
        return answer()


class RangeWithoutStatus(Habit):
    content_range: bool = False

    def perform(self, request, answer):
        reply = answer()
        if reply.status == 206:
            reply.status = 200
            if not self.content_range:
                del reply.headers["Content-Range"]
        return reply


class RangeEndPastSize(Habit):
    def perform(self, request, answer):
        reply = answer()
        asked = re.fullmatch(r"bytes=(\d+-\d+)", request.range or "")
        if reply.status == 206 and asked:
            reply.headers["Content-Range"] = f"bytes {asked[1]}/{len(reply.body)}"
        return reply


class RangeWithoutSize(Habit):
    def perform(self, request, answer):
        reply = answer()
        if reply.status == 206:
            reply.headers["Content-Range"] = re.sub("/.*", "/*", reply.headers["Content-Range"])
        return reply


class RefusesRangePastSize(Habit):
    def perform(self, request, answer):
        reply = answer()
        asked = re.fullmatch(r"bytes=\d+-(\d+)", request.range or "")
        if reply.status == 206 and asked and int(asked[1]) >= len(reply.body):
            raise S3Error(416, "InvalidRange")
        return reply


class SuffixOfEmptyObject(Habit):
    def perform(self, request, answer):
        reply = answer()
        if reply.status == 416 and re.fullmatch(r"bytes=-0*[1-9]\d*", request.range or ""):
            return answer(request.changed({"Range": None}))
        return reply


# Checksums and uploads

class RefusesChecksumMode(Habit):
    status: int = 400
    code: str = "InvalidArgument"

    def perform(self, request, answer):
        if "x-amz-checksum-mode" in request.headers:
            raise S3Error(self.status, self.code)
        return answer()


class NoChecksumWithRange(Habit):
    def perform(self, request, answer):
        return answer(request.changed({"x-amz-checksum-mode": None}) if request.range else request)


class BareChecksumWithRange(Habit):
    def perform(self, request, answer):
        reply = answer()
        if reply.status == 206 and request.headers["x-amz-checksum-mode"] == "ENABLED":
            reply.headers["x-amz-checksum-type"] = None
            reply.headers.update((name, value.partition("-")[0]) for name, value
                                 in version_read(self.origin, request).headers.items()
                                 if name in checksums.CHECKSUMS)
        return reply


class StoresChunkFraming(Habit):
    def perform(self, request, answer):
        if request.method != "PUT" or request.raw_body == request.body:
            return answer()
        return answer(request.changed(without(checksums.DIGESTS), body=request.raw_body,
                                      trailers={}))


class RefusesTrailers(Habit):
    status: int = 400
    code: str = "InvalidArgument"

    def perform(self, request, answer):
        if request.headers.get("x-amz-content-sha256", "").endswith("-TRAILER"):
            raise S3Error(self.status, self.code)
        return answer()


class IgnoresChecksums(Habit):
    def perform(self, request, answer):
        names = [*checksums.CHECKSUMS, "x-amz-checksum-algorithm"]
        return answer(request.changed(without(names), trailers={}))


# Listings

class IgnoresStartAfter(Habit):
    def perform(self, request, answer):
        return answer(request.changed(query={"start-after": None}))


class NoListingV2(Habit):
    status: int = 404
    code: str = "NoSuchKey"

    def perform(self, request, answer):
        if request.operation == "ListObjectsV2":
            raise S3Error(self.status, self.code)
        return answer()


class IgnoresListType(Habit):
    def perform(self, request, answer):
        return answer(request.changed(query=without(["list-type", "continuation-token"])))


class IgnoresEncodingType(Habit):
    def perform(self, request, answer):
        return answer(request.changed(query={"encoding-type": None}))


class OmitsFolderMarker(Habit):
    def perform(self, request, answer):
        prefix = request.query.get("prefix", "")
        if request.operation in LISTINGS and prefix.endswith("/"):
            return answer(request.changed(unlisted={prefix}))
        return answer()


class ListsFoldersFirst(Habit):
    server: str = "SeaweedFS 30GB 4.18"

    def perform(self, request, answer):
        reply = answer(request.changed(order=lambda name: name.split("/")))
        reply.headers["Server"] = self.server
        return reply


class ShortPages(Habit):
    keys: int = 2

    def start(self):
        self.origin.page_cap = self.keys


# Names

class CollapsesSlashes(Habit):
    def perform(self, request, answer):
        def clean(path):
            return path and re.sub("/+", "/", path).lstrip("/")

        source = request.headers["x-amz-copy-source"]
        return answer(request.changed({"x-amz-copy-source": clean(source)}, key=clean(request.key)))


class PlusIsSpace(Habit):
    def perform(self, request, answer):
        source = request.headers["x-amz-copy-source"]
        return answer(request.changed({"x-amz-copy-source": source and source.replace("+", "%20")}))


class PlusIsPlus(Habit):
    def receive(self, request, answer):
        request.read_path(request.target.partition("?")[0].replace("+", "%2B"))
        return answer()


# Content codings

def accepts_gzip(request):
    return "gzip" in request.headers.get("Accept-Encoding", "")


class GzipTranscoding(Habit):
    def perform(self, request, answer):
        if request.operation not in READS:
            return answer()
        whole = answer(request.changed({"Range": None}))
        if whole.headers.get("Content-Encoding") != "gzip":
            return answer()
        stored = {"x-goog-stored-content-encoding": "gzip", "Vary": "Accept-Encoding",
                  "x-goog-stored-content-length": len(whole.body)}
        if accepts_gzip(request) or "no-transform" in whole.headers.get("Cache-Control", ""):
            reply = answer()
            reply.headers.update(stored)
            return reply
        whole.body = gzip.decompress(whole.content)
        whole.headers.update(stored, **without(["Content-Encoding", "Accept-Ranges"]),
                             Warning="214 UploadServer gunzipped",
                             ETag="W/" + whole.headers["ETag"])
        return whole


class CompressesReplies(Habit):
    def perform(self, request, answer):
        if request.operation not in READS or not accepts_gzip(request):
            return answer()
        whole = answer(request.changed({"Range": None}))
        if whole.status != 200 or whole.headers.get("Content-Encoding"):
            return answer()
        whole.body = gzip.compress(whole.content, mtime=0)
        whole.headers.update({"Content-Encoding": "gzip", "Vary": "Accept-Encoding",
                              "ETag": "W/" + whole.headers["ETag"]})
        return whole


# Other vendors' headers and parameters

class VendorPreconditions(Habit):
    def perform(self, request, answer):
        asked = request.headers
        with self.origin.lock:
            bucket = self.origin.buckets.get(request.bucket)
            current = bucket and bucket.current().get(request.key)
            generation = str(current.generation if current else 0)
            unwanted = asked["cf-copy-destination-if-none-match"]
            if asked.get("x-goog-if-generation-match", generation) != generation or \
                    current and unwanted and unwanted in ("*", current.etag):
                raise S3Error(412, "PreconditionFailed")
            if current and request.method != "GET" and asked["x-oss-forbid-overwrite"] == "true":
                raise S3Error(409, "FileAlreadyExists")
            return answer()


class Generations(Habit):
    def store(self, version):
        version.headers["x-goog-generation"] = str(version.generation)

    def perform(self, request, answer):
        if "generation" not in request.query:
            return answer()
        for version in self.origin.buckets[request.bucket].versions.get(request.key, []):
            if str(version.generation) == request.query["generation"]:
                return answer(request.changed(query={"versionId": version.id}))
        raise S3Error(404, "NoSuchKey")


class Annotations(Habit):
    def perform(self, request, answer):
        if request.method == "GET" and "annotation" in request.query:
            return Reply(body=f"annotation {request.query.get('annotationName')}".encode())
        return answer()


# Accounts, regions and storage classes

class OtherRegion(Habit):
    region: str = "eu-north-1"

    def start(self):
        self.origin.region = self.region

    def receive(self, request, answer):
        reply = answer()
        if reply.status != 400 or "x-amz-bucket-region" not in reply.headers:
            return reply
        self.origin.refusals.remove(request)
        if request.operation == "HeadBucket":
            return reply
        return document("Error", [("Code", "AuthorizationHeaderMalformed"),
                                  ("Message", "The region is wrong"), ("Region", self.region)], 400)


class Archive(Habit):
    """Objects whose x-amz-storage-class is GLACIER or DEEP_ARCHIVE."""

    def perform(self, request, answer):
        if request.method == "POST" and "restore" in request.query:
            version_read(self.origin, request).headers["x-amz-restore"] = 'ongoing-request="true"'
            return Reply(202)
        if request.operation == "GetObject":
            stored = answer(request.changed(without(["Range", *CONDITIONS]))).headers
            if stored.get("x-amz-storage-class") in ("GLACIER", "DEEP_ARCHIVE") and \
                    'ongoing-request="false"' not in stored.get("x-amz-restore", ""):
                raise S3Error(403, "InvalidObjectState")
        return answer()


class BucketOwner(Habit):
    account: str = "111122223333"

    def perform(self, request, answer):
        for name in ("x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner"):
            if request.headers.get(name, request.query.get(name, self.account)) != self.account:
                raise S3Error(403, "AccessDenied")
        return answer()


class RequesterPays(Habit):
    required: bool = True

    def perform(self, request, answer):
        name = "x-amz-request-payer"
        if request.headers.get(name, request.query.get(name)) == "requester":
            reply = answer()
            reply.headers["x-amz-request-charged"] = "requester"
            return reply
        if self.required:
            raise S3Error(403, "AccessDenied")
        return answer()


class Cors(Habit):
    origins: tuple = ("http://app.example",)
    methods: tuple = ("GET", "HEAD")
    expose: tuple = ("ETag", "Content-Range")
    max_age: int = 3000
    always_vary: bool = False

    VARY = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method"

    def grant(self, page, method):
        def fits(pattern):
            return re.fullmatch(re.escape(pattern).replace(r"\*", ".*"), page)

        pattern = page and method in self.methods and next(filter(fits, self.origins), None)
        if not pattern:
            return {"Vary": self.VARY} if self.always_vary else {}
        return {"Access-Control-Allow-Origin": "*" if pattern == "*" else page,
                "Access-Control-Allow-Credentials": None if pattern == "*" else "true",
                "Access-Control-Allow-Methods": ", ".join(self.methods),
                "Access-Control-Expose-Headers": ", ".join(self.expose) or None,
                "Access-Control-Max-Age": self.max_age, "Vary": self.VARY}

    def receive(self, request, answer):
        asked = request.headers
        granted = self.grant(asked["Origin"],
                             asked.get("Access-Control-Request-Method", request.method))
        if request.method != "OPTIONS":
            reply = answer()
            reply.headers.update(granted)
            return reply
        if "Access-Control-Allow-Origin" not in granted:
            raise S3Error(403, "AccessForbidden")
        return Reply(headers={
            **granted, "Access-Control-Allow-Headers": asked["Access-Control-Request-Headers"]})


class Busy(Habit):
    status: int = 429
    retry_after: object = 0
    every: int = 1
    once: bool = False

    CODES = {408: "RequestTimeout", 429: "TooManyRequests", 503: "SlowDown"}

    def start(self):
        self.count = 0
        self.refused = set()

    def perform(self, request, answer):
        with self.origin.lock:
            self.count += 1
            identity = request.method, request.target, request.range
            if self.count % self.every == 0 and not (self.once and identity in self.refused):
                self.refused.add(identity)
                raise S3Error(self.status, self.CODES[self.status],
                              {"Retry-After": self.retry_after})
        return answer()
