"""Requests as the origin reads them, and replies as it is about to send them."""

import copy
import http.client
import re
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, unquote_plus
from xml.sax.saxutils import escape

NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"


def read_chunks(stream):
    """Undoes HTTP's chunked coding or aws-chunked: ([(extension, bytes)], trailers)."""
    chunks = []
    while not chunks or chunks[-1][1]:
        size, _, extension = stream.readline().strip().partition(b";")
        if not size:
            raise EOFError
        data = read_exactly(stream, int(size, 16))
        chunks.append((extension.decode(), data))
        if data:
            stream.readline()
    return chunks, http.client.parse_headers(stream)


def read_exactly(stream, count):
    data = stream.read(count)
    if len(data) < count:
        raise EOFError
    return data


class Request:
    def __init__(self, line, headers, connection):
        self.method, self.target, _ = line.decode("latin-1").split(" ")
        self.headers = headers
        self.connection = connection  # numbered from 0, in the order of arrival
        path, _, query = self.target.partition("?")
        self.read_path(path)
        self.parameters = parse_qsl(query, keep_blank_values=True)
        self.query = dict(self.parameters)
        self.range = headers["Range"]
        self.body = b""
        self.raw_body = b""  # with any aws-chunked framing
        self.trailers = {}
        self.unlisted = set()  # keys that a habit keeps out of this listing
        self.order = str  # the sort key of a name in this listing
        self.access_key_id = None  # once the signature has been verified
        self.status = None  # once there is a reply

    def __repr__(self):
        return f"<{self.method} {self.target} {self.range or ''} -> {self.status}>"

    def read_path(self, path):
        # S3 reads a raw + in a path as a space.
        self.path = unquote_plus(path, errors="surrogateescape")
        self.bucket, _, self.key = self.path[1:].partition("/")

    def changed(self, headers=None, query=None, **attributes):
        """A copy that differs so. A header or a parameter whose value is None is left out."""
        other = copy.copy(self)
        other.headers = copy.deepcopy(self.headers)
        for name, value in (headers or {}).items():
            del other.headers[name]
            if value is not None:
                other.headers[name] = value
        other.query = {name: value for name, value in {**self.query, **(query or {})}.items()
                       if value is not None}
        vars(other).update(range=other.headers["Range"], **attributes)
        return other

    @property
    def start(self):
        """The first byte that was asked for."""
        match = re.match(r"bytes=(\d+)-", self.headers["Range"] or "")
        return int(match[1]) if match else 0

    @property
    def operation(self):
        """S3's name for the call."""
        marks = {*self.query, *(["copy"] if "x-amz-copy-source" in self.headers else [])}
        for method, mark, name in OBJECT_CALLS if self.key else BUCKET_CALLS:
            if method == self.method and (mark in marks if mark else not marks & SUBRESOURCES):
                return name
        return "Other"


SUBRESOURCES = {"acl", "attributes", "cors", "lifecycle", "policy", "tagging", "torrent",
                "uploadId", "uploads", "versioning", "versions"}

OBJECT_CALLS = [
    ("POST", "uploads", "CreateMultipartUpload"),
    ("PUT", "uploadId", "UploadPart"),
    ("POST", "uploadId", "CompleteMultipartUpload"),
    ("DELETE", "uploadId", "AbortMultipartUpload"),
    ("GET", "uploadId", "ListParts"),
    ("PUT", "copy", "CopyObject"),
    ("GET", None, "GetObject"),
    ("HEAD", None, "HeadObject"),
    ("PUT", None, "PutObject"),
    ("DELETE", None, "DeleteObject"),
]

BUCKET_CALLS = [
    ("GET", "location", "GetBucketLocation"),
    ("GET", "list-type", "ListObjectsV2"),
    ("GET", "versions", "ListObjectVersions"),
    ("GET", "uploads", "ListMultipartUploads"),
    ("POST", "delete", "DeleteObjects"),
    ("GET", None, "ListObjects"),
    ("HEAD", None, "HeadBucket"),
    ("PUT", None, "CreateBucket"),
    ("DELETE", None, "DeleteBucket"),
]


@dataclass
class Reply:
    status: int = 200
    headers: dict = field(default_factory=dict)  # a value of None leaves a header out
    body: object = b""  # bytes or Generated
    span: range = None  # the part of `body` to send; all of it by default
    rate: int = None  # bytes a second
    # Functions to call once the head and so many bytes of the body have been sent.
    interruptions: dict = field(default_factory=dict)

    @property
    def content(self):
        span = self.span or range(len(self.body))
        return self.body[span.start:span.stop]


class Hangup(Exception):
    """Raised by a hook or an interruption to end the connection."""

    def __init__(self, reset=False):
        self.reset = reset


class S3Error(Exception):
    def __init__(self, status, code, headers=None, message=None):
        fields = [("Code", code), ("Message", message or code)]
        self.reply = document("Error", fields, status, headers)


def elements(fields):
    """XML for (name, value) pairs. A list nests, and None is left out."""
    def text(value):
        if isinstance(value, list):
            return elements(value)
        if isinstance(value, bool):
            return str(value).lower()
        return escape(str(value), {'"': "&quot;", "\r": "&#13;"})

    return "".join(f"<{name}>{text(value)}</{name}>" for name, value in fields if value is not None)


def document(root, fields, status=200, headers=None):
    namespace = "" if root == "Error" else f' xmlns="{NAMESPACE}"'
    content = fields if isinstance(fields, str) else elements(fields)
    body = f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}{namespace}>{content}</{root}>'
    return Reply(status, {"Content-Type": "application/xml", **(headers or {})}, body.encode())
