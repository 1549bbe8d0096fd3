"""Seeded S3 operations, sent through the daemon and straight to its origin, and what differs.

A read goes to the same bucket by both ways, so that even times and version ids must agree. A write
goes through the daemon to that bucket and straight to a twin. Then the origin is asked whether the
two hold the same.
"""

import base64
import gzip
import hashlib
import random
import re
from collections import namedtuple
from dataclasses import dataclass, field
from email.utils import formatdate, parsedate_to_datetime
from itertools import cycle, product, zip_longest
from urllib.parse import quote, unquote_plus, urlencode, urlsplit
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from .client import Connection, Truncated, encode
from .content import CHUNK, noise
from .signing import SIGNED_CHUNKS, SIGNED_TRAILER, UNSIGNED_TRAILER, Caller, batch_of, crc32

# All that may differ.
#
# 1. Headers about one exchange rather than the object. The body itself is compared, and so is the
#    Content-Length of a HEAD.
EXCHANGE_HEADERS = {"date", "server", "connection", "keep-alive", "transfer-encoding",
                    "content-length", "x-amz-request-id", "x-amz-id-2", "x-cache",
                    "x-ratelimit-limit", "x-ratelimit-remaining"}
# 2. The wording of an error, and the headers that describe its document. Its status and its code
#    agree, if the origin's has a code that can be read, and so do the headers that clients act on.
ERROR_HEADERS = re.compile("x-amz-(delete-marker|version-id)|access-control-")
# 3. A 304 may repeat more or fewer of the object's headers, as HTTP allows. It has the origin's
#    ETag, and may have one where the origin's 304 has none.
NOT_MODIFIED_HEADERS = re.compile("etag|access-control-")
# 4. Where the pages of a listing end, and their tokens. S3 may end a page early. The entries of all
#    pages agree, and no page has more than was asked for unless the origin's has.
PAGE_FIELDS = {"IsTruncated", "KeyCount", "ContinuationToken", "NextContinuationToken",
               "NextMarker"}
# 5. How a name is escaped under encoding-type=url, in the fields that the SDKs decode. They leave
#    the Prefix of a V1 listing as it is. RGW forgets to escape markers, so that a client which
#    decodes "a+b" gets that key twice. The daemon escapes them, unless it relays the listing.
DECODED_FIELDS = {"Key", "Prefix", "Delimiter", "Marker", "NextMarker", "StartAfter"}
# 6. Between twins, the values of names, times and ids.
TWIN_FIELDS = {"last-modified", "x-amz-version-id", "x-amz-copy-source-version-id",
               "x-goog-generation", "Bucket", "Location", "LastModified", "UploadId", "VersionId",
               "DeleteMarkerVersionId"}
# 7. The reply to a range may lack the object's checksum, even if the range is all of it.
# 8. Where the origin has a defect, the daemon may give what the origin would without it. A request
#    with this header asks the scripted origin for that.
WITHOUT_DEFECT = "x-test-without-defect"
# 9. A listing whose pages never end at the origin.
# 10. The daemon writes a listing itself, without the headers that MinIO puts on every reply.
SERVER_HEADERS = {"accept-ranges", "strict-transport-security", "vary", "x-content-type-options",
                  "x-xss-protection"}
# 11. A 404 that comes from a listing names no delete marker. The daemon makes none once it has
#     seen a marker in the bucket, so each restart is followed by a delete.

KEYS = ["a", "d/", "d/a b", "d/a+b", "d/e/f", "d-é%2F&<'", "line\nfeed"]
SIZES = [0, 5, 5, 100, CHUNK, CHUNK + 1, 2 * CHUNK + 7, 5 * CHUNK]
RANGES = ["0-", "0-0", "1-3", "4-", "5-", "0-9999999", "9999999-", f"{CHUNK - 1}-{CHUNK}",
          f"{CHUNK}-", f"7-{2 * CHUNK}", "-1", "-3", "-9999999"]
