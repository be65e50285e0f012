"""Products of long polynomials over GF(2). Bit i of a packed array is the coefficient of x^i.

A long product uses Cantor's additive FFT over GF(2^64). Each field element carries 32 coefficients,
so a product of two never reaches the field's modulus. There is no rounding, so every size is exact.

The factors are cut into a few dozen chunks, which are transformed side by side in vector lanes.
Only the chunks of the product that the caller wants are computed and transformed back.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Words
from qke.common.hashing.field_lanes import (
    LANES,
    MODULUS_TAIL,
    even_products,
    odd_products,
    reduced,
    word_product,
)
from qke.common.kernels.jit import kernel
from qke.common.kernels.lanes import load, splat, store

Pieces = NDArray[np.uint32]
Steps = NDArray[np.int64]

# Up to here, computing each wanted word on its own beats the transforms.
_DIRECT_WORDS = 32
# More chunks shorten the transforms, but multiplying them costs the square of their number.
_MAX_CHUNKS = 64
# This many levels of a transform fit the first-level cache.
_CACHED_LEVELS = 8


@kernel
def _add_diagonals(left: Words, right: Words, first: int, words: Words) -> None:
    """Add the product from word `first` on to `words`, whose two ends are left incomplete."""
    for place in range(len(words) - 1):
        diagonal = first + place
        for index in range(max(0, diagonal - len(right) + 1), min(len(left), diagonal + 1)):
            low, high = word_product(left[index], right[diagonal - index])
            words[place] ^= low
            words[place + 1] ^= high


@functools.cache
def _cantor_basis() -> Words:
    """β_0 = 1 and β_i² + β_i = β_(i−1)."""
    # y ↦ y² + y is linear. Keep its images in echelon form, each with a preimage.
    echelon: dict[int, tuple[int, int]] = {}

    def eliminate(image: int, preimage: int) -> tuple[int, int]:
        while pivot := echelon.get(image.bit_length()):
            image, preimage = image ^ pivot[0], preimage ^ pivot[1]
        return image, preimage

    square = 1
    for power in range(1, 64):
        for _ in range(2):
            square = (square << 1) ^ (square >> 63) * (1 << 64 | MODULUS_TAIL)
        image, preimage = eliminate(square ^ 1 << power, 1 << power)
        echelon[image.bit_length()] = image, preimage
    basis = [1]
    while len(basis) < 64:
        basis.append(eliminate(basis[-1], 0)[1])
    return np.array(basis, np.uint64)


@functools.cache
def _twiddles(levels: int) -> Words:
    """Entry j is the value of a level's subspace polynomial on the first half of its block j."""
    twiddles = np.zeros(1, np.uint64)
    for element in _cantor_basis()[1:levels]:
        twiddles = np.concatenate((twiddles, twiddles ^ element))
    return twiddles


@functools.cache
def _divisions(levels: int) -> Steps:
    """The (high, low) of each division by x^high + x^low that leads to the FFT's own basis.

    That basis is made of the subspace polynomials s_j. In Cantor's, s_(k + j) is s_j of s_k,
    and s_k has just two terms if k is a power of two.
    """

    def between(first: int, stop: int) -> list[tuple[int, int]]:
        if stop - first < 2:
            return []
        k = 1 << (stop - first - 1).bit_length() - 1
        powers = [(1 << level + k, 1 << level) for level in reversed(range(first, stop - k))]
        return powers + between(first + k, stop) + between(first, first + k)

    return np.array(between(0, levels), np.int64).reshape(-1, 2)


@kernel
def _change_basis(rows: Pieces, divisions: Steps) -> None:
    """Turn each block of 2·high rows into its remainder and its quotient."""
    for high, low in divisions:
        half, drop = LANES * high, LANES * (high - low)
        for block in range(0, rows.size, 2 * half):
            for at in range(block + 2 * half - LANES, block + half - LANES, -LANES):
                store(rows, at - drop, load(rows, at - drop, LANES) ^ load(rows, at, LANES))


@kernel
def _restore_basis(rows: Words, divisions: Steps) -> None:
    for high, low in divisions[::-1]:
        half, drop = LANES * high, LANES * (high - low)
        for block in range(0, rows.size, 2 * half):
            for at in range(block + half, block + 2 * half, LANES):
                store(rows, at - drop, load(rows, at - drop, LANES) ^ load(rows, at, LANES))


@kernel
def _butterflies(rows: Words, twiddles: Words, levels: int, inverse: bool) -> None:
    """The lowest `levels` levels of the FFT, depth first, so that each finds its rows cached."""
    leaf = 1 << min(levels, _CACHED_LEVELS)
    for position in range(0, len(rows), leaf):
        for step in range(levels):
            level = step if inverse else levels - 1 - step
            size, half = max(leaf, 2 << level), LANES << level
            start = position + leaf - size if inverse else position
            if start & (size - 1):
                continue
            for block in range(start >> (level + 1), (start + size) >> (level + 1)):
                twiddle = splat(twiddles[block], load(rows, 0, LANES))
                for at in range(2 * half * block, 2 * half * block + half, LANES):
                    low, high = load(rows, at, LANES), load(rows, at + half, LANES)
                    if inverse:
                        high = high ^ low
                    low = low ^ reduced(even_products(high, twiddle), odd_products(high, twiddle))
                    store(rows, at, low)
                    store(rows, at + half, high if inverse else high ^ low)


