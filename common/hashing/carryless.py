"""Products of long polynomials over GF(2). Bit i of a packed array is the coefficient of x^i.

A long product uses Cantor's additive FFT over GF(2^64). Each field element carries 32 coefficients,
so a product of two never reaches the field's modulus. There is no rounding, so every size is exact.

The factors are cut into a few dozen chunks, which are transformed side by side in vector lanes.
Only the chunks of the product that the caller wants are computed and transformed back.
"""

import functools
import platform
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from qke.common.bits import Words
from qke.common.kernels.jit import cpu_has, kernel
from qke.common.kernels.lanes import Vector, call_llvm, load, operation, splat, store

# GF(2^64) is GF(2)[x] modulo x^64 + x^4 + x^3 + x + 1.
_MODULUS_TAIL = 0b11011
_WORD, _DOUBLE_WORD = ir.IntType(64), ir.IntType(128)
_WORD_PAIR = ir.VectorType(_WORD, 2)
_LOW, _HIGH = ir.IntType(32)(0), ir.IntType(32)(1)
_LANES = 4
_ELEMENTS = ir.VectorType(_WORD, _LANES)
# Up to here, computing each wanted word on its own beats the transforms.
_DIRECT_WORDS = 32
# More chunks shorten the transforms, but multiplying them costs the square of their number.
_MAX_CHUNKS = 64
# This many levels of a transform fit the first-level cache.
_CACHED_LEVELS = 6


def instruction() -> str | None:
    """The CPU's carry-less multiplication, or None where integer products stand in for it."""
    if cpu_has("pclmul"):
        return "pclmulqdq"
    if platform.machine() in ("aarch64", "arm64") and cpu_has("aes"):
        return "pmull"
    return None


def _emit_with_integers(builder: Any, left: Any, right: Any) -> Any:
    # With only every fifth bit kept, at most 13 terms meet in a column of an integer product, so
    # its carries stay in the gaps. No branch or address depends on the operands.
    combs = [sum(1 << bit for bit in range(phase, 128, 5)) for phase in range(5)]
    lefts, rights = (
        [builder.and_(builder.zext(word, _DOUBLE_WORD), _DOUBLE_WORD(comb)) for comb in combs]
        for word in (left, right)
    )
    product = _DOUBLE_WORD(0)
    for phase, comb in enumerate(combs):
        terms = [builder.mul(lefts[index], rights[(phase - index) % 5]) for index in range(5)]
        column = builder.and_(functools.reduce(builder.xor, terms), _DOUBLE_WORD(comb))
        product = builder.or_(product, column)
    return builder.bitcast(product, _WORD_PAIR)


def _emit_product(builder: Any, left: Any, right: Any) -> Any:
    """The 128-bit carry-less product of two words, as a vector of its low and high words."""
    if instruction() == "pclmulqdq":
        pairs = [builder.insert_element(_WORD_PAIR(None), word, _LOW) for word in (left, right)]
        return call_llvm(builder, "llvm.x86.pclmulqdq", _WORD_PAIR, [*pairs, ir.IntType(8)(0)])
    if instruction() == "pmull":
        octets = ir.VectorType(ir.IntType(8), 16)
        product = call_llvm(builder, "llvm.aarch64.neon.pmull64", octets, [left, right])
        return builder.bitcast(product, _WORD_PAIR)
    return _emit_with_integers(builder, left, right)