ODD_RANGES = ["3-1", "-0", "0-1,3-4", "x"]
ODD_DATES = ["2001-01-01T00:00:00Z", "Mon, 01 Jan 2001 01:00:00 +0100"]
PREFIXES = ["", "d", "d/", "d/a", "d/a ", "d/a+", "d/e/", "d-é", "line\n", "\n", "none/"]
CHECKSUM_MODE = {"x-amz-checksum-mode": "ENABLED"}
PAGES_MAX = 20
TRIES = 4

Way = namedtuple("Way", "endpoint bucket keys headers")


@dataclass
class Plan:
    """How the operations are fitted to an origin."""

    often: tuple = ()  # every third step is one of these
    keys: list = field(default_factory=lambda: KEYS)
    sizes: list = field(default_factory=lambda: SIZES)
    ranges: list = field(default_factory=lambda: RANGES)
    odd: bool = False  # whether to send ranges, dates and ETag lists that servers read differently
    always: dict = field(default_factory=dict)  # headers of every request
    reads: tuple = ()  # more headers, which reads have in turn
    queries: tuple = ()  # likewise parameters
    writes: tuple = ()  # likewise the headers of writes
    gzip: bool = False  # whether half of the objects are put with Content-Encoding: gzip
    raw_plus: bool = False  # whether a + in a path may go unescaped
    pages_folders: bool = True  # whether max-keys works together with a delimiter
    page_sizes: tuple = (0, 1, 2, 3)
    delimiters: tuple = ("/", "/", "/", "a")
    starts_anywhere: bool = True  # whether a marker may lie outside the prefix
    batch_size: int = 2  # of DeleteObjects
    streams: bool = True  # whether the origin takes aws-chunked bodies
    part_size: int = 100  # of a part before the last
    versioned: bool = False
    defect: str = None  # in its "reads" or in its "writes"
    signed: bool = True  # whether requests straight to the origin are


def without_namespace(element):
    return element.tag.rpartition("}")[2]


def flatten(element):
    """The text of an element, or a sorted tuple of what it holds."""
    if not len(element):
        return element.text or ""
    children = [(without_namespace(child), flatten(child)) for child in element]
    return tuple(sorted(children, key=repr))


def parse(body):
    try:
        return ElementTree.fromstring(body)
    except ElementTree.ParseError:
        return None


def summary(body):
    return f"{len(body)} bytes, MD5 {hashlib.md5(body).hexdigest()[:8]}"


def outcome(reply, method, is_document=False):
    """What is compared of a reply, as a dictionary."""
    if reply is None:
        return {"status": "cut short"}
    headers = {name: ", ".join(reply.headers.get_all(name))
               for name in map(str.lower, reply.headers) if name not in EXCHANGE_HEADERS}
    document = parse(reply.body) if is_document or reply.status >= 400 else None
    if reply.status >= 300:
        code = None if document is None else document.findtext("{*}Code")
        kept = NOT_MODIFIED_HEADERS if reply.status == 304 else ERROR_HEADERS
        return {"status": reply.status, "code": code,
                **{name: value for name, value in headers.items() if kept.match(name)}}
    if method == "HEAD":
        return {"status": reply.status, **headers, "content-length": reply.length}
    if document is None:
        return {"status": reply.status, **headers, "body": summary(reply.body)}
    fields = {}
    for child in document:
        fields.setdefault(without_namespace(child), []).append(flatten(child))
    return {"status": reply.status, **headers, **fields}


def between_twins(value, name=None):
    if name in TWIN_FIELDS:
        return "present"
    if isinstance(value, dict):
        return {key: between_twins(each, key) for key, each in value.items()}
    if isinstance(value, list):  # RGW deletes a batch in any order
        return sorted((between_twins(each) for each in value), key=repr)
    if isinstance(value, tuple):
        return tuple((key, between_twins(each, key)) for key, each in value)
    return value


