"""objcache-stat."""

import json
import os
import shutil
import signal

import pytest

from harness import CHUNK, GIB, KIB, MIB, Generated, noise, wait_until
from harness.tools import on_terminal, running

FILM = noise(2 * CHUNK)


def stat(daemon, *arguments, status=0):
    result = daemon.run_tool("objcache-stat", *arguments)
    assert result.returncode == status, result.stderr
    return result


def figures(daemon):
    return json.loads(stat(daemon, "--json").stdout)


def miss_once_and_hit_three_times(origin, daemon):
    origin.put("film", FILM)
    daemon.get("film")
    daemon.wait_until_stored(2)
    for _ in range(3):
        daemon.get("film")
    daemon.wait_for_metric("requests_total", 4)


def test_it_shows_what_the_cache_saves(origin, daemon):
    assert figures(daemon)["hit_ratio"] == {"requests": None, "bytes": None}
    miss_once_and_hit_three_times(origin, daemon)
    shown = figures(daemon)
    assert shown["hit_ratio"] == {"requests": 0.75, "bytes": 0.75}
    assert shown["saved"] == {"requests": 4 - 2, "bytes": 3 * len(FILM), "money": None}
    assert (shown["origin"]["requests"], shown["origin"]["bytes"]) == (2, len(FILM))
    assert shown["metadata"]["head"]["hits"] == 3
    hits = shown["latency_seconds"]["hit"]
    assert hits["count"] == 3 and 0 < hits["p50"] <= hits["p90"] <= hits["p99"]
    assert [disk["state"] for disk in shown["disks"]] == ["healthy"]
    assert sum(worker["requests"] for worker in shown["workers"]) == 4
    assert shown["counters"]['cache_lookups_total{result="hit"}'] == 6

    for arguments in [[], ["--top"]]:
        summary = stat(daemon, *arguments).stdout
        assert "75.0% of requests, 75.0% of bytes" in summary and "384 KiB" in summary
        assert "\x1b" not in summary


