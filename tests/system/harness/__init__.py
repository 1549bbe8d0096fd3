"""What the system tests are made of. The fixtures are in conftest.py.

origin/     an S3 server that records requests and misbehaves on demand
rgw         a real S3 server
daemon      the binary under test, with its directories and its log
hooks       its clock, fail points and flags
client      HTTP on a raw socket
"""

from .client import Connection, Truncated, encode
from .content import CHUNK, GIB, KIB, MIB, Generated, noise
from .wait import wait_until

__all__ = [
    "CHUNK", "GIB", "KIB", "MIB", "Connection", "Generated", "Truncated", "encode", "noise",
    "wait_until",
]
