"""Metrics, probes and logs."""

import json

from harness import CHUNK, noise, wait_until
from harness.client import fetch

FILM = noise(3 * CHUNK)

TYPES = {
    "counter": ["requests_total", "cache_lookups_total", "cache_writes_total",
                "cache_bytes_served_total", "upstream_bytes_fetched_total",
                "upstream_requests_total", "singleflight_shared_total", "readahead_kicks_total",
                "eviction_runs_total", "eviction_bytes_freed_total", "metadata_lookups_total"],
    "gauge": ["shard_bytes", "metadata_entries", "metadata_resident_bytes"],
    "histogram": ["upstream_chunk_seconds"],
}


def test_every_metric_is_declared_under_the_chosen_prefix(start):
    metrics = start({"server.metrics_prefix": "s3cache"}).metrics()
    for kind, names in TYPES.items():
        for name in names:
            assert metrics.types.get(f"s3cache_{name}") == kind, name
            assert f"# HELP s3cache_{name} " in metrics.text
    assert all(name.startswith("s3cache_") for name, _, _ in metrics.samples)


def test_counters_add_up_over_the_workers(origin, daemon):
    origin.put("film", FILM)
    first, second = daemon.connect_to_each_worker()
    first.get("film")
    daemon.wait_until_stored(3)
    second.get("film")
    second.head("film")
    first.get("missing")
    daemon.wait_for_metric("requests_total", 4)

    metrics = daemon.metrics()
    assert metrics.sum("requests_total", method="GET", status=200) == 2
    assert metrics.sum("requests_total", method="HEAD", status=200) == 1
    assert metrics.sum("requests_total", method="GET", status=404) == 1
    assert metrics.sum("cache_lookups_total", result="hit") == 3
    assert metrics.sum("cache_lookups_total", result="miss") in (3, 4)  # the 404 may be one
    assert metrics.sum("cache_writes_total") == 3
    assert metrics.sum("cache_bytes_served_total") == len(FILM)
    assert metrics.sum("upstream_bytes_fetched_total") == len(FILM)
    assert metrics.sum("upstream_requests_total") == len(origin.requests)
    assert metrics.sum("metadata_entries", kind="head") == 1
    assert metrics.sum("shard_bytes") >= len(FILM)


def test_the_histogram_is_cumulative(origin, daemon):
    origin.put("film", FILM)
    daemon.get("film")
    daemon.wait_for_metric("upstream_chunk_seconds_count", 3, source="foreground")
    metrics = daemon.metrics()
    counts = [count for labels, count in metrics.series("upstream_chunk_seconds_bucket")
              if labels["source"] == "foreground"]
    assert counts == sorted(counts)
    assert metrics.sum("upstream_chunk_seconds_bucket", source="foreground", le="+Inf") == 3
    assert metrics.sum("upstream_chunk_seconds_sum", source="foreground") > 0


def test_counters_survive_their_worker(origin, start):
    daemon = start({"server.workers": 1})
    daemon.get("missing")
    daemon.wait_for_metric("requests_total", 1)
    daemon.kill_worker(*daemon.workers())
    assert daemon.metric("requests_total", status=404) == 1


def test_probes_are_on_the_metrics_port_and_on_their_own(origin, start):
    daemon = start({"server.probe_listen": "127.0.0.1:0"})
    origin.put("film", FILM)
    [metrics], [probes] = daemon.addresses["metrics"], daemon.addresses["probes"]
    for address in (metrics, probes):
        assert fetch(address, "/liveness").status == 200
        assert fetch(address, "/readiness").status == 200
        assert fetch(address, "/bucket/film").status == 404
    assert fetch(probes, "/metrics").status == 404
    assert fetch(metrics, "/metrics").headers["Content-Type"].startswith("text/plain")
    assert not origin.requests


def access_log(path, count):
    wait_until(lambda: path.exists() and path.read_bytes().count(b"\n") >= count, "the access log")
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_the_access_log_has_a_line_for_each_request_and_no_query(origin, start, tmp_path):
    path = tmp_path / "access.log"
    daemon = start({"server.access_log": path})
    origin.put("film", FILM)
    client = daemon.connect()
    client.get("film", query="token=confidential")
    daemon.wait_until_stored(3)
    client.get("film", {"Range": "bytes=0-9"})
    client.head("missing")

    lines = access_log(path, 3)
    assert [(line["method"], line["path"], line["status"], line["bytes"]) for line in lines] == [
        ("GET", "/bucket/film", 200, len(FILM)),
        ("GET", "/bucket/film", 206, 10),
        ("HEAD", "/bucket/missing", 404, 0),
    ]
    assert [line["cache"] for line in lines[:2]] == ["MISS", "HIT"]
    for line in lines:
        assert line["time"] and line["client"].startswith("127.0.0.1") and line["seconds"] >= 0
    assert "confidential" not in path.read_text() + daemon.log


def test_a_clients_text_stays_text_in_the_logs(origin, start, tmp_path):
    path = tmp_path / "access.log"
    daemon = start({"server.access_log": path, "server.log_level": "debug", "origin.retries": 0})
    origin.failing()
    assert daemon.request("GET", '/bucket/"\\%0Aforged%1B[2J%22').status == 502
    [line] = access_log(path, 1)
    assert line["status"] == 502 and "forged" in line["path"]
    assert "\nforged" not in daemon.log and "\x1b" not in daemon.log
