"""The daemon answers as its origin does, whatever the origin. See harness/differential.py.

`make test-differential` takes more steps, with more seeds. To repeat one of its runs, set
DIFFERENTIAL_SEEDS and DIFFERENTIAL_STEPS as it does.
"""

import os
from types import SimpleNamespace

import pytest

from harness import CHUNK, MIB
from harness.differential import RANGES, SIZES, WITHOUT_DEFECT, Comparison, Plan
from harness.minio import minio
from harness.node import s3rver
from harness.origin import HABITS

SEEDS = os.environ.get("DIFFERENTIAL_SEEDS", "1").split()
STEPS = int(os.environ.get("DIFFERENTIAL_STEPS", 30))

VALIDATORS = Plan(often=("overwrite", "get_if"))
CONDITIONS = Plan(often=("get_if",), defect="reads")
RANGED = Plan(often=("get_range",), defect="reads")
CHECKSUMS = Plan(often=("multipart", "head"), reads=({"x-amz-checksum-mode": "ENABLED"},),
                 sizes=[0, 5, 100, CHUNK + 1], defect="reads")
UPLOADS = Plan(often=("put_streamed",), defect="writes")
LISTINGS = Plan(often=("list",), defect="reads")

# The habits for which the usual plan would do too little.
PLANS = {
    **dict.fromkeys(["one_etag", "empty_etag", "blank_etag", "no_etag", "unquoted_etag",
                     "no_last_modified", "one_last_modified"], VALIDATORS),
    **dict.fromkeys(["weak_etag", "refuses_if_match", "ignores_conditions"], CONDITIONS),
    **dict.fromkeys(["ignores_range", "refuses_range", "range_without_status", "range_without_size",
                     "range_end_past_size", "refuses_range_past_size"], RANGED),
    **dict.fromkeys(["refuses_checksum_mode", "no_checksum_with_range",
                     "bare_checksum_with_range"], CHECKSUMS),
    **dict.fromkeys(["stores_chunk_framing", "refuses_trailers"], UPLOADS),
    **dict.fromkeys(["ignores_start_after", "no_listing_v2", "ignores_list_type", "short_pages",
                     "ignores_encoding_type", "lists_folders_first"], LISTINGS),
    "omits_folder_marker": Plan(often=("browse",), defect="reads"),
    "head_length_zero": Plan(often=("head",), defect="reads"),
    "suffix_of_empty_object": Plan(often=("get_suffix",)),
    "ignores_checksums": Plan(often=("put_streamed",)),
    "collapses_slashes": Plan(often=("put",), keys=["a", "/a", "d/e", "d//e"]),
    "plus_is_space": Plan(often=("copy",), keys=["a b", "a+b"], raw_plus=True),
    "gzip_transcoding": Plan(gzip=True, always={"Accept-Encoding": "gzip"}),
    "compresses_replies": Plan(reads=({"Accept-Encoding": "gzip"},), defect="reads"),
    "vendor_preconditions": Plan(often=("put", "copy"), reads=({"x-goog-if-generation-match": 0},),
                                 writes=({"cf-copy-destination-if-none-match": "*"},
                                         {"x-goog-if-generation-match": 0},
                                         {"x-oss-forbid-overwrite": "true"})),
    "generations": Plan(queries=({"generation": 0},)),
    "annotations": Plan(queries=({"annotation": "", "annotationName": "n"},)),
    "other_region": Plan(often=("head",), signed=False, streams=False),
    "archive": Plan(often=("head",), writes=({"x-amz-storage-class": "GLACIER"},)),
    "bucket_owner": Plan(reads=({"x-amz-expected-bucket-owner": "111122223333"},
                                {"x-amz-expected-bucket-owner": "444455556666"})),
    "requester_pays": Plan(always={"x-amz-request-payer": "requester"},
                           reads=({"x-amz-request-payer": "nobody"},)),
    "cors": Plan(reads=({"Origin": "http://app.example"}, {"Origin": "http://other.example"})),
    "aws": Plan(often=("put_streamed", "multipart")),
}
OPTIONS = {"busy": {"once": True}, "aws": {"part_min": 100}}

# The habits that the daemon knows of only through origin.provider.
PROVIDERS = {"collapses_slashes": "minio", "plus_is_space": "aws", "gzip_transcoding": "gcs",
             "aws": "aws", "minio": "minio"}


