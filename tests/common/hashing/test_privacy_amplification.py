import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from qke.common.bits import Bits
from qke.common.hashing.privacy_amplification import (
    extract_key,
    extractor_seed_bits,
    seed_bits,
    toeplitz_hash,
)
from qke.common.limits import MAX_ROUND_BITS


def draw(n, length):
    rng = np.random.default_rng([n, length])
    return rng.integers(0, 2, n, np.uint8), rng.integers(0, 2, seed_bits(n, length), np.uint8)


def hashed(bits, seed, length):
    return toeplitz_hash(Bits.pack(bits), Bits.pack(seed), length).unpack()


@pytest.mark.parametrize("n", [1, 2, 63, 64, 65, 129, 1000, 2049])
@pytest.mark.parametrize("length", [1, 41, 64, 65, 1985, 2048, 2049, 2500])
def test_equals_the_matrix_product(n, length):
    bits, seed = draw(n, length)
    matrix = scipy.linalg.toeplitz(seed[n - 1 :], seed[:n][::-1])
    assert np.array_equal(hashed(bits, seed, length), matrix @ bits % 2)


@pytest.mark.parametrize(
    ("n", "length"),
    [
        (4096, 4096),
        (8191, 8193),
        (65_537, 65_535),
        (131_072, 2113),
        (3, 70_001),
        (300_007, 190_001),
    ],
)
def test_equals_an_integer_convolution_across_chunk_edges(n, length):
    bits, seed = draw(n, length)
    sums = scipy.signal.fftconvolve(seed.astype(float), bits.astype(float), "valid")
    assert np.array_equal(hashed(bits, seed, length), np.rint(sums) % 2)


@pytest.mark.parametrize(("n", "length"), [(131, 41), (5003, 3001)])
def test_equals_randextract(n, length):
    from galois import GF2
    from randextract import ToeplitzHashing

    bits, seed = draw(n, length)
    # Its seed starts at the main diagonal and wraps around.
    expected = ToeplitzHashing(n, length).extract(GF2(bits), GF2(np.roll(seed, 1 - n)))
    assert np.array_equal(hashed(bits, seed, length), np.asarray(expected))


def test_is_exact_at_the_largest_size():
    n, length = MAX_ROUND_BITS - 1, MAX_ROUND_BITS - 3
    bits, seed = draw(n, length)
    key = hashed(bits, seed, length)
    backwards = Bits.pack(bits[::-1].copy())
    for row in [0, 1, 2**21 - 1, 2**21, length - 1, *range(12_345, length, 4_999_999)]:
        assert key[row] == (Bits.pack(seed[row : row + n]) & backwards).count() % 2
    # The sum of all rows notices a wrong bit anywhere.
    running = np.bitwise_xor.accumulate(np.concatenate((np.zeros(1, np.uint8), seed)))
    column_sums = running[length:] ^ running[:n]
    assert np.count_nonzero(key) % 2 == (Bits.pack(column_sums) & backwards).count() % 2


def test_every_difference_collides_under_exactly_one_seed_in_two_to_the_t():
    n, t = 5, 3
    size = seed_bits(n, t)
    seeds = [Bits(bytes([value]), size) for value in range(2**size)]
    for difference in range(1, 2**n):
        hashes = [toeplitz_hash(Bits(bytes([difference]), n), seed, t) for seed in seeds]
        assert hashes.count(Bits(b"\0", t)) == 2 ** (size - t)


@pytest.mark.parametrize("n", [1, 64, 65])
def test_no_bits_asked_gives_none(n):
    assert len(hashed(*draw(n, 0), 0)) == 0


def test_refuses_a_seed_of_the_wrong_size():
    bits, seed = draw(100, 10)
    with pytest.raises(ValueError, match="108 bits, not 109"):
        hashed(bits, seed[1:], 10)


@pytest.mark.parametrize(("n", "length"), [(131, 41), (5003, 3001)])
def test_the_key_equals_randextracts_modified_toeplitz_hash(n, length):
    from galois import GF2
    from randextract import ModifiedToeplitzHashing

    bits, seed = draw(n, length)
    seed = seed[: extractor_seed_bits(n)]
    wrapped = GF2(np.roll(seed, 1 - (n - length)))
    expected = ModifiedToeplitzHashing(n, length).extract(GF2(bits), wrapped)
    assert np.array_equal(extract_key(Bits.pack(bits), Bits.pack(seed), length).unpack(), expected)


@pytest.mark.parametrize("length", [1, 3, 5])
def test_no_two_inputs_give_one_key_under_more_than_one_seed_in_two_to_the_length(length):
    n = 6
    seeds = [Bits(bytes([value]), n - 1) for value in range(2 ** (n - 1))]
    keys = np.array(
        [
            [extract_key(Bits(bytes([x]), n), seed, length).data[0] for seed in seeds]
            for x in range(2**n)
        ]
    )
    collisions = (keys[:, None] == keys).mean(axis=2)
    assert collisions[~np.eye(2**n, dtype=bool)].max() == 2**-length
