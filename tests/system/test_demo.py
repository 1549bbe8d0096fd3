"""`make run` does what it says."""

import contextlib
import re
import subprocess
import sys

from harness import wait_until
from harness.daemon import BUILD, CLEAN_ENVIRONMENT, ROOT
from harness.wait import PATIENCE


@contextlib.contextmanager
def demo(directory, **variables):
    """Yields the curl lines that it prints."""
    output = directory / "output"
    environment = {**CLEAN_ENVIRONMENT, "WEB_PORT": "0", "PROM_PORT": "0", **variables}
    command = [sys.executable, ROOT / "examples/demo/run.py", BUILD / "objcached"]
    with open(output, "w") as file, subprocess.Popen(command, env=environment, stdout=file) as run:
        try:
            wait_until(lambda: "Ctrl-C" in output.read_text(), "the demo's instructions")
            yield re.findall(r"^  (curl .*)", output.read_text(), re.MULTILINE)
        finally:
            run.terminate()
    assert run.returncode == 0


def paste(line):
    return subprocess.run(line, shell=True, env=CLEAN_ENVIRONMENT, check=True, text=True,
                          stdout=subprocess.PIPE, timeout=PATIENCE).stdout


def test_its_curl_lines_show_a_miss_and_then_a_hit(tmp_path):
    with demo(tmp_path) as (first, second, metrics):
        assert paste(first).startswith("200 MISS")
        assert paste(second).startswith("200 HIT")
        assert "objcache_requests_total" in paste(metrics)


def test_it_serves_the_bucket_that_the_variables_name(origin, tmp_path):
    origin.put("note", b"text")
    with demo(tmp_path, AWS_BUCKET=origin.bucket, AWS_ENDPOINT_URL=origin.endpoint,
              AWS_ACCESS_KEY_ID=origin.access_key_id,
              AWS_SECRET_ACCESS_KEY=origin.secret_access_key) as (first, *_):
        assert paste(first.replace("KEY", "note")).startswith("200 MISS")
    assert origin.seen("note")
