import os
import re
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from qke.common.bits import Bits
from qke.common.protocol.sampling import (
    distinct_positions,
    exact_sample,
    random_sample,
    scatter,
    shuffle,
)
from qke.common.protocol.sifting import select
from qke.common.randomness import Randomness
from support.shuffling import specified_order, specified_sample

SIZES = [0, 1, 63, 64, 65, 1024, 1025, 4096, 70_001]


@pytest.mark.parametrize("size", SIZES)
def test_the_shuffle_is_the_specified_one(size):
    seed = size.to_bytes(32, "little")
    bits = Randomness(bytes(32)).bits(size)

    assert shuffle(bits, seed).tolist() == bits.unpack()[specified_order(size, seed)].tolist()


@pytest.mark.parametrize(
    ("size", "count"), [(1, 1), (64, 0), (65, 64), (70_001, 66_000), (3 << 26, 500)]
)
def test_the_exact_sample_is_the_specified_one(size, count):
    seed = size.to_bytes(32, "little")
    words = exact_sample(seed, size, count).words()
    picked = [
        64 * i + j for i in np.flatnonzero(words) for j in range(64) if int(words[i]) >> j & 1
    ]
    assert picked == specified_sample(size, count, seed)


def test_every_exact_sample_is_as_likely_as_any_other():
    seen = Counter(exact_sample(i.to_bytes(32), 6, 3).data for i in range(4000))
    assert len(seen) == 20
    assert chisquare(list(seen.values())).pvalue > 0.001


@pytest.mark.parametrize("size", SIZES)
def test_selecting_is_indexing_by_a_mask(size):
    randomness = Randomness(bytes(32))
    bits, half, other = (randomness.bits(size) for _ in range(3))
    for mask in (half, half & other, half ^ half, ~(half ^ half)):
        assert select(bits, mask) == Bits.pack(bits.unpack()[mask.unpack() == 1])


@pytest.mark.slow
def test_a_cpu_without_pext_gets_the_same_results():
    generic = {
        "NUMBA_CPU_NAME": "generic",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "specified or indexing"]

    run = subprocess.run(command, env=os.environ | generic, capture_output=True, text=True)

    assert run.returncode == 0, run.stdout
    assert int(re.search(r"(\d+) passed", run.stdout)[1]) >= 2 * len(SIZES)


def test_a_bit_lands_anywhere_with_equal_chance():
    first_only = Bits.pack(np.arange(5000) == 0)
    landings = [int(shuffle(first_only, n.to_bytes(32)).argmax()) // 250 for n in range(2000)]

    assert chisquare(np.bincount(landings, minlength=20)).pvalue > 0.001


@pytest.mark.parametrize(("size", "passes"), [(1, 8), (70_001, 8), (256 * 8192, 9)])
def test_scattering_is_a_stable_sort_by_coins(size, passes):
    bits, stream = Randomness(bytes(32)).bits(size), Randomness(b"s" * 32)
    expected = bits.unpack()
    for _ in range(passes):
        coins = Bits.first(stream.words(-(-size // 64)), size).unpack()
        expected = expected[np.argsort(1 - coins, kind="stable")]

    assert np.array_equal(scatter(bits, b"s" * 32), expected)


def test_scattering_shares_a_burst_among_blocks_as_chance_would():
    burst = Bits.pack(np.arange(10**6) // 20_000 == 7)
    counts = scatter(burst, bytes(32)).reshape(8, -1).sum(axis=1)

    assert chisquare(counts).pvalue > 0.001


def test_each_set_of_check_positions_is_as_likely():
    randomness = Randomness(bytes(32))
    counts = Counter(tuple(distinct_positions(randomness, 2, 5)) for _ in range(3000))

    assert len(counts) == 10
    assert chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize("shares", [[0], [1], [1234], [4096], [16, 4096], [3000, 77]])
def test_a_random_sample_follows_the_specification(shares):
    size, bases = 20_001, np.random.default_rng(1).integers(0, 2, 20_001, np.uint8)
    stream = Randomness(bytes(32))
    digits = [1 - stream.bits(64 * 313).unpack()[:size].astype(int) for _ in range(12)]
    numbers = sum(digit << place for place, digit in enumerate(digits))
    picked = random_sample(
        Randomness(bytes(32)), size, shares, Bits.pack(bases) if shares[1:] else None
    )
    assert np.array_equal(picked.unpack(), numbers < np.where(bases, shares[-1], shares[0]))
