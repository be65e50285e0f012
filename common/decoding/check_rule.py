"""The sum-product check rule in byte lanes, for the quasi-cyclic decoder.

A check sends φ(Σ φ(|x|)) over its other edges, where φ(x) = −log tanh(x/2). Ratios are signed
bytes, and each function of them is a table look-up. The sum has 14 bits, since a check may have a
hundred small terms: weak inputs add to a coarse sum of bytes, and strong ones to a fine one of
16-bit words.

The least certain edge gets the rule as it stands. Each other edge gets w, the rule over all edges,
and has its own share taken out again by adding −log(1 − 2·sinh(w)·exp(−|x|)), which is exact as
w or |x| grows. All arithmetic is on integers, so every CPU decides alike.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from qke.common.kernels.jit import cpu_has
from qke.common.kernels.lanes import Vector, call_llvm, each, operation
from qke.common.kernels.lookup import ENTRIES, LAST_RUN, emit_average, emit_shuffle

# Two registers at a time, which halves the work on addresses.
LANES = 128 if cpu_has("avx512bw") else 64 if cpu_has("avx2") else 32

# One step of a ratio, as a natural logarithm of odds.
_UNIT = 0.125
# A stronger prior would lie past the tables, which take an input of 64 or more as certain.
_STRONGEST_PRIOR = 52
# A run of errors along the columns of degree 2 stays wrong if its priors outweigh two such
# messages. With the largest share added, it still fits a byte.
_STRONGEST = 104
# φ = 1 in the fine sum. One step of the coarse sum is 2^5 of its steps.
_STEPS = 2560
_COARSE_SHIFT = 5
# Sums start here, and the table back from them has eight entries for each of 12 octaves.
_EMPTY_SUM = 4
_INVERSE_ENTRIES = 96
# Where each table starts, in runs of 16 entries.
_COARSE, _FINE, _SHARE, _SINH, _INVERSE = range(5)

_BYTES = Vector(types.int8, LANES)
# The two least inputs, and three sums without the least: coarse, fine by pairs of lanes, and fine
# for the odd lanes alone.
_INPUTS = types.Tuple([*[_BYTES] * 3, *[Vector(types.int16, LANES // 2)] * 2])
_I8, _I16, _I32 = (ir.VectorType(ir.IntType(bits), 8 * LANES // bits) for bits in (8, 16, 32))
_FLOATS = ir.VectorType(ir.FloatType(), LANES // 4)

Ratios = NDArray[np.int8]


def quantise(qber: float) -> int:
    """The prior ratio of a bit that is wrong with this probability."""
    return min(max(round(math.log((1 - qber) / qber) / _UNIT), 1), _STRONGEST_PRIOR)


def _tables() -> Ratios:
    def phi(x: NDArray[np.float64]) -> NDArray[np.float64]:
        return -np.log(np.tanh(x / 2))

    def share(x: NDArray[np.float64]) -> NDArray[np.float64]:
        return -np.log1p(-np.exp(-x * _UNIT)) / _UNIT

    # An entry stands for two neighbouring ratios.
    middles = np.arange(0.5, 4 * ENTRIES, 2, dtype=np.float64)
    weak, fine = np.split(_STEPS * phi(middles * _UNIT), 2)
    # Weak inputs wrap round into the fine table, so the coarse one holds only the rest.
    coarse = (weak - np.rint(fine)) / 2**_COARSE_SHIFT
    # log(2·sinh w) is w less this.
    sinh = share(np.arange(0, 2 * ENTRIES, 2, dtype=np.float64).clip(min=1))
    octaves, eighths = np.divmod(np.arange(_INVERSE_ENTRIES), 8)
    sums = _EMPTY_SUM * (2.0**octaves * (1 + (eighths + 0.5) / 8) - 1)
    # Rounding noise makes a message less reliable than it says, so round down a little.
    inverse = phi(sums / _STEPS) / _UNIT - 0.1
    # With no term in the sum, the second least input decides. A saturated sum says nothing.
    inverse[0], inverse[sums > 255 << _COARSE_SHIFT] = _STRONGEST, 0
    tables = np.concatenate((coarse, fine, share(middles[:ENTRIES]), sinh, inverse))
    runs: Ratios = np.rint(tables).clip(0, 255).astype(np.uint8).view(np.int8).reshape(-1, ENTRIES)
    # An index also finds an entry in each run before its own, and those cancel.
    runs[_INVERSE + 1 :] ^= runs[_INVERSE:-1].copy()
    return runs


_TABLES = _tables().tolist()


def _look_up(builder: Any, run: int, indices: Any) -> Any:
    return emit_shuffle(builder, ir.VectorType(ir.IntType(8), ENTRIES)(_TABLES[run]), indices)


def _apply(builder: Any, name: str, left: Any, right: Any) -> Any:
    suffix = f"v{left.type.count}i{left.type.element.width}"
    return call_llvm(builder, f"llvm.{name}.{suffix}", left.type, [left, right])


def _parts(builder: Any, group: Any) -> list[Any]:
    return [builder.extract_value(group, index) for index in range(len(group.type.elements))]


def _add_term(builder: Any, size: Any, coarse: Any, pairs: Any, odd: Any) -> list[Any]:
    weak, strong = (
        _look_up(builder, run, emit_average(builder, size, each(_I8, 2 * origin - 1)))
        for run, origin in ((_COARSE, LAST_RUN), (_FINE, LAST_RUN - ENTRIES))
    )
    strong = builder.bitcast(strong, _I16)
    return [
        _apply(builder, "uadd.sat", coarse, weak),
        builder.add(pairs, strong),
        builder.add(odd, builder.lshr(strong, each(_I16, 8))),
    ]


def _invert(builder: Any, coarse: Any, pairs: Any, odd: Any) -> Any:
    """φ of the sum. As a float, its exponent and three more bits index the table."""
    coarse, eight = builder.bitcast(coarse, _I16), each(_I16, 8)
    by_byte = (
        (builder.sub(pairs, builder.shl(odd, eight)), builder.and_(coarse, each(_I16, 255))),
        (odd, builder.lshr(coarse, eight)),
    )
    logs = _I32(None)
    for byte, (small, large) in enumerate(by_byte):
        total = _apply(builder, "uadd.sat", small, builder.shl(large, each(_I16, _COARSE_SHIFT)))
        words = builder.bitcast(total, _I32)
        halves = builder.and_(words, each(_I32, 0xFFFF)), builder.lshr(words, each(_I32, 16))
        for half, sums in enumerate(halves):
            pattern = builder.bitcast(builder.sitofp(sums, _FLOATS), _I32)
            log = builder.and_(builder.lshr(pattern, each(_I32, 20)), each(_I32, 255))
            logs = builder.or_(logs, builder.shl(log, each(_I32, 8 * (byte + 2 * half))))
    first = int(np.float32(_EMPTY_SUM).view(np.int32)) >> 20 & 255
    indices = _apply(
        builder, "umin", builder.bitcast(logs, _I8), each(_I8, first + _INVERSE_ENTRIES - 1)
    )
    result = _I8(None)
    for run in range(_INVERSE_ENTRIES // ENTRIES):
        within = builder.sub(indices, each(_I8, first + run * ENTRIES))
        result = builder.xor(result, _look_up(builder, _INVERSE + run, within))
    return result


@operation
def no_inputs(_typing: Any) -> Any:
    """A check that has taken in no edge yet."""

    def emit(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        sums = _I8(None), each(_I16, 257 * _EMPTY_SUM), each(_I16, _EMPTY_SUM)
        return context.make_tuple(builder, _INPUTS, [each(_I8, 127), each(_I8, 127), *sums])

    return _INPUTS(), emit


@operation
def take_in(_typing: Any, _inputs: Any, _size: Any) -> Any:
    """The check's inputs with one more, of this magnitude."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        inputs, size = arguments
        least, second, *sums = _parts(builder, inputs)
        other = _apply(builder, "umax", least, size)
        lows = _apply(builder, "umin", least, size), _apply(builder, "umin", second, other)
        return context.make_tuple(builder, _INPUTS, [*lows, *_add_term(builder, other, *sums)])

    return _INPUTS(_INPUTS, _BYTES), emit


