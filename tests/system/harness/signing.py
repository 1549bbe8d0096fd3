"""SigV4 over the raw client, so that a test can sign one thing and send another."""

import base64
import hashlib
import time
import zlib
from collections import namedtuple
from urllib.parse import quote, urlencode

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

Keys = namedtuple("Keys", "access_key_id secret_access_key")

UNSIGNED_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
SIGNED_CHUNKS = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
SIGNED_TRAILER = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def crc32(data):
    return base64.b64encode(zlib.crc32(data).to_bytes(4, "big")).decode()


def client_section(name, keys, read="", write=""):
    """A [client] for a settings file."""
    fields = {**keys._asdict(), "read": read, "write": write}
    lines = [f"{field} = {value}\n" for field, value in fields.items() if value]
    return f"[client {name}]\n" + "".join(lines)


def batch_of(*keys):
    """The body of a DeleteObjects."""
    objects = "".join(f"<Object><Key>{key}</Key></Object>" for key in keys)
    return f"<Delete>{objects}</Delete>".encode()


class Signature(S3SigV4Auth):
    """Of one request. `age` is how many seconds ago it was made."""

    def __init__(self, keys, age=0):
        super().__init__(Credentials(keys.access_key_id, keys.secret_access_key), "s3", "us-east-1")
        self.date = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time() - age))
        self.scope_line = f"{self.date[:8]}/us-east-1/s3/aws4_request"
        self.credential = f"{keys.access_key_id}/{self.scope_line}"

    def headers_to_sign(self, request):
        return request.headers

    def payload(self, request):
        return request.headers.get("x-amz-content-sha256", "UNSIGNED-PAYLOAD")

    def canonical_request(self, request):
        return "\n".join([*super().canonical_request(request).split("\n")[:-1],
                          self.payload(request)])

    def of_request(self, method, target, headers):
        self.request = AWSRequest(method, f"http://host{target}", headers)
        self.request.context["timestamp"] = self.date
        canonical = self.canonical_request(self.request)
        self.last = self.signature(self.string_to_sign(self.request, canonical), self.request)
        return self.last

    def of_next(self, kind, *hashes):
        lines = [f"AWS4-HMAC-SHA256-{kind}", self.date, self.scope_line, self.last, *hashes]
        self.last = self.signature("\n".join(lines), self.request)
        return self.last


class Caller:
    """Requests on one connection, signed with `keys` unless those are None."""

    def __init__(self, connection, keys):
        self.connection, self.keys = connection, keys

    def sign(self, method, target, headers=None, body=None, age=0):
        """The headers to send. `signature` then goes on to the chunks of the body."""
        if not self.keys:
            return headers or {}
        self.signature = signature = Signature(self.keys, age)
        given = {name.lower(): str(value) for name, value in (headers or {}).items()}
        signed = {"host": self.connection.host, "x-amz-date": signature.date,
                  "x-amz-content-sha256": sha256(body or b""), **given}
        value = signature.of_request(method, target, signed)
        authorization = (f"AWS4-HMAC-SHA256 Credential={signature.credential}, "
                         f"SignedHeaders={';'.join(sorted(signed))}, Signature={value}")
        return {"Host": signed.pop("host"), **signed, "Authorization": authorization}

    def presign(self, method, target, expires=60, age=0):
        signature = Signature(self.keys, age)
        target += "&" if "?" in target else "?"
        target += urlencode({
            "X-Amz-Algorithm": "AWS4-HMAC-SHA256", "X-Amz-Credential": signature.credential,
            "X-Amz-Date": signature.date, "X-Amz-Expires": expires, "X-Amz-SignedHeaders": "host",
        }, quote_via=quote)
        value = signature.of_request(method, target, {"host": self.connection.host})
        return f"{target}&X-Amz-Signature={value}"

    def render(self, method, target, headers=None, body=None, **options):
        signed = self.sign(method, target, headers, body, **options)
        return self.connection.render(method, target, signed, body)

    def render_chunks(self, key, body, form, checksum=None, size=50_000, headers=None):
        """A PUT in aws-chunked framing. `checksum` replaces the true CRC32 in the trailer."""
        target = self.connection.path(key)
        trailer = f"x-amz-checksum-crc32:{checksum or crc32(body)}" if "TRAILER" in form else ""
        signed = self.sign("PUT", target, {
            "x-amz-content-sha256": form, "x-amz-decoded-content-length": len(body),
            **({"x-amz-trailer": "x-amz-checksum-crc32"} if trailer else {}), **(headers or {})})
        lines = []
        for chunk in [*(body[at:at + size] for at in range(0, len(body), size)), b""]:
            line = f"{len(chunk):x}"
            if "HMAC" in form:
                value = self.signature.of_next("PAYLOAD", sha256(b""), sha256(chunk))
                line += f";chunk-signature={value}"
            lines += [line.encode(), chunk] if chunk else [line.encode()]
        if trailer:
            lines.append(trailer.encode())
        if form == SIGNED_TRAILER:
            value = self.signature.of_next("TRAILER", sha256(f"{trailer}\n".encode()))
            lines.append(f"x-amz-trailer-signature:{value}".encode())
        return self.connection.render("PUT", target, signed, b"\r\n".join([*lines, b"", b""]))

    def exchange(self, data, method="PUT"):
        return self.connection.send_raw(data).response(method).finish()

    def send(self, *request, **options):
        return self.connection.send_raw(self.render(*request, **options))

    def request(self, method, *request, **options):
        return self.exchange(self.render(method, *request, **options), method)

    def get(self, key, headers=None, query=""):
        return self.request("GET", self.connection.path(key, query), headers)

    def put(self, key, body, headers=None, query=""):
        return self.request("PUT", self.connection.path(key, query), headers, body)

    def delete(self, key):
        return self.request("DELETE", self.connection.path(key))