def decoded(value, name=None):
    if isinstance(value, list):
        return [decoded(each, name) for each in value]
    if isinstance(value, tuple):
        return tuple((key, decoded(each, key)) for key, each in value)
    return unquote_plus(value) if name in DECODED_FIELDS else value


def unescaped_markers(page, parameters):
    """The fields of an encoded page that hold a name as it is."""
    names = [unquote_plus(dict(entry)[field])
             for kind, field in [("Contents", "Key"), ("CommonPrefixes", "Prefix")]
             for entry in page.get(kind, [])]
    meant = {"Marker": parameters.get("marker"), "StartAfter": parameters.get("start-after"),
             "NextMarker": max(names, default=None)}
    return [field for field, name in meant.items() if page.get(field) == [name]]


def is_excused(name, through, direct):
    if name == "code":
        return direct.get(name) is None
    if name == "etag":
        return direct["status"] == 304 and name not in direct
    if name.startswith("x-amz-checksum-"):
        return "content-range" in direct and name not in through and "by part" not in direct
    if name in SERVER_HEADERS:
        return "Contents" in direct and name not in through
    return name == "overfull" and direct.get(name)


def differing(through, direct):
    return [name for name in {*through, *direct}
            if through.get(name) != direct.get(name) and not is_excused(name, through, direct)]


def first_difference(through, direct):
    """Of two lists, only the entries at which they part."""
    if isinstance(through, list) and isinstance(direct, list):
        return next(pair for pair in zip_longest(through, direct) if pair[0] != pair[1])
    return through, direct


def query_of(parameters):
    given = {name: value for name, value in parameters.items() if value is not None}
    return "?" + urlencode(given, quote_via=quote) if given else ""


