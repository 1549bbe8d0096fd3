"""Checks SigV4 as S3 does, with botocore as the independent signer."""

import calendar
import hashlib
import io
import re
import time
from urllib.parse import quote

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from .messages import S3Error, read_chunks

AUTHORIZATION = re.compile(r"AWS4-HMAC-SHA256 Credential=([^/]+)/\d{8}/([^/]+)/s3/aws4_request, ?"
                           r"SignedHeaders=([^,]+), ?Signature=([0-9a-f]{64})")
SKEW_MAX = 15 * 60


def sha256(data):
    return hashlib.sha256(data).hexdigest()


class Signer(S3SigV4Auth):
    def __init__(self, request, names, credentials, region):
        super().__init__(credentials, "s3", region)
        path = quote(request.path, errors="surrogateescape")
        self.signed = AWSRequest(request.method, f"http://host{path}", params=request.parameters)
        self.signed.context["timestamp"] = request.headers["x-amz-date"]
        for name in names:
            for value in request.headers.get_all(name, []):
                self.signed.headers[name.lower()] = value

    def headers_to_sign(self, request):
        return request.headers

    def of_request(self):
        canonical = self.canonical_request(self.signed)
        return self.signature(self.string_to_sign(self.signed, canonical), self.signed)

    def of_chunk(self, previous, data):
        lines = ["AWS4-HMAC-SHA256-PAYLOAD", self.signed.context["timestamp"],
                 self.credential_scope(self.signed), previous, sha256(b""), sha256(data)]
        return self.signature("\n".join(lines), self.signed)


def verify(request, keys, region, now):
    """Raises S3Error, or sets the request's access_key_id and undoes aws-chunked.

    `keys` maps each access key id to its secret and its session token.
    """
    headers = request.headers
    match = AUTHORIZATION.fullmatch(headers["Authorization"])
    if not match or not headers["x-amz-date"] or not headers["x-amz-content-sha256"]:
        raise S3Error(400, "AuthorizationHeaderMalformed")
    access_key_id, signed_region, names, signature = match.groups()
    if signed_region != region:
        raise S3Error(400, "AuthorizationHeaderMalformed", {"x-amz-bucket-region": region})
    if access_key_id not in keys:
        raise S3Error(403, "InvalidAccessKeyId")
    secret, token = keys[access_key_id]
    if headers["x-amz-security-token"] != token:
        raise S3Error(400, "InvalidToken")
    names = set(names.split(";"))
    if {name for name in map(str.lower, headers) if re.match("host$|x-amz-", name)} - names:
        raise S3Error(403, "AccessDenied")
    signer = Signer(request, names, Credentials(access_key_id, secret), region)
    if signer.of_request() != signature:
        raise S3Error(403, "SignatureDoesNotMatch")
    signed_at = calendar.timegm(time.strptime(headers["x-amz-date"], "%Y%m%dT%H%M%SZ"))
    if abs(signed_at - now) > SKEW_MAX:
        raise S3Error(403, "RequestTimeTooSkewed")
    verify_payload(request, signer, signature)
    request.access_key_id = access_key_id


def verify_payload(request, signer, signature):
    claim = request.headers["x-amz-content-sha256"]
    if not claim.startswith("STREAMING-"):
        if claim not in ("UNSIGNED-PAYLOAD", sha256(request.body)):
            raise S3Error(400, "XAmzContentSHA256Mismatch")
        return
    try:
        chunks, request.trailers = read_chunks(io.BytesIO(request.body))
    except (EOFError, ValueError):
        raise S3Error(400, "IncompleteBody") from None
    for extension, data in chunks if "HMAC" in claim else []:
        signature = signer.of_chunk(signature, data)
        if extension != f"chunk-signature={signature}":
            raise S3Error(403, "SignatureDoesNotMatch")
    request.body = b"".join(data for _, data in chunks)
    if request.headers["x-amz-decoded-content-length"] != str(len(request.body)):
        raise S3Error(400, "IncompleteBody")
