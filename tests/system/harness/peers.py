"""Other programs that a test runs beside the daemon, and a mark for tests that need one build."""

import contextlib
import socket
import subprocess

import pytest

from .daemon import CLEAN_ENVIRONMENT, SANITIZED

one_build_only = pytest.mark.skipif(SANITIZED, reason="the release build's run covers it")


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as chooser:
        return chooser.getsockname()


@contextlib.contextmanager
def running(*command, **options):
    with subprocess.Popen(command, env=CLEAN_ENVIRONMENT, stdin=subprocess.DEVNULL,
                          **options) as process:
        try:
            yield process
        finally:
            process.kill()
