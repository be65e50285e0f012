"""Sampling (step 6): the random order that makes the blocks and the sample."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray, Bits, Words, bytes_for, words_for
from qke.common.codes.gf2 import Matrix
from qke.common.kernels.jit import kernel
from qke.common.limits import TEST_RATE_STEPS
from qke.common.protocol.sifting import Positions, split_groups, spread
from qke.common.randomness import Randomness

_GROUP_BITS = 1024
_WORDS_A_DRAW = 1 << 15
# Counting with the binary digits reversed, so that a block's bits lie far apart in their words.
_PLACE_ORDER = np.array([int(f"{place:06b}"[::-1], 2) for place in range(64)])


def shuffle(bits: Bits, seed: bytes) -> BitArray:
    """Every order is as likely as any other (Rao and Sandelius).

    Coin flips split the bits into small groups, a word at a time. Fisher–Yates then shuffles each
    group within the first-level cache.
    """
    stream, size = Randomness(seed), len(bits)
    words, edges = bits.words(), np.array([0, size])
    for _ in range((max(size - 1, 0) // _GROUP_BITS).bit_length()):
        words, edges = split_groups(words, edges, stream.words(len(words)))
    shuffled, progress = Bits.first(words, size).unpack(), np.zeros(2, np.int64)
    while progress[0] < len(edges) - 1:
        draws = stream.words(min(size // 4 + 1, _WORDS_A_DRAW)).view(np.uint16)
        _shuffle_groups(shuffled, edges, progress, draws)
    return shuffled


def scatter(bits: Bits, seed: bytes) -> Bits:
    """Evens out bursts of errors, for a fraction of a shuffle's cost.

    The words are shuffled, each is rotated, and they are read one bit of each at a time. Not every
    order can come out, so no proof may take this for a shuffle.
    """
    whole = len(bits) // 64
    words = bits.words()[:whole]
    _shuffle_words(words, Randomness(seed).words(whole))
    by_place = Matrix(words.reshape(whole, 1), 64).T
    return Bits.join((by_place[_PLACE_ORDER].to_bits(), bits[64 * whole :]))


def biased_bits(stream: Randomness, chance: float, count: int) -> Bits:
    """Bits that are each 1 with exactly this chance, for two bits of the stream each.

    A coin settles half of them by the chance's first binary digit, and the rest go on to the next.
    """
    if not (count and 0 < chance < 1):
        zeros = Bits(bytes(bytes_for(count)), count)
        return ~zeros if chance >= 1 else zeros
    digit, rest = divmod(2 * chance, 1)
    settled = stream.bits(count)
    if not rest:
        return settled
    others = spread(biased_bits(stream, rest, count - settled.count()), ~settled)
    return others | settled if digit else others


def random_sample(
    stream: Randomness, size: int, test_rates: Sequence[int], bases: Bits | None
) -> Bits:
    """Picks each bit by itself, with the chance rate/TEST_RATE_STEPS that its basis has.

    So every set of the size that comes out is as likely as any other.
    """
    chances = [rate / TEST_RATE_STEPS for rate in test_rates]
    if not bases:
        return biased_bits(stream, chances[0], size)
    in_z, in_x = (
        spread(biased_bits(stream, chance, places.count()), places)
        for chance, places in zip(chances, (~bases, bases), strict=True)
    )
    return in_z | in_x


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
def _shuffle_words(words: Words, draws: Words) -> None:
    """Fisher–Yates by each draw's upper half, with a rotation by its lowest six bits."""
    one, half, last = np.uint64(1), np.uint64(32), np.uint64(63)
    for index in range(len(words)):
        word, turn = words[index], draws[index] & last
        other = (draws[index] >> half) * (np.uint64(index) + one) >> half
        words[index] = words[other]
        words[other] = word >> turn | word << one << last - turn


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
