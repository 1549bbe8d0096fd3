"""What hits write to shared memory. A line that two workers both wrote would pass between their
cores on every hit, and more workers would not mean more hits."""

from collections import Counter

import pytest

from harness import KIB, noise

LINE = 64
ROUNDS = 12


def lines_changed_by(action, worker):
    before = worker.shared_pages()
    action()
    return {address + offset for address, page in worker.shared_pages().items()
            if (old := before.get(address, page)) != page
            for offset in range(0, len(page), LINE)
            if page[offset:offset + LINE] != old[offset:offset + LINE]}


def lines_written_by_every_hit(client, key):
    """Heartbeats and gauges change by themselves, which the rounds without a hit show."""
    def hit():
        assert client.get(key).cache == "HIT"

    with_hit, without = Counter(), Counter()
    for _ in range(ROUNDS):
        with_hit.update(lines_changed_by(hit, client.worker))
        without.update(lines_changed_by(lambda: None, client.worker))
    return {line for line in with_hit if with_hit[line] - without[line] >= ROUNDS - 2}


@pytest.mark.parametrize("key", ["present", "absent"])
def test_no_cache_line_is_written_by_the_hits_of_two_workers(origin, start, key):
    origin.put("present", noise(4 * KIB))
    clients = start({"metadata.negative_ttl": "1h"}).connect_to_each_worker()
    for client in 4 * clients:
        client.get(key)
    first, second = (lines_written_by_every_hit(client, key) for client in clients)
    assert first and second, "each has counters of its own"
    assert not first & second
