"""Running objcache-ctl and objcache-stat against a Daemon."""

import contextlib
import fcntl
import json
import os
import pty
import select
import struct
import subprocess
import termios

from .daemon import BUILD, CLEAN_ENVIRONMENT
from .wait import PATIENCE, wait_until


def url(daemon, key):
    return f"s3://{daemon.bucket}/{key}"


def ctl(daemon, *arguments, status=0, **options):
    result = daemon.run_tool("objcache-ctl", *arguments, **options)
    assert result.returncode == status, result.stderr
    return result


def inspect(daemon, *keys):
    output = ctl(daemon, "inspect", "--json", *(url(daemon, key) for key in keys)).stdout
    return [json.loads(line) for line in output.splitlines()]


@contextlib.contextmanager
def running(daemon, name, *arguments, **options):
    """A tool in the background, with pipes unless `options` say otherwise."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": CLEAN_ENVIRONMENT,
               **options}
    command = [BUILD / name, "--run-dir", daemon.run_dir, *arguments]
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Terminal:
    def __init__(self, process, master):
        self.process, self._master = process, master
        self.output = b""

    def wait_for(self, text):
        def has_come():
            while select.select([self._master], [], [], 0)[0]:
                self.output += os.read(self._master, 65536)
            return text.encode() in self.output

        wait_until(has_come, f"{text!r} on the terminal")

    def type(self, keys):
        os.write(self._master, keys.encode())

    def wait(self):
        wait_until(lambda: self.wait_for("") or self.process.poll() is not None, "the tool to end")
        return self.process.wait(PATIENCE)


@contextlib.contextmanager
def on_terminal(daemon, name, *arguments, rows=30, columns=100):
    master, slave = pty.openpty()
    fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("HHHH", rows, columns, 0, 0))
    environment = {**CLEAN_ENVIRONMENT, "TERM": "xterm", "LC_ALL": "C.UTF-8"}
    try:
        with running(daemon, name, *arguments, stdin=slave, stdout=slave, stderr=slave,
                     env=environment) as process:
            yield Terminal(process, master)
    finally:
        os.close(master)
        os.close(slave)
