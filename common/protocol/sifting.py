"""Steps 5 and 6: keeping the bits with matching bases, and drawing the sample."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from qke.common.bits import BitArray, Bits, Words
from qke.common.jit import kernel
from qke.common.randomness import Randomness

_WORDS_A_DRAW = 1 << 14


def sift(bits: Bits, kept: Bits) -> BitArray:
    if len(bits) != len(kept):
        raise ValueError("the mask and the bits differ in length")
    sifted = np.empty(kept.count(), np.uint8)
    _select(bits.words(), kept.words(), sifted)
    return sifted


def shuffle(bits: BitArray, seed: bytes) -> None:
    """Fisher–Yates in place, driven by the announced seed."""
    stream, placed = Randomness(seed), 1
    while placed < len(bits):
        draws = stream.words(min(_WORDS_A_DRAW, len(bits))).view(np.uint32)
        placed = _place(bits, placed, draws)


def distinct_positions(randomness: Randomness, count: int, size: int) -> list[int]:
    """`count` different positions below `size`, each set as likely as any other."""
    positions: set[int] = set()
    while len(positions) < count:
        draws = randomness.words(count - len(positions)) & np.uint64((1 << size.bit_length()) - 1)
        positions.update(draws[draws < size].tolist())
    return sorted(positions)


@kernel
def _select(bits: Words, kept: Words, sifted: BitArray) -> None:
    one, filled = np.uint64(1), np.uint64(0)
    for index in range(len(bits)):
        word, mask = bits[index], kept[index]
        while mask:
            sifted[filled] = word >> trailing_zeros(mask) & one
            mask &= mask - one
            filled += one


@kernel
def _place(bits: BitArray, placed: int, draws: NDArray[np.uint32]) -> int:
    """Swap bit i with one of bits 0 to i. Lemire's rejection makes that choice exactly even."""
    index, one = np.uint64(placed), np.uint64(1)
    for draw in draws:
        if index == np.uint64(len(bits)):
            break
        product = np.uint64(draw) * (index + one)
        low = product & np.uint64(0xFFFFFFFF)
        if low > index or low >= np.uint64(1 << 32) % (index + one):
            other = product >> np.uint64(32)
            bits[index], bits[other] = bits[other], bits[index]
            index += one
    return int(np.int64(index))
