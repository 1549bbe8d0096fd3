"""Just enough of S3 to show a cache: one public bucket of sample objects, on a slow link."""

import hashlib
import random
import re
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

BUCKET = "demo"
LATENCY = 0.03  # seconds before each reply
RATE = 20_000_000  # bytes a second, for each connection
PIECE = 256 * 1024


class Sample:
    def __init__(self, content_type: str, body: bytes) -> None:
        self.body = memoryview(body)
        self.headers = {
            "Content-Type": content_type,
            "ETag": f'"{hashlib.md5(body, usedforsecurity=False).hexdigest()}"',
            "Last-Modified": formatdate(usegmt=True),
        }


SAMPLES = {
    f"/{BUCKET}/hello.txt": Sample("text/plain", b"Hello from the demo origin.\n"),
    f"/{BUCKET}/large.bin": Sample("application/octet-stream",
                                   random.Random(0).randbytes(64 << 20)),
}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        time.sleep(LATENCY)
        sample = SAMPLES.get(unquote(self.path.partition("?")[0]))
        if not sample:
            self.refuse(404, "NoSuchKey")
        elif self.headers.get("If-Match") not in (None, sample.headers["ETag"]):
            self.refuse(412, "PreconditionFailed")
        elif asked := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            self.reply_with_range(sample, int(asked[1]), int(asked[2]))
        else:
            self.reply(200, sample.headers, sample.body)

    do_HEAD = do_GET

    def reply_with_range(self, sample: Sample, first: int, last: int) -> None:
        if part := sample.body[first:last + 1]:
            span = f"bytes {first}-{first + len(part) - 1}/{len(sample.body)}"
            self.reply(206, {**sample.headers, "Content-Range": span}, part)
        else:
            self.refuse(416, "InvalidRange")

    def refuse(self, status: int, code: str) -> None:
        body = f"<Error><Code>{code}</Code></Error>\n".encode()
        self.reply(status, {"Content-Type": "application/xml"}, memoryview(body))

    def reply(self, status: int, headers: dict[str, str], body: memoryview) -> None:
        self.send_response_only(status)
        for name, value in {**headers, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            for start in range(0, len(body), PIECE):
                time.sleep(self.wfile.write(body[start:start + PIECE]) / RATE)

    def handle(self) -> None:
        try:
            super().handle()
        except ConnectionError:
            pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128


def start() -> str:
    """Serves until the program ends. Returns the endpoint."""
    server = Server(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"
