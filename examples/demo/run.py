"""Runs objcached in the foreground, with a cache that is removed afterwards.

    run.py OBJCACHED [OPTION]...

With AWS_BUCKET set it serves that bucket, with the other AWS variables. Without, it serves sample
objects from a slow origin on this machine. The options go to objcached.
"""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile

import origin

CURL = "curl -so /dev/null -w '%{http_code} %header{x-cache} in %{time_total} s\\n'"


def local_address(variable: str, usual_port: int) -> str:
    """The port that the user chose, or the usual one, or any when that is taken."""
    if variable in os.environ:
        return f"127.0.0.1:{os.environ[variable]}"
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", usual_port))
        except OSError:
            return "127.0.0.1:0"
    return f"127.0.0.1:{usual_port}"


def instructions(addresses: dict[str, str], bucket: str | None) -> str:
    url = f"http://{addresses['data']}/{'KEY' if bucket else 'large.bin'}"
    source = (f"s3://{bucket}. Put one of its keys in place of KEY" if bucket else
              "hello.txt and large.bin (64 MiB) from a slow demo origin")
    return f"""
objcached is serving {source}.
In another terminal, the first of these shows a MISS and the second a HIT:

  {CURL} {url}
  {CURL} {url}

Its counters:

  curl -s http://{addresses['metrics']}/metrics

Ctrl-C stops it and removes the cache.
"""


def supervise(command: list[str], environment: dict[str, str], bucket: str | None) -> int:
    # In a group of its own, so that Ctrl-C reaches it once, as a request to drain.
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True,
                          start_new_session=True) as daemon:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda *_: daemon.terminate())
        assert daemon.stderr
        addresses = {}
        for line in daemon.stderr:
            print(line, end="", file=sys.stderr)
            if listening := re.search(r"listening on (\S+) \((\w+)\)", line):
                addresses[listening[2]] = listening[1]
            elif line.endswith(" ready\n"):
                print(instructions(addresses, bucket), flush=True)
        return daemon.wait()


def main() -> int:
    if len(sys.argv) < 2:
        print(__doc__, file=sys.stderr)
        return 2
    bucket = os.environ.get("AWS_BUCKET")
    environment = {name: value for name, value in os.environ.items()
                   if bucket or not name.startswith("AWS_")}
    environment.setdefault("AWS_EC2_METADATA_DISABLED", "true")
    with tempfile.TemporaryDirectory(prefix="objcached-demo-") as directory:
        settings = [
            f"server.listen={local_address('WEB_PORT', 8080)}",
            f"server.metrics_listen={local_address('PROM_PORT', 8083)}",
            f"server.run_dir={directory}/run",
            f"cache.dirs={directory}",
            "cache.max_bytes=1G",
            "cache.min_free=256M",
        ]
        if not bucket:
            settings += [f"origin.endpoint={origin.start()}", f"origin.bucket={origin.BUCKET}",
                         "origin.credentials=none"]
        options = [word for setting in settings for word in ("-o", setting)]
        return supervise([sys.argv[1], *options, *sys.argv[2:]], environment, bucket)


if __name__ == "__main__":
    sys.exit(main())
