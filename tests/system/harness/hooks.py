"""The test's side of io/testing.h."""

import struct

from .wait import wait_until


class Hooks:
    def __init__(self, directory):
        self.directory = directory
        self._offset = 0
        directory.mkdir()
        (directory / "clock").write_bytes(bytes(8))

    def advance_clock(self, seconds):
        """Ages every cached entry. Timeouts are not affected."""
        self._offset += round(seconds * 1e6)
        with open(self.directory / "clock", "r+b") as clock:
            clock.write(struct.pack("q", self._offset))

    def set_flag(self, name):
        (self.directory / f"flag.{name}").touch()

    def clear_flag(self, name):
        (self.directory / f"flag.{name}").unlink()

    def kill_at(self, point):
        (self.directory / f"kill.{point}").touch()

    def hang_at(self, point):
        (self.directory / f"hang.{point}").touch()

    def wait_until_reached(self, point):
        files = [self.directory / f"{action}.{point}" for action in ("kill", "hang")]
        wait_until(lambda: not any(file.exists() for file in files), f"fail point {point}")
