"""The set-up in examples/git, with a real Git and a real S3 server."""

import os
import subprocess

from harness import noise, wait_until
from harness.daemon import ROOT
from harness.wait import PATIENCE

EXAMPLE = ROOT / "examples/git"


def test_a_clone_passes_fsck_and_a_second_one_makes_no_origin_request(rgw, start, tmp_path):
    environment = {
        **os.environ, **rgw.variables, "HOME": str(tmp_path), "GIT_CONFIG_NOSYSTEM": "1",
        "GIT_AUTHOR_NAME": "test", "GIT_AUTHOR_EMAIL": "test@localhost",
        "GIT_COMMITTER_NAME": "test", "GIT_COMMITTER_EMAIL": "test@localhost",
    }

    def run(*command):
        return subprocess.run(command, check=True, cwd=tmp_path, env=environment,
                              stdout=subprocess.PIPE, timeout=3 * PATIENCE).stdout

    def commit(name):
        (tmp_path / "work" / name).write_bytes(noise(200_000, name))
        run("git", "-C", "work", "add", name)
        run("git", "-C", "work", "commit", "-qm", name)

    run("git", "init", "-qb", "main", "work")
    commit("packed")
    run("git", "-C", "work", "tag", "-am", "first", "v1")
    run("git", "-C", "work", "gc", "-q")
    commit("loose")
    run("git", "clone", "-q", "--bare", "work", "project.git")
    run(EXAMPLE / "publish", "project.git", f"s3://{rgw.bucket}/project.git",
        "--endpoint-url", rgw.endpoint)

    settings = (EXAMPLE / "objcached.conf").read_text()
    daemon = start({"origin.buckets": None}, rgw,
                   file=settings.replace("= repos", f"= {rgw.bucket}")
                   .replace("rule repos/", f"rule {rgw.bucket}/"))

    def clone(name):
        run("git", "clone", "-q", f"{daemon.endpoint}/{rgw.bucket}/project.git", name)
        run("git", "-C", name, "fsck", "--full", "--strict")
        assert run("git", "-C", name, "rev-parse", "HEAD", "v1") == \
            run("git", "-C", "work", "rev-parse", "HEAD", "v1")
        wait_until(lambda: daemon.metric("singleflight_running") == 0, "the fills to end")
        return daemon.metric("upstream_requests_total")

    assert 0 < clone("first") == clone("second")
    assert daemon.metric("metadata_lookups_total", kind="negative", result="hit") > 0
