"""A scripted S3 origin, in the test's own process.

server      sockets, and the record of requests
faults      stalls, failures and wrong answers
signature   SigV4, checked with botocore
operations  what each S3 call does
listing     ListObjects
store       buckets and versions
messages    requests and replies
"""

from .messages import Reply, S3Error
from .server import Origin

__all__ = ["Origin", "Reply", "S3Error"]