@pytest.fixture(params=SEEDS)
def compare(request, start):
    def compare(name, origin, twin, plan, steps=STEPS):
        # With an even seed, what is written is kept, and so are 404s.
        settings = {} if int(request.param) % 2 else \
            {"cache.on_write": "true", "metadata.negative_ttl": "1m"}
        daemon = start({**settings, "origin.provider": PROVIDERS.get(name)}, origin)
        differences = Comparison(origin, daemon, twin, plan).run(request.param, steps)
        if differences:
            pytest.fail("\n".join(differences), pytrace=False)

    return compare


@pytest.mark.parametrize("habit", HABITS)
def test_habit(origin, compare, habit):
    plan = PLANS.get(habit, Plan())
    origin.public = not plan.signed
    origin.create_bucket("twin")
    origin.habit(habit, **OPTIONS.get(habit, {}),
                 where=lambda request: not plan.defect or WITHOUT_DEFECT not in request.headers)
    compare(habit, origin, "twin", plan)


@pytest.mark.parametrize("kind", ["plain", "versioned"])
def test_scripted_origin(origin, compare, kind):
    for bucket in (origin.bucket, "twin"):
        origin.create_bucket(bucket, kind == "versioned")
    compare(kind, origin, "twin", Plan(odd=True, versioned=kind == "versioned"), 5 * STEPS)


@pytest.mark.parametrize("kind", ["plain", "versioned"])
def test_rgw(rgw, compare, kind):
    twin = rgw.create_bucket()
    for bucket in (rgw.bucket, twin) if kind == "versioned" else ():
        rgw.s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    for bucket in (rgw.bucket, twin):
        rgw.s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [
            {"AllowedOrigins": ["http://app.example"], "AllowedMethods": ["GET", "HEAD"]}]})
    plan = Plan(odd=True, streams=False, part_size=5 * MIB, versioned=kind == "versioned")
    compare(f"rgw {kind}", rgw, twin, plan, 3 * STEPS)


@pytest.mark.parametrize("kind", ["plain", "versioned"])
def test_minio(compare, tmp_path, kind):
    with minio(tmp_path) as server:
        server.s3.create_bucket(Bucket="twin")
        for bucket in (server.bucket, "twin") if kind == "versioned" else ():
            server.s3.put_bucket_versioning(Bucket=bucket,
                                            VersioningConfiguration={"Status": "Enabled"})
        # Its listings may end early with max-keys=1, and have keys with max-keys=0. They repeat
        # common prefixes unless the delimiter is a slash. A marker outside the prefix gets 501.
        plan = Plan(odd=True, page_sizes=(2, 3), delimiters=("/",), starts_anywhere=False,
                    part_size=5 * MIB, versioned=kind == "versioned")
        compare("minio", server, "twin", plan, 3 * STEPS)


def test_s3rver(compare, tmp_path):
    with s3rver(tmp_path) as server:
        server.s3.create_bucket(Bucket="twin")
        # It reads bytes=-N as 0-N and bytes=0-0 as 0-, and never ends a range of an empty object.
        # The pages of a listing with a delimiter repeat entries. Two deletes of one batch may race
        # to remove their empty directory.
        plan = Plan(odd=True, streams=False, pages_folders=False, batch_size=1,
                    sizes=[size for size in SIZES if size],
                    ranges=[span for span in RANGES if span[0] != "-" and span != "0-0"])
        compare("s3rver", server, "twin", plan, 3 * STEPS)


@pytest.mark.parametrize("change, operation, kind", [
    (lambda reply: None, None, None),
    (lambda reply: reply.headers.pop("Content-Type", None), "HeadObject", "HEAD, content-type"),
    (lambda reply: setattr(reply, "body", reply.body[::-1]), "GetObject", "GET, body"),
    (lambda reply: setattr(reply, "status", 201), "PutObject", "PUT 201 for 200"),
    (lambda reply: setattr(reply, "body", reply.body.replace(b">d/e/f<", b">d/e/g<")),
     "ListObjectsV2", "listing, Contents"),
], ids=["nothing", "header", "body", "status", "key"])
def test_the_comparison_notices_what_differs(origin, change, operation, kind):
    """The origin stands in for the daemon, and tells the two ways apart by the signature."""
    origin.public = True
    origin.create_bucket("twin")
    origin.altered(change, operation=operation,
                   where=lambda request: "Authorization" in request.headers)
    stand_in = SimpleNamespace(endpoint=origin.endpoint, restart=lambda: stand_in)
    plan = Plan(often=("list",), signed=False, streams=False)
    differences = Comparison(origin, stand_in, "twin", plan).run(1, 40)
    kinds = [difference.partition(":")[0] for difference in differences]
    assert kind in kinds if kind else not kinds
