"""Waiting for what another process does."""

import time

# Seconds. Only a failing test waits this long.
PATIENCE = 20


def wait_until(condition, what, timeout=PATIENCE):
    """Returns the first true result of condition()."""
    deadline = time.monotonic() + timeout
    pause = 0.001
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s for {what}"
        time.sleep(pause)
        pause = min(2 * pause, 0.02)
    return result
