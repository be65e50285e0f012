"""Vector operations to and from log-likelihood ratios (LLRs), for the quasi-cyclic decoder.

An LLR is an int16 in 128ths of a bit. Plain likelihood ratios are float32, held as their bit
patterns in int32 lanes. The top half of such a pattern is the float's base-2 logarithm in the same
unit, offset and to within 0.09 bit, so a subtraction converts either way and no table is needed.
"""

from typing import Any

from llvmlite import ir
from numba import types

from qke.common.kernels.lanes import Vector, call_llvm, operation

# With more, the decoder's running products would not fit the sixteen registers of AVX2.
LANES = 16
UNITS_PER_BIT = 128
FLOAT_ONE = 0x3F800000

_RATIOS, _LIKELIHOODS = Vector(types.int16, LANES), Vector(types.int32, LANES)
_SHORTS = ir.VectorType(ir.IntType(16), LANES)
_PAIRS = ir.VectorType(ir.IntType(32), LANES // 2)
_PATTERNS = ir.VectorType(ir.IntType(32), LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
# Centres the error of the approximate power, and keeps the ratio below 1.
_TOP_OF_ONE = (FLOAT_ONE >> 16) - 6


def _constant(layout: Any, value: float) -> Any:
    return layout([value] * layout.count)


def _shuffle(builder: Any, left: Any, right: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


@operation
def to_likelihoods(_typing: Any, _magnitudes: Any) -> Any:
    """2^−magnitude. The even lanes come first, because that order needs no shuffle."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        odd = builder.bitcast(builder.sub(_constant(_SHORTS, _TOP_OF_ONE), arguments[0]), _PAIRS)
        even = builder.shl(odd, _constant(_PAIRS, 16))
        return _shuffle(builder, even, odd, list(range(LANES)))

    return _LIKELIHOODS(_RATIOS), emit


@operation
def log_ratio(_typing: Any, _numerators: Any, _denominators: Any) -> Any:
    """log2 of the quotient of positive floats, back in the lane order of `to_likelihoods`."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        logs = builder.sub(*arguments)
        even = _shuffle(builder, logs, logs, list(range(LANES // 2)))
        odd = _shuffle(builder, logs, logs, list(range(LANES // 2, LANES)))
        low = builder.lshr(even, _constant(_PAIRS, 16))
        high = builder.and_(odd, _constant(_PAIRS, -1 << 16))
        return builder.bitcast(builder.or_(low, high), _SHORTS)

    return _RATIOS(_LIKELIHOODS, _LIKELIHOODS), emit


def _fused(negated: bool) -> Any:
    def definition(_typing: Any, _total: Any, _left: Any, _right: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            total, left, right = (builder.bitcast(argument, _FLOATS) for argument in arguments)
            operands = [builder.fneg(left) if negated else left, right, total]
            result = call_llvm(builder, f"llvm.fmuladd.v{LANES}f32", _FLOATS, operands)
            return builder.bitcast(result, _PATTERNS)

        return _LIKELIHOODS(_LIKELIHOODS, _LIKELIHOODS, _LIKELIHOODS), emit

    return operation(definition)


# total ± left·right, on floats.
add_product = _fused(negated=False)
subtract_product = _fused(negated=True)


@operation
def count_negative(_typing: Any, _vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        negative = builder.icmp_signed("<", arguments[0], _SHORTS(None))
        count = builder.ctpop(builder.bitcast(negative, ir.IntType(LANES)))
        return builder.zext(count, ir.IntType(64))

    return types.int64(_RATIOS), emit
