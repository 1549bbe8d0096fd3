"""The supervisor and its workers."""

import os
import signal

import pytest

from harness import CHUNK, Truncated, noise, wait_until

FILM = noise(4 * CHUNK)


@pytest.fixture(autouse=True)
def film(origin):
    origin.put("film", FILM)


def replacement(daemon, known):
    return wait_until(lambda: set(daemon.workers()) - set(known), "a new worker").pop()


def test_workers_are_its_children_in_its_process_group(start):
    daemon = start({"server.workers": 3})
    assert [os.getpgid(worker.pid) for worker in daemon.workers()] == 3 * [daemon.process.pid]
    for client in daemon.connect_to_each_worker():
        assert client.get("film").body == FILM


def test_there_is_a_worker_for_each_cpu_by_default(start):
    assert len(start({"server.workers": None}).workers()) == len(os.sched_getaffinity(0))


def test_a_dead_worker_is_replaced_and_costs_only_its_own_connections(origin, daemon):
    victim, bystander = daemon.connect_to_each_worker()
    victim.get("film")
    daemon.wait_until_stored(4)
    daemon.kill_worker(victim.worker)
    daemon.wait_for_log(rf"worker \d+ \(pid {victim.worker.pid}\) was killed")
    assert victim.read_to_end() == b""
    replacement(daemon, [victim.worker, bystander.worker])
    for client in [bystander, *daemon.connect_to_each_worker()]:
        response = client.get("film")
        assert (response.cache, response.body) == ("HIT", FILM)


def test_connections_wait_while_a_worker_that_keeps_dying_is_replaced(start):
    daemon = start({"server.workers": 1})
    dead = []
    for _ in range(3):
        dead.append(replacement(daemon, dead))
        daemon.kill_worker(dead[-1])
        assert daemon.get("film").body == FILM


def test_sigterm_finishes_replies_and_closes_idle_connections(origin, daemon):
    workers = daemon.workers()
    idle = daemon.connect()
    idle.get("missing")
    with origin.stalled("film", start=2 * CHUNK):
        busy = daemon.connect()
        response = busy.send_get("film").response()
        daemon.signal(signal.SIGTERM)
        assert idle.read_to_end() == b""
        assert daemon.process.poll() is None
    assert response.body == FILM
    assert busy.read_to_end() == b""
    busy.close()
    idle.close()
    assert daemon.wait() == 0
    assert not any(worker.alive for worker in workers)


def test_a_drain_ends_at_its_timeout(origin, start):
    daemon = start({"server.drain_timeout": "1s", "origin.timeout": "1h"})
    with origin.stalled("film", start=2 * CHUNK):
        response = daemon.connect().send_get("film").response()
        daemon.signal(signal.SIGTERM)
        assert daemon.wait() == 0
    with pytest.raises(Truncated):
        response.finish()


def test_workers_end_when_the_supervisor_is_killed(daemon):
    workers = daemon.workers()
    daemon.signal(signal.SIGKILL)
    for worker in workers:
        worker.wait_until_gone()
    assert daemon.restart(kill=True).get("film").body == FILM


@pytest.mark.parametrize("setting", ["cache.dirs", "server.run_dir"])
def test_a_second_daemon_on_the_same_directory_is_refused(daemon, make_daemon, setting):
    daemon.get("film")
    daemon.wait_until_stored(4)
    second = make_daemon({setting: daemon.settings[setting]}).run()
    assert second.returncode == 1
    assert str(daemon.settings[setting]) in second.stderr
    response = daemon.get("film")
    assert (response.cache, response.body) == ("HIT", FILM)


def test_a_port_that_is_taken_is_named(origin, make_daemon):
    address = f"127.0.0.1:{origin.port}"
    result = make_daemon({"server.listen": address}).run()
    assert result.returncode == 1
    assert address in result.stderr and "in use" in result.stderr