def test_money_is_saved_at_the_prices_given(origin, daemon):
    miss_once_and_hit_three_times(origin, daemon)
    prices = ["--gib-price", str(GIB // len(FILM)), "--request-price", "250"]
    assert json.loads(stat(daemon, "--json", *prices).stdout)["saved"]["money"] == 3.5
    assert "worth 3.00" in stat(daemon, *prices[:2]).stdout


def test_an_object_that_is_read_once_in_ranges_saves_no_bytes(origin, start):
    daemon = start({"cache.chunk_size": "1M", "cache.readahead_chunks": 4})
    origin.put("table", noise(4 * MIB))
    client = daemon.connect()
    for first in range(0, 4 * MIB, 64 * KIB):
        client.get("table", {"Range": f"bytes={first}-{first + 64 * KIB - 1}"})
    daemon.wait_for_metric("requests_total", 64)
    shown = figures(daemon)
    assert shown["clients"]["replies"]["hit"] > 0
    assert shown["saved"]["bytes"] == 0
    assert shown["saved"]["requests"] == 64 - len(origin.requests)


def test_a_cache_that_fetched_more_than_it_sent_shows_a_loss(origin, daemon):
    origin.put("film", FILM)
    daemon.get("film", {"Range": "bytes=0-1023"})
    daemon.wait_until_stored(1)
    daemon.wait_for_metric("requests_total", 1)
    assert figures(daemon)["saved"]["bytes"] == KIB - CHUNK
    assert "0 origin requests, -63.0 KiB" in stat(daemon).stdout


def test_it_shows_that_the_origin_refuses_the_key(origin, start):
    origin.put("film", FILM)
    daemon = start(environment={"AWS_SECRET_ACCESS_KEY": "not-the-secret"})
    assert "Refused" not in stat(daemon).stdout
    assert daemon.get("film").status == 403
    assert figures(daemon)["origin"]["refusals"] == {"key": 1, "forbidden": 0}
    assert "for a wrong or expired key" in stat(daemon).stdout
    origin.refusals.clear()


def test_it_shows_the_errors_of_each_disk(origin, daemon):
    [disk] = figures(daemon)["disks"]
    assert (disk["errors"], disk["damaged"], disk["read_seconds"]) == (0, 0, None)
    origin.put("film", FILM)
    daemon.get("film")
    daemon.wait_until_stored(2)
    shutil.rmtree(daemon.cache_dir)
    origin.put("long", Generated(16 * MIB))
    daemon.get("long")
    wait_until(lambda: figures(daemon)["disks"][0]["errors"], "an error")
    lines = stat(daemon).stdout.splitlines()
    [heading] = [number for number, line in enumerate(lines) if line.startswith("Disk")]
    assert int(lines[heading + 1][:lines[heading].index("errors") + 6].split()[-1]) > 0


def test_with_an_interval_each_line_covers_only_its_own_time(origin, daemon):
    miss_once_and_hit_three_times(origin, daemon)
    lines = stat(daemon, "--json", "0.01", "3").stdout.splitlines()
    assert [json.loads(line)["clients"]["requests"] for line in lines] == [4, 0, 0]
    heading, *rows = [line.split() for line in stat(daemon, "10ms", "2").stdout.splitlines()]
    assert [dict(zip(heading, row, strict=True))["hit"] for row in rows] == ["75.0%", "-"]


def test_it_works_while_the_daemon_does_not(daemon):
    os.killpg(daemon.process.pid, signal.SIGSTOP)
    try:
        assert figures(daemon)["pid"] == daemon.process.pid
    finally:
        os.killpg(daemon.process.pid, signal.SIGCONT)


def test_it_counts_a_replaced_worker(daemon):
    daemon.kill_worker(daemon.workers()[0])
    wait_until(lambda: sum(w["restarts"] for w in figures(daemon)["workers"]) == 1, "the restart")


def test_it_says_when_the_daemon_is_not_running(make_daemon):
    daemon = make_daemon()
    assert "not running" in stat(daemon, status=1).stderr
    daemon.start().kill()
    assert (daemon.run_dir / "counters").exists()
    wait_until(lambda: daemon.run_tool("objcache-stat").returncode, "the kernel to drop the lock")
    assert "not running" in stat(daemon, "--json", status=1).stderr


def test_it_refuses_the_counters_of_another_version(daemon):
    with open(daemon.run_dir / "counters", "r+b") as counters:
        counters.seek(8)
        counters.write(bytes(8))
    assert "another version" in stat(daemon, status=1).stderr


def test_it_follows_a_restart(daemon):
    with running(daemon, "objcache-stat", "--json", "0.02") as tool:
        assert json.loads(tool.stdout.readline())["pid"] == daemon.process.pid
        daemon.restart(kill=True)
        assert any(json.loads(line)["pid"] == daemon.process.pid for line in tool.stdout)
        tool.terminate()
        assert "restarted" in tool.stderr.read()


@pytest.mark.parametrize("arguments", [["0"], ["nan"], ["soon"], ["1", "0"], ["1", "2", "3"],
                                       ["--top", "--json"], ["--unknown"], ["--top", "--sizing"],
                                       ["--gib-price", "$1"], ["--request-price", "-1"]])
def test_wrong_usage_is_refused(make_daemon, arguments):
    assert "--help" in stat(make_daemon(), *arguments, status=2).stderr


def test_a_path_stays_text(make_daemon):
    daemon = make_daemon()
    path = daemon.settings["cache.dirs"] = daemon.cache_dir / "\u009b2J\u202e"
    daemon.start()
    assert r"/\xc2\x9b2J\xe2\x80\xae/" in stat(daemon).stdout
    assert figures(daemon)["disks"][0]["path"] == f"{path}/objcached"
    with on_terminal(daemon, "objcache-stat", "--top", columns=200) as terminal:
        terminal.wait_for(r"/\xc2\x9b2J\xe2\x80\xae/")


def test_top_draws_and_says_when_the_daemon_goes(origin, daemon):
    miss_once_and_hit_three_times(origin, daemon)
    with on_terminal(daemon, "objcache-stat", "--top", "0.05") as terminal:
        for text in ["75.0%", "■", "Workers"]:
            terminal.wait_for(text)
        daemon.stop()
        terminal.wait_for("not running")
        terminal.type("q")
        assert terminal.wait() == 0


@pytest.mark.parametrize("rows, columns", [(1, 1), (5, 20), (100, 700)])
def test_top_fits_any_terminal(daemon, rows, columns):
    with on_terminal(daemon, "objcache-stat", "--top", "0.01", "2",
                     rows=rows, columns=columns) as terminal:
        assert terminal.wait() == 0
