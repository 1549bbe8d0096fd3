"""HTTP on a raw socket: what a test writes is what is sent, and no path is normalised."""

import http.client
import re
import socket
import struct
from urllib.parse import quote
from xml.etree import ElementTree

from .wait import PATIENCE


class Truncated(Exception):
    """The connection ended inside a reply. `received` is as much of the body as came."""

    def __init__(self, received=b""):
        super().__init__(f"the connection ended after {len(received)} bytes of body")
        self.received = received


def encode(key):
    return quote(key, safe="/")


def reset_on_close(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def render_head(first_line, headers):
    lines = [first_line, *(f"{name}: {value}" for name, value in headers.items()), "", ""]
    return "\r\n".join(lines).encode("latin-1")


class Response:
    """A status and headers. The body is read by read() or finish(), or when it is looked at."""

    def __init__(self, stream, method):
        line = stream.readline()
        if not line:
            raise Truncated()
        match = re.fullmatch(rb"HTTP/1\.[01] (\d{3}) [^\r\n]*\r\n", line)
        assert match, f"not a status line: {line[:200]!r}"
        self.status = int(match[1])
        self.headers = http.client.parse_headers(stream)
        self._stream = stream
        self._received = bytearray()
        self._chunked = False
        self._left = 0
        if method != "HEAD" and self.status >= 200 and self.status not in (204, 304):
            self._chunked = self.headers["Transfer-Encoding"] == "chunked"
            self._left = self.length

    def __repr__(self):
        return f"<Response {self.status} {dict(self.headers)}>"

    @property
    def length(self):
        return int(self.headers["Content-Length"]) if "Content-Length" in self.headers else None

    @property
    def cache(self):
        return self.headers["X-Cache"]

    @property
    def body(self):
        return bytes(self.finish()._received)

    @property
    def error(self):
        """The status, and the code in S3's error document."""
        document = ElementTree.fromstring(self.body)
        assert document.tag == "Error"
        return self.status, document.findtext("Code")

    def read(self, count):
        """The next `count` bytes of a body that has a Content-Length."""
        part = self._take(min(count, self._left))
        self._left -= len(part)
        return part

    def finish(self):
        if self._chunked:
            self._read_chunks()
        elif self._left is None:
            self._received += self._stream.read()
        elif self._left:
            self._take(self._left)
        self._chunked, self._left = False, 0
        return self

    def _take(self, count):
        goal = len(self._received) + count
        while len(self._received) < goal:
            try:
                part = self._stream.read1(min(goal - len(self._received), 1 << 20))
            except ConnectionResetError:
                part = b""
            if not part:
                raise Truncated(bytes(self._received))
            self._received += part
        return bytes(self._received[goal - count:])

    def _read_chunks(self):
        while line := self._stream.readline():
            size = int(line, 16)
            self._take(size)
            assert self._stream.readline() == b"\r\n"
            if size == 0:
                return
        raise Truncated(bytes(self._received))


class Connection:
    """`root` is what stands before a key in a path. A small `window` makes a slow client."""

    def __init__(self, address, root="/", window=None, tls=None):
        host, port = address
        self.socket = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
        self.socket.settimeout(PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if window:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
        self.socket.connect(address)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname=host)
        self.host = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self.root = root
        self.worker = None  # set by Daemon.connect_to_each_worker()
        self._stream = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._stream.close()
        self.socket.close()

    def reset(self):
        reset_on_close(self.socket)
        self.close()

    def half_close(self):
        self.socket.shutdown(socket.SHUT_WR)

    def path(self, key, query=""):
        return self.root + encode(key) + (query and "?" + query)

    def render(self, method, target, headers=None, body=None, version="1.1"):
        """A request's bytes. A header whose value is None is left out."""
        length = None if body is None else len(body)
        fields = {"Host": self.host, "Content-Length": length, **(headers or {})}
        fields = {name: value for name, value in fields.items() if value is not None}
        return render_head(f"{method} {target} HTTP/{version}", fields) + (body or b"")

    def send_raw(self, data):
        self.socket.sendall(data)
        return self

    def send(self, *request, **options):
        return self.send_raw(self.render(*request, **options))

    def send_get(self, key, headers=None, query=""):
        return self.send("GET", self.path(key, query), headers)

    def response(self, method="GET"):
        """Waits for the head of the next reply."""
        return Response(self._stream, method)

    def request(self, method, *request, **options):
        return self.send(method, *request, **options).response(method).finish()

    def get(self, key, headers=None, query=""):
        return self.request("GET", self.path(key, query), headers)

    def head(self, key, headers=None, query=""):
        return self.request("HEAD", self.path(key, query), headers)

    def read_to_end(self):
        """Waits for the peer to close, and returns what it sent until then."""
        rest = bytearray()
        try:
            while part := self._stream.read1():
                rest += part
        except ConnectionResetError:
            pass
        return bytes(rest)


def fetch(address, target):
    with Connection(address) as connection:
        return connection.request("GET", target)
