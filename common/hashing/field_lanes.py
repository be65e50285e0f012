"""Carry-less products of words, and products in GF(2^64), for kernels."""

import functools
import platform
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types

from qke.common.kernels.jit import cpu_has
from qke.common.kernels.lanes import (
    Operation,
    Vector,
    call_llvm,
    each,
    operation,
)

# GF(2^64) is GF(2)[x] modulo x^64 + x^4 + x^3 + x + 1.
MODULUS_TAIL = 0b11011
_WORD, _DOUBLE_WORD = ir.IntType(64), ir.IntType(128)
_WORD_PAIR = ir.VectorType(_WORD, 2)
_LOW, _HIGH = ir.IntType(32)(0), ir.IntType(32)(1)
LANES = 8 if cpu_has("vpclmulqdq") and cpu_has("avx512f") else 4
_ELEMENTS, _VECTOR = ir.VectorType(_WORD, LANES), Vector(types.uint64, LANES)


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
def word_product(_typing: Any, _left: Any, _right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = _emit_product(builder, *arguments)
        halves = [builder.extract_element(product, half) for half in (_LOW, _HIGH)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(types.uint64, types.uint64), emit


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    order = ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
    return builder.shuffle_vector(first, second, order)


def _emit_pair_products(builder: Any, left: Any, right: Any, parity: int) -> Any:
    """The 128-bit products of the even lanes, or of the odd ones, side by side."""
    halves = ir.IntType(8)(0x11 * parity)
    if cpu_has("vpclmulqdq") and cpu_has("avx2"):
        name = f"llvm.x86.pclmulqdq.{64 * LANES}"
        return call_llvm(builder, name, _ELEMENTS, [left, right, halves])

    def product(pair: int) -> Any:
        if instruction() == "pclmulqdq":
            # The instruction picks its own words from a pair, which saves half of the shuffles.
            pairs = [_shuffle(builder, side, side, (pair, pair + 1)) for side in (left, right)]
            return call_llvm(builder, "llvm.x86.pclmulqdq", _WORD_PAIR, [*pairs, halves])
        lane = ir.IntType(32)(pair + parity)
        return _emit_product(builder, *(builder.extract_element(v, lane) for v in (left, right)))

    return _shuffle(builder, product(0), product(2), range(LANES))


def _pair_products(parity: int) -> Operation:
    def definition(_typing: Any, _left: Any, _right: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return _emit_pair_products(builder, arguments[0], arguments[1], parity)

        return _VECTOR(_VECTOR, _VECTOR), emit

    return operation(definition)


# A sum of products needs only one reduction, so the two steps are apart.
even_products, odd_products = _pair_products(0), _pair_products(1)


@operation
def reduced(_typing: Any, _even: Any, _odd: Any) -> Any:
    """The field elements of `even_products` and `odd_products`, each back in its own lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        lows = [lane - lane % 2 + LANES * (lane % 2) for lane in range(LANES)]
        low = _shuffle(builder, arguments[0], arguments[1], lows)
        high = _shuffle(builder, arguments[0], arguments[1], [lane + 1 for lane in lows])
        # x^64 is the tail; the few bits that high·tail pushes past x^63 fold in the same way.
        spill = [builder.lshr(high, each(_ELEMENTS, 64 - power)) for power in (3, 4)]
        high = functools.reduce(builder.xor, spill, high)
        # The tail is (1 + x)(1 + x^3).
        for power in (1, 3):
            high = builder.xor(high, builder.shl(high, each(_ELEMENTS, power)))
        return builder.xor(low, high)

    return _VECTOR(_VECTOR, _VECTOR), emit