@operation
def _word_product(_typing: Any, _left: Any, _right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = _emit_product(builder, *arguments)
        halves = [builder.extract_element(product, half) for half in (_LOW, _HIGH)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(types.uint64, types.uint64), emit


def _emit_lane_products(builder: Any, left: Any, right: Any) -> list[Any]:
    """The low words, and the high words, of the products of four pairs."""

    def shuffle(first: Any, second: Any, lanes: list[int]) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), _LANES)(lanes))

    if cpu_has("vpclmulqdq") and cpu_has("avx2"):
        even, odd = (
            call_llvm(builder, "llvm.x86.pclmulqdq.256", _ELEMENTS, [left, right, halves])
            for halves in (ir.IntType(8)(0x00), ir.IntType(8)(0x11))
        )
    elif instruction() == "pclmulqdq":
        # The instruction picks its own words from a pair, which saves half of the shuffles.
        def pair_product(first: int, halves: int) -> Any:
            lanes = ir.VectorType(ir.IntType(32), 2)([first, first + 1])
            pairs = [builder.shuffle_vector(side, side, lanes) for side in (left, right)]
            name, choice = "llvm.x86.pclmulqdq", ir.IntType(8)(halves)
            return call_llvm(builder, name, _WORD_PAIR, [*pairs, choice])

        even, odd = (
            shuffle(pair_product(0, halves), pair_product(2, halves), [0, 1, 2, 3])
            for halves in (0x00, 0x11)
        )
    else:
        products = [
            _emit_product(builder, *(builder.extract_element(side, lane) for side in (left, right)))
            for lane in map(ir.IntType(32), range(_LANES))
        ]
        even, odd = (shuffle(products[lane], products[lane + 2], [0, 1, 2, 3]) for lane in (0, 1))
    return [shuffle(even, odd, [0, 4, 2, 6]), shuffle(even, odd, [1, 5, 3, 7])]


