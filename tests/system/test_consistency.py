"""Readers and writers at once, on several workers, before a slow origin."""

import random
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Truncated, noise
from harness.origin.store import etag_of
from harness.signing import Caller

KEYS = ["dir/a", "dir/b"]
WRITES = 40


def body_of(number):
    """Versions differ in length, and every third takes several chunks."""
    return (b"%05d" % number + noise(150_000, number))[:(10, 100, 150_000)[number % 3]]


NUMBERS = {etag_of(body_of(number)).strip('"'): number for number in range(WRITES + 1)}


@pytest.mark.parametrize("on_write", ["false", "true"])
def test_no_read_after_an_acknowledged_write_sees_what_was_before(origin, start, on_write):
    def lag(request, answer):
        time.sleep(delays.uniform(0, 0.01))
        reply = answer()
        time.sleep(delays.uniform(0, 0.02))
        return reply

    def write(key):
        owner = Caller(daemon.connect(), origin)
        for number in range(1, WRITES + 1):
            assert owner.put(key, body_of(number)).status == 200
            acknowledged[key] = number

    def get(connection, key):
        reply = connection.get(key)
        number = NUMBERS[reply.headers["ETag"].strip('"')]
        assert reply.body == body_of(number)
        return number

    def head(connection, key):
        reply = connection.head(key)
        number = NUMBERS[reply.headers["ETag"].strip('"')]
        assert reply.length == len(body_of(number))
        return number

    def listing(connection, key):
        page = connection.get("", query="list-type=2&prefix=dir/&delimiter=/").body.decode()
        return NUMBERS[re.search(f"<Key>{key}</Key>.*?<ETag>.*?([0-9a-f]{{32}})", page)[1]]

    def read(connection, choices):
        seen = set()
        while not all(writer.done() for writer in writers):
            key, look = choices.choice(KEYS), choices.choice([get, head, listing])
            floor = acknowledged[key]
            try:
                number = look(connection, key)
            except Truncated:  # the object was replaced while it was being sent
                connection = daemon.connect()
                continue
            assert number >= floor, f"{look.__name__} of {key}"
            seen.add(number)
        return seen

    delays, acknowledged = random.Random(4), dict.fromkeys(KEYS, 0)
    for key in KEYS:
        origin.put(key, body_of(0))
    origin.hooked(lag)
    daemon = start({"server.workers": 3, "cache.on_write": on_write, "metadata.ttl": "1h"})
    connections = daemon.connect_to_each_worker(2)
    with ThreadPoolExecutor(len(KEYS) + len(connections)) as pool:
        writers = [pool.submit(write, key) for key in KEYS]
        readers = [pool.submit(read, connection, random.Random(seed))
                   for seed, connection in enumerate(connections)]
        for writer in writers:
            writer.result()
        assert len(set().union(*(reader.result() for reader in readers))) > WRITES // 4
