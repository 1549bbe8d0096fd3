"""Ceph RGW. The first test that needs it starts it, for all of pytest's processes."""

import fcntl
import random
import re
import shutil
import socket
import subprocess
import uuid

from .daemon import ROOT
from .sdk import s3_client

SCRIPT = ROOT / "tests/tools/rgw"


def free_port_pair():
    """Below the range from which the kernel picks, so that nothing takes them meanwhile."""
    for port in random.SystemRandom().sample(range(20000, 32000, 2), 100):
        with socket.socket() as first, socket.socket() as second:
            try:
                first.bind(("127.0.0.1", port))
                second.bind(("127.0.0.1", port + 1))
                return port
            except OSError:
                continue
    raise RuntimeError("found no two free ports for RGW")


def start_once(directory):
    """Returns the variables that the script exports."""
    with open(directory / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (directory / "env").exists():
            assert not (directory / "start.log").exists(), "RGW failed to start for another test"
            subprocess.run([SCRIPT, "start", directory, str(free_port_pair())], check=True)
    return dict(re.findall(r"export (\w+)=(.*)", (directory / "env").read_text()))


def stop(directory):
    subprocess.run([SCRIPT, "stop", directory], check=True)
    shutil.rmtree(directory, ignore_errors=True)


class Rgw:
    """A new bucket on the shared server. `s3` reaches it directly."""

    def __init__(self, directory):
        self.variables = start_once(directory)
        self.endpoint = self.variables["AWS_ENDPOINT_URL"]
        self.access_key_id = self.variables["AWS_ACCESS_KEY_ID"]
        self.secret_access_key = self.variables["AWS_SECRET_ACCESS_KEY"]
        self.s3 = s3_client(self.endpoint, self)
        self.bucket = self.create_bucket()

    def create_bucket(self):
        name = f"test-{uuid.uuid4().hex[:12]}"
        self.s3.create_bucket(Bucket=name)
        return name

    def put(self, key, body, **parameters):
        return self.s3.put_object(Bucket=self.bucket, Key=key, Body=body, **parameters)
