"""A scripted S3 origin, in the test's own process.

server      sockets, and the record of requests
faults      stalls, failures and wrong answers
habit       how a habit is switched on
habits      the ways in which real origins differ
aws         the habit of being as strict as AWS
signature   SigV4 in headers and presigned URLs, checked with botocore
operations  what each S3 call does
checksums   Content-MD5 and x-amz-checksum-*
listing     ListObjects
store       buckets and versions
messages    requests and replies

Habits
------
    origin.habit("one_etag")                        from now on
    with origin.habit("busy", "film", status=408, start=CHUNK, times=1) as busy:
        ...                                         for a block, and for some requests
    busy.requests                                   those that it applied to

After the name come the habit's options, shown here with their defaults, and the criteria of a
fault (key, times, where, method, operation, start). Habits combine; the first is the outermost.
`origin.requests` always holds what was really sent.

one_etag                  every object has the same ETag
empty_etag, blank_etag    the ETag is a pair of quotes; it is nothing at all
no_etag, unquoted_etag
weak_etag                 W/"...", which satisfies no If-Match
no_last_modified
one_last_modified         as if every write came within the same second
refuses_if_match          (status=412, code) to every read with If-Match
ignores_conditions

head_length_zero          HEAD says Content-Length: 0
chunked_replies           GET has no Content-Length
ignores_range             200 and the whole object
refuses_range             (status=501, code)
range_without_status      (content_range=False) 200 with only the bytes of the range
range_end_past_size       Content-Range: bytes 0-65535/5
range_without_size        Content-Range: bytes 0-4/*
refuses_range_past_size   416 when the range ends after the object
suffix_of_empty_object    200 rather than 416 for bytes=-N (AWS)

refuses_checksum_mode     (status=400, code) to x-amz-checksum-mode
no_checksum_with_range    not even when the range is the whole object
bare_checksum_with_range  every 206 has the object's checksum, less the -N of a composite one
stores_chunk_framing      the aws-chunked framing of a PUT becomes content
refuses_trailers          (status=400, code) to STREAMING-...-TRAILER
ignores_checksums         x-amz-checksum-* is neither verified nor stored

ignores_start_after       continuation tokens work
no_listing_v2             (status=404, code)
ignores_list_type         V2 is answered as V1, from the first key
ignores_encoding_type
omits_folder_marker       the listing of d/ lacks the key d/
lists_folders_first       (server) d/a comes before d-1, as at SeaweedFS
short_pages               (keys=2)

collapses_slashes         //k and a//b are k and a/b (MinIO)
plus_is_space             in a copy source too (AWS); in a path it is so without a habit
plus_is_plus              in a path too
gzip_transcoding          an object with Content-Encoding: gzip is unpacked, and Range ignored,
                          unless the request has Accept-Encoding: gzip (GCS)
compresses_replies        a plain object is packed for Accept-Encoding: gzip (R2)
vendor_preconditions      cf-copy-destination-if-none-match and x-goog-if-generation-match (412;
                          see Version.generation), x-oss-forbid-overwrite (409)
generations               ?generation=N and x-goog-generation; old ones need a versioned bucket
annotations               ?annotation&annotationName=n gives b"annotation n"

other_region              (region="eu-north-1") signed for another, HEAD gets a bare 400, GET has
                          <Region> in its 400, and HeadBucket has x-amz-bucket-region
archive                   an object put with {"x-amz-storage-class": "GLACIER"} gives 403 to GET and
                          200 to HEAD. POST ?restore sets version.headers["x-amz-restore"]; set it
                          to 'ongoing-request="false"' to end the restore
bucket_owner              (account="111122223333") 403 to another x-amz-expected-bucket-owner
requester_pays            (required=True) 403 without x-amz-request-payer, x-amz-request-charged
                          with it
cors                      (origins=("http://app.example",), methods=("GET", "HEAD"), expose,
                          max_age, always_vary=False) with Vary and preflights; * is a wildcard
busy                      (status=429, retry_after=0, every=1, once=False) or 408, or 503; with
                          `once`, a request that is sent again is served

aws                       (object_lock=False, part_min=5 MiB) refuses what AWS refuses: streaming on
                          a POST, a part or a completion without the upload's checksum, no digest
                          under Object Lock, chunks under 8 KiB, unsigned response-*, and more. An
                          object without a checksum gets a CRC64NVME. For HTTPS, use
                          make_origin(tls=authority.server_context())

No habit is needed for multipart uploads (parts of any size, in any order, repeated or copied;
ListParts; composite ETags and checksums), reads with partNumber, ListObjectVersions, or
x-amz-optional-object-attributes: RestoreStatus. origin.put_parts(key, [bytes, ...], "CRC32")
stores a multipart object.

A test file may have habits of its own. Habit describes the four methods that one may override.

    class Teapot(Habit):
        status: int = 418                           # an option

        def perform(self, request, answer):
            if request.range:
                raise S3Error(self.status, "Teapot")
            reply = answer(request.changed({"If-Match": None}, query={"versionId": None}))
            reply.headers["Server"] = "teapot"
            return reply

    origin.habit(Teapot, status=400)
"""

from . import aws, habits
from .habit import HABITS, Habit
from .messages import Reply, S3Error
from .server import Origin

__all__ = ["HABITS", "Habit", "Origin", "Reply", "S3Error", "aws", "habits"]