@kernel
def _gather(pieces: Pieces, first_chunk: int, rows: Pieces) -> None:
    """A chunk for each lane. Those outside the polynomial are zero."""
    size = len(rows)
    for row in range(size):
        for lane in range(LANES):
            place = np.uint64((first_chunk + lane) * size + row)
            rows[row, lane] = pieces[place] if place < np.uint64(len(pieces)) else 0


@kernel
def _scatter(rows: Words, first_chunk: int, pieces: Pieces) -> None:
    """Add each lane's product of two chunks. Its 63-bit rows lie 32 bits apart, and so overlap."""
    for row in range(1, len(rows)):
        for lane in range(LANES):
            place = np.uint64((first_chunk + lane) * (len(rows) >> 1) + row)
            pieces[place] ^= np.uint32(rows[row, lane] ^ rows[row - 1, lane] >> np.uint64(32))
    for lane in range(LANES):
        pieces[(first_chunk + lane) * (len(rows) >> 1)] ^= np.uint32(rows[0, lane])


@kernel
def _convolve(left: Words, terms: int, right: Words, groups: int) -> None:
    """At each point, right[d] becomes Σ over a < terms of left[a]·right[d + terms − 1 − a]."""
    points = right.shape[1]
    lefts, rights = (
        np.empty(len(left) * LANES, np.uint64),
        np.zeros((len(right) + 1) * LANES, np.uint64),
    )
    zeros = splat(0, load(right, 0, LANES))
    for point in range(points):
        for group in range(len(left)):
            store(lefts, group * LANES, load(left, (group * points + point) * LANES, LANES))
        for group in range(len(right)):
            store(rights, group * LANES, load(right, (group * points + point) * LANES, LANES))
        for group in range(groups):
            even, odd, last = zeros, zeros, group * LANES + terms - 1
            for term in range(terms):
                factor, others = (
                    splat(lefts[np.uint64(term)], zeros),
                    load(rights, last - term, LANES),
                )
                even, odd = even ^ even_products(others, factor), odd ^ odd_products(others, factor)
            store(right, (group * points + point) * LANES, reduced(even, odd))


def _aligned(*shape: int) -> Words:
    """So that no row straddles two cache lines."""
    memory = np.empty(math.prod(shape) + 8, np.uint64)
    return memory[-memory.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def _evaluate(words: Words, first_chunk: int, chunks: int, levels: int) -> Words:
    """The values of some chunks of a polynomial: by group of lanes, by point, and by lane."""
    size = 1 << (levels - 1)
    values = _aligned(-(-chunks // LANES), 2 * size, LANES)
    pieces = _aligned(size, LANES // 2).view(np.uint32)
    for group, rows in enumerate(values):
        _gather(words.view(np.uint32), first_chunk + group * LANES, pieces)
        # Before the rows are widened and padded, they are a quarter as large.
        _change_basis(pieces, _divisions(levels - 1))
        # The upper half is zero, so the top level only copies.
        rows[:size] = rows[size:] = pieces
        _butterflies(rows, _twiddles(levels), levels - 1, False)
    return values


def _transformed_product(left: Words, right: Words, first: int, count: int) -> Words:
    chunk_words = 1 << ((len(left) + count) // _MAX_CHUNKS).bit_length()
    # A chunk has two pieces a word, and a product of chunks twice as many.
    levels = (4 * chunk_words).bit_length() - 1
    terms = -(-len(left) // chunk_words)
    # Each product of chunks reaches into the next chunk, so start one early.
    start = first // chunk_words - 1
    chunks = -(-(first + count) // chunk_words) - start
    groups = -(-chunks // LANES)
    values = _evaluate(right, start - terms + 1, chunks + terms - 1, levels)
    _convolve(_evaluate(left, 0, terms, levels), terms, values, groups)
    words = np.zeros((groups * LANES + 1) * chunk_words, np.uint64)
    for group, rows in enumerate(values[:groups]):
        _butterflies(rows, _twiddles(levels), levels, True)
        _restore_basis(rows, _divisions(levels))
        _scatter(rows, group * LANES, words.view(np.uint32))
    return words[first - start * chunk_words :][:count]


def product_words(left: Words, right: Words, first: int, count: int) -> Words:
    """`count` words of the product, from word `first` on."""
    if count > _DIRECT_WORDS:
        return _transformed_product(left, right, first, count)
    words = np.zeros(count + 2, np.uint64)
    _add_diagonals(left, right, first - 1, words)
    return words[1:-1]