class Comparison:
    """`origin` has the bucket that the daemon serves, and an empty one named `twin`."""

    def __init__(self, origin, daemon, twin, plan):
        self.daemon, self.plan = daemon, plan
        self.through = Way(daemon.endpoint, origin.bucket, origin, plan.always)
        self.direct = Way(origin.endpoint, origin.bucket, origin if plan.signed else None,
                          plan.always)
        self.sound = self.direct._replace(headers={**plan.always, WITHOUT_DEFECT: "1"})
        self.twin = (self.sound if plan.defect == "writes" else self.direct)._replace(bucket=twin)
        self.versions = []  # a key, and the id of one of its versions in each bucket
        self.reads, self.queries, self.writes = (
            cycle([{}, *choices]) for choices in (plan.reads, plan.queries, plan.writes))
        self.differences = {}  # for each kind, the shortest example

    def run(self, seed, steps):
        """Returns a description of each kind of difference."""
        weights = {"get": 10, "head": 4, "get_range": 6, "get_if": 4, "get_part": 1, "list": 5,
                   "browse": 0.5,
                   "put": 3, "overwrite": 2, "put_streamed": 1, "copy": 1, "multipart": 1,
                   "delete": 1, "delete_batch": 0.5, "change_behind": 1, "restart": 0.1,
                   "list_versions": 0.5, "delete_version": 0.5}
        often = cycle(self.plan.often)
        self.random = random.Random(seed)
        for self.key in self.plan.keys:
            self.place = f"seed {seed}, at the start"
            self.put()
        if self.plan.odd:
            self.all_conditions()
            self.all_ranges()
        for number in range(steps):
            self.random = random.Random(f"{seed}/{number}")
            self.place = f"seed {seed}, step {number}"
            self.key = self.random.choice(self.plan.keys)
            (step,) = self.random.choices(list(weights), weights.values())
            getattr(self, next(often, step) if number % 3 == 0 else step)()
        return [f"{kind}: {example}" for kind, example in sorted(self.differences.items())]

    # Sending and comparing

    def send(self, way, *request):
        """The reply, or None if it was cut short. Like any SDK, it tries again when told to."""
        for _ in range(TRIES):
            reply = self.send_once(way, *request)
            if not reply or reply.status not in (408, 429, 503):
                break
        return reply

    def send_once(self, way, method, path, headers=None, body=None, form=None):
        url, headers = urlsplit(way.endpoint), {**way.headers, **(headers or {})}
        # Only x-amz-* must be signed, and the hooks with which R2's users add theirs may not.
        unsigned = "".join(f"{name}: {headers.pop(name)}\r\n" for name in list(headers)
                           if name.startswith("cf-"))
        with Connection((url.hostname, url.port), f"/{way.bucket}/") as connection:
            caller = Caller(connection, way.keys)
            request = caller.render_chunks(self.key, body, form, headers=headers) if form else \
                caller.render(method, f"/{way.bucket}{path}", headers, body)
            line, _, rest = request.partition(b"\r\n")
            if self.plan.raw_plus:
                line = re.sub(rb"^[^?]*", lambda path: path[0].replace(b"%20", b"+"), line)
            try:
                return caller.exchange(line + b"\r\n" + unsigned.encode() + rest, method)
            except (Truncated, ConnectionError):
                return None

    def compare(self, request, through, direct):
        """`request` is the method and then whatever describes it. Returns whether all agrees."""
        names = differing(through, direct)
        for name in ["status"] if "status" in names else names:
            ours, theirs = first_difference(through.get(name), direct.get(name))
            kind = f"{request[0]} {ours} for {theirs}" if name == "status" else \
                f"{request[0]}, {name}"
            example = (f"{' '.join(str(part) for part in request[1:] if part)} gives {ours!r}, "
                       f"and directly {theirs!r} ({self.place})")
            self.differences[kind] = min(self.differences.get(kind, example), example, key=len)
        return not names

    def compare_read(self, request, ask):
        through, direct = ask(self.through), ask(self.direct)
        if differing(through, direct) and self.plan.defect == "reads":
            direct = min(direct, ask(self.sound), key=lambda other: (
                other["status"] != through["status"], len(differing(through, other))))
        if (through["status"], direct["status"]) != (200, "no last page"):
            self.compare(request, through, direct)

    def read(self, method, headers=None, **parameters):
        path = self.path() + query_of(parameters)
        note = {"by part": True} if "partNumber" in parameters else {}
        self.compare_read((method, path, headers), lambda way: {
            **outcome(self.send(way, method, path, headers), method), **note})

    def write(self, request, act, keys=None):
        """act(way) makes a write and returns its outcome."""
        def held(way, key):
            reply = self.send(self.sound._replace(bucket=way.bucket), "GET", self.path(key),
                              {**CHECKSUM_MODE, "Accept-Encoding": "gzip"})
            return between_twins(outcome(reply, "GET"))

        keys = keys or [self.key]
        through, direct = act(self.through), act(self.twin)
        agree = self.compare(request, between_twins(through), between_twins(direct)) and all(
            [self.compare((f"stored by {request[0]}", *request[1:]), held(self.through, key),
                          held(self.twin, key)) for key in keys])
        if not agree:  # so that one difference does not bring others with it
            for way in (self.through, self.twin):
                for key in keys:
                    self.send(way, "DELETE", self.path(key))
        elif "x-amz-version-id" in direct and self.plan.versioned:
            self.versions.append((self.key, {self.through.bucket: through["x-amz-version-id"],
                                             self.twin.bucket: direct["x-amz-version-id"]}))

    # Choices

    def path(self, key=None):
        return "/" + encode(key or self.key)

    def body(self, size=None):
        return noise(self.random.choice(self.plan.sizes) if size is None else size,
                     self.random.random())

    def some_of(self, *choices, chance=0.25):
        return {name: value for choice in choices if self.random.random() < chance
                for name, value in choice.items()}

    def current(self):
        """The headers that the object has at the origin."""
        return self.send(self.sound, "HEAD", self.path()).headers

    def read_somehow(self, method, headers=None, **parameters):
        headers = {**self.some_of(CHECKSUM_MODE), **next(self.reads), **(headers or {}),
                   **self.some_of({"Origin": "http://app.example"}, {"Cache-Control": "no-cache"},
                                  chance=0.05)}
        parameters.update(next(self.queries))
        if self.plan.signed:
            parameters.update(self.some_of({"response-content-type": "text/csv"}, chance=0.1))
        if self.versions and self.random.random() < 0.3:
            self.key, ids = self.random.choice(self.versions[-8:])
            parameters["versionId"] = ids[self.direct.bucket]
        self.read(method, headers, **parameters)

    def write_headers(self):
        return {**self.some_of({"Content-Type": "text/plain"}, {"Cache-Control": "max-age=500"},
                               {"x-amz-meta-n": self.random.randrange(99)}),
                **next(self.writes),
                **self.some_of({"If-None-Match": "*"}, {"If-Match": '"other"'}, chance=0.05)}

    # Reads

    def get(self):
        self.read_somehow("GET")

    def head(self):
        self.read_somehow("HEAD", self.some_of({"Range": "bytes=1-3"}, chance=0.1))

    def get_range(self):
        ranges = self.plan.ranges + ODD_RANGES * self.plan.odd
        self.read_somehow("GET", {"Range": "bytes=" + self.random.choice(ranges)})

    def get_suffix(self):
        self.put(self.random.choice([0, 5]))
        self.read("GET")
        self.read("GET", {"Range": "bytes=-8"})

    def get_part(self):
        self.read_somehow(self.random.choice(["GET", "GET", "HEAD"]),
                          partNumber=self.random.choice([1, 1, 2, 3]))

    def get_if(self):
        current = self.current()
        etag = current["ETag"] or '"none"'
        modified = parsedate_to_datetime(current["Last-Modified"] or formatdate(1e9)).timestamp()
        etags = [etag, etag, '"other"']
        dates = [formatdate(modified + offset, usegmt=True) for offset in (-9, 0, 9)]
        if self.plan.odd:
            etags += ["*", f'"other", {etag}', etag.strip('"')]
            dates += ODD_DATES
        conditions = {"If-Match": etags, "If-None-Match": etags, "If-Modified-Since": dates,
                      "If-Unmodified-Since": dates}
        names = self.random.sample(list(conditions), self.random.choice([1, 1, 1, 2]))
        headers = {name: self.random.choice(conditions[name]) for name in names}
        self.read_somehow(self.random.choice(["GET", "GET", "HEAD"]),
                          {**headers, **self.some_of({"Range": "bytes=1-3"})})

    def all_conditions(self):
        """Each way in which the four conditions can hold, fail or be absent."""
        self.put_plainly(5)
        current = self.current()
        etags = [None, current["ETag"], '"other"']
        modified = parsedate_to_datetime(current["Last-Modified"]).timestamp()
        dates = [None, *(formatdate(modified + offset, usegmt=True) for offset in (-9, 0))]
        names = ["If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since"]
        for method, *values in product(["GET", "HEAD"], etags, etags, dates, dates):
            self.read(method, {name: value for name, value in zip(names, values) if value})

    def all_ranges(self):
        """Each range, on an object of each size."""
        for size, span in product(sorted({*self.plan.sizes}), self.plan.ranges + ODD_RANGES):
            if span == self.plan.ranges[0]:
                self.put_plainly(size)
            self.read("GET", {"Range": "bytes=" + span})

    def list(self):
        v2, choice = self.random.random() < 0.6, self.random.choice
        parameters = {
            "list-type": 2 if v2 else None, "prefix": choice([None, "d/", choice(PREFIXES)]),
            "delimiter": choice([None, None, *self.plan.delimiters]),
            "encoding-type": choice([None, "url"]),
            "max-keys": choice([None, None, *self.plan.page_sizes]),
            **self.some_of({"start-after" if v2 else "marker": choice([self.key, "d/b"])})}
        if parameters["delimiter"] and not self.plan.pages_folders:
            parameters["max-keys"] = None
            if parameters.get("marker", "").endswith(parameters["delimiter"]):
                del parameters["marker"]  # as if it asked for a second page
        if not self.plan.starts_anywhere and \
                not parameters.get("marker", "").startswith(parameters["prefix"] or ""):
            parameters.pop("marker", None)
        if v2:
            parameters.update(self.some_of({"fetch-owner": "true"}, chance=0.1))
        headers = self.some_of({"x-amz-optional-object-attributes": "RestoreStatus"}, chance=0.1)
        self.read_listing(parameters, headers)

    def browse(self):
        """What a file system does: it lists a folder, and then looks at names in it."""
        self.read_listing({"list-type": 2, "prefix": "d/", "delimiter": "/"})
        for self.key in self.plan.keys:
            self.read("HEAD")

    def read_listing(self, parameters, headers=None):
        self.compare_read(("listing", query_of(parameters), headers),
                          lambda way: self.walk(way, parameters, headers))

    def walk(self, way, parameters, headers):
        """The first page, with the entries of all the pages."""
        pages, following = [], {}
        while following is not None:
            reply = self.send(way, "GET", query_of({**parameters, **following}), headers)
            page = outcome(reply, "GET", is_document=True)
            if page.pop("EncodingType", None):
                as_it_is = [] if parameters["list-type"] else ["Prefix"]
                if reply.cache in (None, "BYPASS"):
                    as_it_is += unescaped_markers(page, parameters)
                page = {name: value if name in as_it_is else decoded(value, name)
                        for name, value in page.items()}
            pages.append(page)
            if page["status"] != 200:
                return page
            if len(pages) == PAGES_MAX:
                return {"status": "no last page"}
            following = self.next_page(page, parameters)
        whole = {name: value for name, value in pages[0].items() if name not in PAGE_FIELDS}
        for name in ("Contents", "CommonPrefixes"):
            whole[name] = [entry for page in pages for entry in page.get(name, [])]
        sizes = [len(page.get("Contents", []) + page.get("CommonPrefixes", [])) for page in pages]
        limit = parameters.get("max-keys")
        return {**whole, "overfull": limit is not None and max(sizes) > limit}

    @staticmethod
    def next_page(page, parameters):
        if page.get("IsTruncated") != ["true"] or parameters.get("max-keys") == 0:
            return None
        if parameters["list-type"]:
            token = page.get("NextContinuationToken")
            return token and {"continuation-token": token[0]}
        keys = [dict(entry)["Key"] for entry in page.get("Contents", [])]
        marker = page.get("NextMarker") or keys
        return {"marker": marker[-1]} if marker else None

    def list_versions(self):
        self.compare_read(("listing", "?versions"), lambda way: outcome(
            self.send(way, "GET", "?versions="), "GET", is_document=True))

    # Writes

    def put(self, size=None, form=None):
        body, headers = self.body(size), self.write_headers()
        if self.plan.gzip and self.random.random() < 0.5:
            body, headers["Content-Encoding"] = gzip.compress(body, mtime=0), "gzip"
        if form:
            headers.setdefault("Content-Encoding", "aws-chunked")
        else:
            headers.update(self.some_of({"x-amz-checksum-crc32": crc32(body)}))
        path = self.path()
        self.write(("PUT", path, f"of {len(body)} bytes", form, headers),
                   lambda way: outcome(self.send(way, "PUT", path, headers, body, form), "PUT"))

    def put_plainly(self, size):
        for way in (self.through, self.twin):
            assert self.send(way, "PUT", self.path(), {}, noise(size)).status == 200

    def put_streamed(self):
        form = self.random.choice([UNSIGNED_TRAILER, SIGNED_CHUNKS, SIGNED_TRAILER])
        self.put(self.random.choice([5, 5 * CHUNK]), form if self.plan.streams else None)

    def overwrite(self):
        """With the same size, and nearly always within the same second."""
        size = self.random.choice(SIZES[1:])
        for _ in range(2):
            self.put(size)
            self.read("GET")

    def change_behind(self):
        """Changes the object at the origin. A client that knows so must not get the old one."""
        def put(way, size):
            self.send(way, "PUT", self.path(), {}, noise(size))

        put(self.through, 10)
        self.read("GET")
        old = self.current()["ETag"]
        put(self.sound, 11)
        new = self.current()["ETag"]
        knows_etag = self.plan.odd and self.random.random() < 0.5 and new != old
        self.read("GET", {"If-Match": new} if knows_etag else {"Cache-Control": "no-cache"})
        for way, size in [(self.twin, 10), (self.twin, 11), (self.twin, 12), (self.through, 12)]:
            put(way, size)

    def copy(self):
        def act(way):
            named = {**headers, "x-amz-copy-source": f"/{way.bucket}/{source}"}
            return outcome(self.send(way, "PUT", self.path(), named, b""), "PUT", is_document=True)

        source = encode(self.random.choice(self.plan.keys))
        source = source.replace("%20", "+") if self.plan.raw_plus else source
        headers = {**self.write_headers(), **self.some_of({"x-amz-metadata-directive": "REPLACE"})}
        self.write(("copy", source, "to", self.path(), headers), act)

    def multipart(self):
        def call(way, method, query, *request):
            reply = self.send(way, method, self.path() + query_of(query), *request)
            return outcome(reply, method, is_document=True)

        def act(way):
            created = call(way, "POST", {"uploads": ""}, headers, b"")
            if created["status"] != 200:
                return created
            upload, parts = {"uploadId": created["UploadId"][0]}, {}
            for number in order:
                body = bodies[number - 1]
                part = call(way, "PUT", {"partNumber": number, **upload},
                            {"x-amz-checksum-crc32": crc32(body)} if checked else {}, body)
                if part["status"] != 200:
                    return part
                checksum = f"<ChecksumCRC32>{crc32(body)}</ChecksumCRC32>" if checked else ""
                parts[number] = (f"<Part><PartNumber>{number}</PartNumber>"
                                 f"<ETag>{part.get('etag')}</ETag>{checksum}</Part>")
            if aborted:
                return call(way, "DELETE", upload)
            named = "".join(part for _, part in sorted(parts.items()))
            return call(way, "POST", upload, {"Content-Type": "application/xml"},
                        f"<CompleteMultipartUpload>{named}</CompleteMultipartUpload>".encode())

        order = self.random.choice([[1], [1, 2], [2, 1], [2, 1, 2]])
        bodies = [self.body(self.plan.part_size), self.body() + b"!"][-max(order):]
        checked, aborted = self.random.random() < 0.6, self.random.random() < 0.2
        headers = {"x-amz-checksum-algorithm": "CRC32"} if checked else {}
        self.write(("multipart", self.path(), order, headers), act)
        self.read("GET", CHECKSUM_MODE)
        self.get_part()

    def delete(self):
        self.write(("DELETE", self.path()),
                   lambda way: outcome(self.send(way, "DELETE", self.path()), "DELETE"))

    def delete_batch(self):
        keys = self.random.sample(self.plan.keys, self.plan.batch_size)
        body = batch_of(*map(escape, keys))
        headers = {"Content-MD5": base64.b64encode(hashlib.md5(body).digest()).decode()}
        self.write(("DeleteObjects", keys), lambda way: outcome(
            self.send(way, "POST", "?delete=", headers, body), "POST", is_document=True), keys)

    def delete_version(self):
        def act(way):
            path = self.path() + query_of({"versionId": ids[way.bucket]})
            return outcome(self.send(way, "DELETE", path), "DELETE")

        if self.versions:
            self.key, ids = self.random.choice(self.versions[-8:])
            self.write(("DELETE", self.path(), "by version"), act)

    def restart(self):
        self.through = self.through._replace(endpoint=self.daemon.restart().endpoint)
        if self.plan.versioned:
            self.delete()
