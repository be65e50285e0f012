"""Products of long polynomials over GF(2). Bit i of a packed array is the coefficient of x^i.

`multiply` is Cantor's additive FFT over GF(2^64). Each field element carries 32 coefficients, so a
product of two never reaches the field's modulus. There is no rounding, so every size is exact.
"""

import functools
import platform
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from qke.common.bits import Words
from qke.common.jit import cpu_has, kernel
from qke.common.lanes import call_llvm, operation

# GF(2^64) is GF(2)[x] modulo x^64 + x^4 + x^3 + x + 1.
_MODULUS_TAIL = 0b11011
_WORD, _DOUBLE_WORD = ir.IntType(64), ir.IntType(128)
_WORD_PAIR = ir.VectorType(_WORD, 2)
_LOW, _HIGH = ir.IntType(32)(0), ir.IntType(32)(1)
# Transforms of this many points fit the first-level cache.
_CACHED_LEVELS = 11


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


@operation
def _field_product(_typing: Any, _left: Any, _right: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        product = _emit_product(builder, *arguments)
        low, high = (builder.extract_element(product, half) for half in (_LOW, _HIGH))
        # x^64 is the tail; the few bits that high·tail pushes past x^63 fold in the same way.
        spill = [builder.lshr(high, _WORD(64 - power)) for power in (3, 4)]
        high = functools.reduce(builder.xor, spill, high)
        folded = [builder.shl(high, _WORD(power)) for power in (0, 1, 3, 4)]
        return functools.reduce(builder.xor, folded, low)

    return types.uint64(types.uint64, types.uint64), emit


@kernel
def product_words(left: Words, right: Words, first: int, count: int) -> Words:
    """`count` words of the product, from word `first` on, each in time linear in `left`."""
    words = np.zeros(count + 2, np.uint64)
    for place in range(count + 1):
        diagonal = first - 1 + place
        for index in range(max(0, diagonal - len(right) + 1), min(len(left), diagonal + 1)):
            low, high = _word_product(left[index], right[diagonal - index])
            words[place] ^= low
            words[place + 1] ^= high
    return words[1:-1]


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
    half = 1 << level
    quarter = half >> 1
    for step in range(2):
        # Lower terms have at most half the degree, so a quarter block never feeds itself.
        source = half + quarter * (step if inverse else 1 - step)
        term = level
        while term:
            term = (term - 1) & level
            # Unsigned indices spare numba's test for negative ones, so the loop vectorises.
            drop = np.uint64(half - (1 << term))
            for block in range(start + source, stop, 2 * half):
                if quarter < 16:
                    index = np.uint64(block)
                    while index < np.uint64(block + quarter):
                        values[index - drop] ^= values[index]
                        index += np.uint64(1)
                else:
                    addend = values[block : block + quarter]
                    target = values[block - np.int64(drop) :]
                    for offset in range(quarter):
                        target[offset] ^= addend[offset]


@kernel
def _butterflies(
    values: Words, twiddles: Words, start: int, stop: int, level: int, inverse: bool
) -> None:
    half = 1 << level
    for block in range(start >> (level + 1), stop >> (level + 1)):
        twiddle = twiddles[block]
        for index in range(2 * half * block, 2 * half * block + half):
            low, high = np.uint64(index), np.uint64(index + half)
            if inverse:
                quotient = values[high] ^ values[low]
                values[high] = quotient
                values[low] ^= _field_product(quotient, twiddle)
            else:
                remainder = values[low] ^ _field_product(values[high], twiddle)
                values[low] = remainder
                values[high] ^= remainder


@kernel
def _transform(values: Words, twiddles: Words, levels: int, inverse: bool) -> None:
    """Coefficients to values on the span of the Cantor basis, or back, depth first."""
    leaf = 1 << min(levels, _CACHED_LEVELS)
    for position in range(0, len(values), leaf):
        for step in range(levels):
            level = step if inverse else levels - 1 - step
            size = max(leaf, 2 << level)
            start = position + leaf - size if inverse else position
            if start % size:
                continue
            if inverse:
                _butterflies(values, twiddles, start, start + size, level, inverse)
            _divide(values, start, start + size, level, inverse)
            if not inverse:
                _butterflies(values, twiddles, start, start + size, level, inverse)


@kernel
def _multiply_pointwise(values: Words, factors: Words) -> None:
    for index in range(len(values)):
        values[index] = _field_product(values[index], factors[index])


def multiply(left: Words, right: Words) -> Words:
    """The whole product, in `len(left) + len(right)` words."""
    pieces = 2 * (len(left) + len(right))
    levels = (pieces - 1).bit_length()
    twiddles = _twiddles(levels)

    def evaluate(words: Words) -> Words:
        values = np.zeros(1 << levels, np.uint64)
        values[: 2 * len(words)] = words.view(np.uint32)
        _transform(values, twiddles, levels, False)
        return values

    values = evaluate(left)
    _multiply_pointwise(values, evaluate(right))
    _transform(values, twiddles, levels, True)
    # The 63-bit pieces of the product lie 32 bits apart, so neighbours overlap.
    even, odd = values[0:pieces:2], values[1:pieces:2]
    product = even ^ odd << np.uint64(32)
    product[1:] ^= odd[:-1] >> np.uint64(32)
    return product
