"""Sampling (step 6): the random order that makes the blocks and the sample."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray, Bits, Words, words_for
from qke.common.kernels.jit import kernel
from qke.common.limits import TEST_RATE_STEPS
from qke.common.protocol.sifting import Positions, split_groups
from qke.common.randomness import Randomness

_GROUP_BITS = 1024
_WORDS_A_DRAW = 1 << 15
# A scattered group is a few columns of a long code, whose columns differ in strength.
_SCATTERED_BITS, _LEAST_PASSES = 8192, 8


def shuffle(bits: Bits, seed: bytes) -> BitArray:
    """Every order is as likely as any other (Rao and Sandelius).

    Coin flips split the bits into small groups, a word at a time. Fisher–Yates then shuffles each
    group within the first-level cache.
    """
    stream, size = Randomness(seed), len(bits)
    shuffled, edges = _split(bits, (max(size - 1, 0) // _GROUP_BITS).bit_length(), stream)
    progress = np.zeros(2, np.int64)
    while progress[0] < len(edges) - 1:
        draws = stream.words(min(size // 4 + 1, _WORDS_A_DRAW)).view(np.uint16)
        _shuffle_groups(shuffled, edges, progress, draws)
    return shuffled


def scatter(bits: Bits, seed: bytes) -> BitArray:
    """Only the shuffle's coin flips, for a third of its cost.

    Each short stretch of the result is a random pick from all over the input, which is what evens
    out bursts of errors. The pick keeps its order, so no proof may take this for a shuffle.
    """
    passes = max(_LEAST_PASSES, (len(bits) // _SCATTERED_BITS).bit_length())
    return _split(bits, passes, Randomness(seed))[0]


def _split(bits: Bits, passes: int, stream: Randomness) -> tuple[BitArray, Positions]:
    """The bits in 2^passes random groups, and the groups' edges."""
    words, edges = bits.words(), np.array([0, len(bits)])
    for _ in range(passes if len(bits) else 0):
        words, edges = split_groups(words, edges, stream.words(len(words)))
    return Bits.first(words, len(bits)).unpack(), edges


def random_sample(
    stream: Randomness, size: int, test_rates: Sequence[int], bases: Bits | None
) -> Bits:
    """Picks each bit by itself, with the chance rate/TEST_RATE_STEPS that its basis has.

    So every set of the size that comes out is as likely as any other.
    """
    # A random number is below a rate if it is so at the highest digit where they differ.
    below = np.zeros((2, words_for(size)), np.uint64)
    for place in range(TEST_RATE_STEPS.bit_length() - 1):
        coins = stream.words(below.shape[1])
        for picked, rate in zip(below, test_rates, strict=False):
            (np.bitwise_or if rate >> place & 1 else np.bitwise_and)(picked, coins, out=picked)
    below[: len(test_rates)][np.equal(test_rates, TEST_RATE_STEPS)] = ~np.uint64(0)
    z, x = below[0], below[len(test_rates) - 1]
    return Bits.first(z ^ (bases.words() & (z ^ x)) if bases else z, size)


def exact_sample(seed: bytes, size: int, count: int) -> Bits:
    """Picks `count` of `size` bits, each set as likely as any other (Floyd).

    It draws a number only for each bit that it picks, which is far quicker than a shuffle.
    """
    stream, picked = Randomness(seed), np.zeros(words_for(size), np.uint64)
    last = size - count
    while last < size:
        draws = stream.words(min(size - last, _WORDS_A_DRAW)).view(np.uint32)
        last = _pick(picked, last, size, draws)
    return Bits.first(picked, size)


def distinct_positions(randomness: Randomness, count: int, size: int) -> list[int]:
    """`count` different positions below `size`, each set as likely as any other."""
    positions: set[int] = set()
    while len(positions) < count:
        draws = randomness.words(count - len(positions)) & np.uint64((1 << size.bit_length()) - 1)
        positions.update(draws[draws < size].tolist())
    return sorted(positions)


@kernel
def _shuffle_groups(
    bits: BitArray, edges: Positions, progress: Positions, draws: NDArray[np.uint16]
) -> None:
    """Swap a group's bit i with one of bits 0 to i, until the draws run out.

    Lemire's rejection makes each choice exactly even. `progress` holds the group and i.
    """
    one, drawn = np.uint64(1), np.uint64(0)
    group, index = progress[0], np.uint64(progress[1])
    while group < len(edges) - 1 and drawn < np.uint64(len(draws)):
        start, size = np.uint64(edges[group]), np.uint64(edges[group + 1] - edges[group])
        stop = min(size, index + np.uint64(len(draws)) - drawn)
        while index < stop:
            product = np.uint64(draws[drawn]) * (index + one)
            drawn += one
            low = np.uint32(product & np.uint64(0xFFFF))
            if low <= index and low < np.uint32(1 << 16) % np.uint32(index + one):
                break
            own, other = start + index, start + (product >> np.uint64(16))
            bits[own], bits[other] = bits[other], bits[own]
            index += one
        if index == size:
            group, index = group + 1, np.uint64(0)
    progress[0], progress[1] = group, index


@kernel
def _pick(picked: Words, last: int, size: int, draws: NDArray[np.uint32]) -> int:
    """Pick one of bits 0 to `last`, or `last` itself if that one is taken, and move `last` up.

    Lemire's rejection makes each choice exactly even. Returns `last` once the draws run out.
    """
    one, low_half, top = np.uint64(1), np.uint64(0xFFFFFFFF), np.uint64(last)
    for draw in draws:
        if top == np.uint64(size):
            break
        product = np.uint64(draw) * (top + one)
        if product & low_half <= top and product & low_half < (low_half + one) % (top + one):
            continue
        place = product >> np.uint64(32)
        if picked[place >> np.uint64(6)] >> (place & np.uint64(63)) & one:
            place = top
        picked[place >> np.uint64(6)] |= one << (place & np.uint64(63))
        top += one
    return int(np.int64(top))
