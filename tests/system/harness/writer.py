"""Signed requests on a raw socket, for tests that must see each reply or its absence."""

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from .client import Connection

KEYS = Credentials("WRITERKEY00000000001", "writer/secret+for-loopback-only")

# The part of a settings file that lets those keys do anything to the objects in "bucket".
WRITER = f"""
[client writer]
access_key_id = {KEYS.access_key}
secret_access_key = {KEYS.secret_key}
read = bucket/
write = bucket/
"""


def send_signed(connection: Connection, method: str, key: str,
                body: bytes | None = None, query: str = "") -> Connection:
    path = connection.path(key, query)
    request = AWSRequest(method, f"http://{connection.host}{path}", data=body,
                         headers={"Host": connection.host})
    S3SigV4Auth(KEYS, "s3", "us-east-1").add_auth(request)
    return connection.send(method, path, dict(request.headers.items()), body)