@operation
def conclude(_typing: Any, _inputs: Any) -> Any:
    """The least input, the magnitude sent to it, and w."""
    result = types.UniTuple(_BYTES, 3)

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        least, second, *sums = _parts(builder, arguments[0])
        whole = _invert(builder, *_add_term(builder, least, *sums))
        special = _apply(builder, "umin", _invert(builder, *sums), second)
        parts = [least, special, _apply(builder, "umin", whole, least)]
        return context.make_tuple(builder, result, parts)

    return result(_INPUTS), emit


@operation
def send(_typing: Any, _least: Any, _special: Any, _whole: Any, _size: Any) -> Any:
    """The magnitude for the edge whose input had this size, from what `conclude` gave."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        least, special, whole, size = arguments
        # LLVM lifts this out of the loop over edges: the origin, less log(2·sinh w).
        rest = _look_up(builder, _SINH, builder.add(whole, each(_I8, LAST_RUN)))
        origin = builder.add(builder.sub(each(_I8, 2 * LAST_RUN - 1), whole), rest)
        share = _look_up(builder, _SHARE, emit_average(builder, size, origin))
        is_least = builder.icmp_signed("==", size, least)
        return builder.select(is_least, special, builder.add(whole, share))

    return _BYTES(*[_BYTES] * 4), emit
