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
    biased_bits,
    distinct_positions,
    exact_sample,
    random_sample,
    scatter,
    shuffle,
)
from qke.common.protocol.sifting import select, spread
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
        assert spread(select(bits, mask), mask) == bits & mask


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


@pytest.mark.parametrize("size", SIZES)
def test_scattering_is_the_specified_one(size):
    bits, count = Randomness(bytes(32)).bits(size), size // 64
    words = [list(word) for word in bits.unpack()[: 64 * count].reshape(count, 64)]
    for i, x in enumerate(Randomness(b"s" * 32).words(count).tolist()):
        words[i] = words[i][x % 64 :] + words[i][: x % 64]
        other = (x >> 32) * (i + 1) >> 32
        words[i], words[other] = words[other], words[i]
    places = sorted(range(64), key=lambda place: [place >> digit & 1 for digit in range(6)])
    expected = [word[place] for place in places for word in words]

    assert scatter(bits, b"s" * 32).unpack().tolist() == [*expected, *bits.unpack()[64 * count :]]


def test_scattering_shares_a_burst_among_blocks_as_chance_would():
    burst = Bits.pack(np.arange(10**6) // 20_000 == 7)
    counts = scatter(burst, bytes(32)).unpack().reshape(8, -1).sum(axis=1)

    assert chisquare(counts).pvalue > 0.001


PLACES = np.arange(1 << 20)


@pytest.mark.parametrize("blocks", [2, 8, 64, 256])
@pytest.mark.parametrize(
    "errors",
    [PLACES // 20_000 == 7, PLACES % 1000 < 20, PLACES % 200 < 4, PLACES % 64 == 5],
    ids=["one burst", "many bursts", "short runs", "one place of each word"],
)
def test_scattering_shares_errors_among_blocks_as_evenly_as_chance_would(errors, blocks):
    counts = scatter(Bits.pack(errors), bytes(32)).unpack().reshape(blocks, -1).sum(axis=1)

    assert counts.sum() == errors.sum()
    assert abs(counts - counts.mean()).max() < 4 * counts.mean() ** 0.5


@pytest.mark.parametrize("chance", [0.003, 1 / 3, 0.5, 0.9])
def test_biased_bits_are_independent_and_have_their_chance(chance):
    bits = biased_bits(Randomness(bytes(32)), chance, 1 << 23).unpack()
    pairs = np.bincount(2 * bits[::2] + bits[1::2])
    expected = np.outer([1 - chance, chance], [1 - chance, chance]).ravel() * pairs.sum()

    assert chisquare(pairs, expected).pvalue > 0.001


def test_each_set_of_check_positions_is_as_likely():
    randomness = Randomness(bytes(32))
    counts = Counter(tuple(distinct_positions(randomness, 2, 5)) for _ in range(3000))

    assert len(counts) == 10
    assert chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize("shares", [[0], [1], [1234], [4096], [16, 4096], [3000, 77]])
def test_a_random_sample_is_the_specified_one(shares):
    size, stream = 20_001, Randomness(bytes(32))
    bases = np.random.default_rng(1).integers(0, len(shares), size, np.uint8)
    expected = np.zeros(size, np.uint8)
    for basis, share in enumerate(shares):
        left = np.flatnonzero(bases == basis)
        expected[left] = share == 4096
        for digit in f"{share % 4096:012b}".rstrip("0"):
            coins = stream.bits(len(left)).unpack()
            expected[left[coins == 1]], left = int(digit), left[coins == 0]
    picked = random_sample(
        Randomness(bytes(32)), size, shares, Bits.pack(bases) if shares[1:] else None
    )
    assert np.array_equal(picked.unpack(), expected)
