"""Object bodies in which no two places look alike, so that a misplaced byte shows."""

import random

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30

# The daemon's chunk size in tests that set no other.
CHUNK = 64 * KIB


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


class Generated:
    """A body too large to hold. Slices of it are made when they are asked for."""

    BLOCK = 64 * KIB

    def __init__(self, size, seed=0):
        self.size, self.seed = size, seed

    def __len__(self):
        return self.size

    def __repr__(self):
        return f"Generated({self.size}, {self.seed!r})"

    def __getitem__(self, part):
        start, end, _ = part.indices(self.size)
        numbers = range(start // self.BLOCK, -(-end // self.BLOCK))
        blocks = b"".join(noise(self.BLOCK, f"{self.seed}/{number}") for number in numbers)
        return blocks[start % self.BLOCK:][:max(end - start, 0)]


def describe_difference(left, right):
    pairs = enumerate(zip(left, right))
    offset = next((i for i, (a, b) in pairs if a != b), min(len(left), len(right)))
    return [
        f"{len(left)} bytes == {len(right)} bytes",
        f"from offset {offset}: {left[offset:offset + 200]!r}",
        f"against: {right[offset:offset + 200]!r}",
    ]
