"""The comparison of packed bytes, held to what Arrow's Snappy unpacks."""

import numpy as np
import pyarrow as pa
import pytest

from mixarray.kernels.snappy import unpacks_to

RANDOM = np.random.default_rng(0)
PLAIN = {
    "counting": np.arange(70_000, 90_000),
    "spaced": np.cumsum(RANDOM.integers(1, 300, 3000)),
    "short": np.arange(2, dtype=np.int16),
    "repeats": np.tile(RANDOM.integers(0, 256, 3000, np.uint8), 3),
    "noise": RANDOM.random(9000),
    "zeros": np.zeros(500),
}


def unpacked(packed, size):
    try:
        return pa.decompress(packed.tobytes(), size, "snappy", asbytes=True)
    except (OSError, pa.ArrowException):
        return None


@pytest.mark.parametrize("name", PLAIN)
def test_only_the_very_bytes_are_confirmed(name):
    plain, random = PLAIN[name].view(np.uint8), np.random.default_rng(1)
    packed = np.frombuffer(pa.compress(plain.tobytes(), "snappy"), np.uint8)
    assert unpacks_to(packed, plain)
    assert not unpacks_to(packed, plain[:-1]) and not unpacks_to(packed[:-1], plain)
    assert not unpacks_to(packed, np.append(plain, np.uint8(0)))
    for _ in range(200):
        other, damaged = plain.copy(), packed.copy()
        other[random.integers(len(other))] ^= 1 << random.integers(8)
        assert not unpacks_to(packed, other)
        damaged[random.integers(3, len(damaged))] ^= 1 << random.integers(8)
        assert unpacks_to(damaged, plain) == (unpacked(damaged, len(plain)) == plain.tobytes())