@operation
def _field_product(_typing: Any, _left: Any, _right: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        low, high = _emit_lane_products(builder, *arguments)
        # x^64 is the tail; the few bits that high·tail pushes past x^63 fold in the same way.
        spill = [builder.lshr(high, _ELEMENTS([64 - power] * _LANES)) for power in (3, 4)]
        high = functools.reduce(builder.xor, spill, high)
        # The tail is (1 + x)(1 + x^3).
        for power in (1, 3):
            high = builder.xor(high, builder.shl(high, _ELEMENTS([power] * _LANES)))
        return builder.xor(low, high)

    elements = Vector(types.uint64, _LANES)
    return elements(elements, elements), emit


@kernel
def _add_diagonals(left: Words, right: Words, first: int, words: Words) -> None:
    """Add the product from word `first` on to `words`, whose two ends are left incomplete."""
    for place in range(len(words) - 1):
        diagonal = first + place
        for index in range(max(0, diagonal - len(right) + 1), min(len(left), diagonal + 1)):
            low, high = _word_product(left[index], right[diagonal - index])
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
            square = (square << 1) ^ (square >> 63) * (1 << 64 | _MODULUS_TAIL)
        image, preimage = eliminate(square ^ 1 << power, 1 << power)
        echelon[image.bit_length()] = image, preimage
    basis = [1]
    while len(basis) < 64:
        basis.append(eliminate(basis[-1], 0)[1])
    return np.array(basis, np.uint64)


def _twiddles(levels: int) -> Words:
    """Entry j is the value of a level's subspace polynomial on the first half of its block j."""
    twiddles = np.zeros(1, np.uint64)
    for element in _cantor_basis()[1:levels]:
        twiddles = np.concatenate((twiddles, twiddles ^ element))
    return twiddles


@kernel
def _divide(values: Words, start: int, stop: int, level: int, inverse: bool) -> None:
    """Turn each block into remainder and quotient by the level's subspace polynomial, or back.

    That polynomial is the sum of x^(2^j) over the j whose binary digits are among the level's.
    """
    width = values.shape[1]
    half = width << level
    quarter = half >> 1
    for block in range(start * width, stop * width, 2 * half):
        for step in range(2):
            # Lower terms have at most half the degree, so a quarter block never feeds itself.
            source = block + half + quarter * (step if inverse else 1 - step)
            term = level
            while term:
                term = (term - 1) & level
                drop = half - (width << term)
                for index in range(source, source + quarter, _LANES):
                    total = load(values, index - drop, _LANES) ^ load(values, index, _LANES)
                    store(values, index - drop, total)


@kernel
def _butterflies(
    values: Words, twiddles: Words, start: int, stop: int, level: int, inverse: bool
) -> None:
    half = values.shape[1] << level
    for block in range(start >> (level + 1), stop >> (level + 1)):
        twiddle = splat(twiddles[block], load(values, 0, _LANES))
        for index in range(2 * half * block, 2 * half * block + half, _LANES):
            low, high = load(values, index, _LANES), load(values, index + half, _LANES)
            if inverse:
                high = high ^ low
            low = low ^ _field_product(high, twiddle)
            store(values, index, low)
            store(values, index + half, high if inverse else high ^ low)


@kernel
def _transform(values: Words, twiddles: Words, levels: int, inverse: bool) -> None:
    """Each column's coefficients to its values on the span of the Cantor basis, or back."""
    leaf = 1 << min(levels, _CACHED_LEVELS)
    # Depth first, so that each level finds its block in the cache.
    for position in range(0, len(values), leaf):
        for step in range(levels):
            level = step if inverse else levels - 1 - step
            size = max(leaf, 2 << level)
            start = position + leaf - size if inverse else position
            if start & (size - 1):
                continue
            if inverse:
                _butterflies(values, twiddles, start, start + size, level, inverse)
            _divide(values, start, start + size, level, inverse)
            if not inverse:
                _butterflies(values, twiddles, start, start + size, level, inverse)


@kernel
def _convolve_rows(left: Words, terms: int, right: Words, products: Words) -> None:
    """products[p, d] = the sum over a < terms of left[p, a] · right[p, d + terms − 1 − a]."""
    zeros = splat(0, load(products, 0, _LANES))
    for point in range(len(products)):
        for chunk in range(0, products.shape[1], _LANES):
            total, last = zeros, point * right.shape[1] + chunk + terms - 1
            for term in range(terms):
                factor = splat(left[point, term], zeros)
                total = total ^ _field_product(load(right, last - term, _LANES), factor)
            store(products, point * products.shape[1] + chunk, total)


def _whole_vectors(count: int) -> int:
    return count + -count % _LANES


def _evaluate(words: Words, first_chunk: int, chunks: int, levels: int) -> Words:
    """The values of some chunks of a polynomial, a column each. Chunks outside it are zero."""
    size = 1 << (levels - 1)
    pieces = words.view(np.uint32)
    values = np.zeros((2 * size, _whole_vectors(chunks)), np.uint64)
    for chunk in range(max(first_chunk, 0), first_chunk + chunks):
        part = pieces[chunk * size : (chunk + 1) * size]
        values[: len(part), chunk - first_chunk] = part
    _transform(values, _twiddles(levels), levels, False)
    return values


def _transformed_product(left: Words, right: Words, first: int, count: int) -> Words:
    chunk_words = 1 << ((len(left) + count) // _MAX_CHUNKS).bit_length()
    # A chunk has two pieces a word, and a product of chunks twice as many.
    levels = (4 * chunk_words).bit_length() - 1
    terms = -(-len(left) // chunk_words)
    # Each product of chunks reaches into the next chunk, so start one early.
    start = first // chunk_words - 1
    chunks = _whole_vectors(-(-(first + count) // chunk_words) - start)
    products = np.empty((1 << levels, chunks), np.uint64)
    _convolve_rows(
        _evaluate(left, 0, terms, levels),
        terms,
        _evaluate(right, start - terms + 1, chunks + terms - 1, levels),
        products,
    )
    _transform(products, _twiddles(levels), levels, True)
    lower, upper = np.split(products, 2)
    lower[:, 1:] ^= upper[:, :-1]
    # The 63-bit pieces of the product lie 32 bits apart, so neighbours overlap.
    even, odd = lower[0::2].T.reshape(-1), lower[1::2].T.reshape(-1)
    words: Words = even ^ odd << np.uint64(32)
    words[1:] ^= odd[:-1] >> np.uint64(32)
    return words[first - start * chunk_words :][:count]


def product_words(left: Words, right: Words, first: int, count: int) -> Words:
    """`count` words of the product, from word `first` on."""
    if count > _DIRECT_WORDS:
        return _transformed_product(left, right, first, count)
    words = np.zeros(count + 2, np.uint64)
    _add_diagonals(left, right, first - 1, words)
    return words[1:-1]
