"""How long a waiter takes to replace a leader that was killed."""

import contextlib
import io
import os
import signal
import time

from harness import CHUNK, noise
from harness.daemon import Daemon
from harness.origin import Origin

from .model import Violation


def measure() -> float:
    """Seconds from the SIGKILL of a leader in mid-fill until its waiter has the whole object."""
    with (contextlib.redirect_stdout(io.StringIO()), contextlib.closing(Origin()) as origin,
          contextlib.closing(Daemon(origin)) as daemon):
        body = origin.put("film", noise(CHUNK)).body
        leader, waiter = daemon.start().connect_to_each_worker()
        daemon.expected_deaths = 1
        with origin.stalled("film", after=CHUNK // 2, times=1) as stall:
            leader.send_get("film")
            stall.wait_until_reached()
            waiter.send_get("film")
            daemon.wait_for_metric("singleflight_shared_total", 1)
            killed = time.monotonic()
            os.kill(leader.worker.pid, signal.SIGKILL)
            if waiter.response().body != body:
                raise Violation("wrong byte: after a takeover")
            return time.monotonic() - killed
