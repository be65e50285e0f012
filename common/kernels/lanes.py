"""SIMD vectors for numba kernels.

Each operation has a form in LLVM's target-independent vector instructions, so a kernel written with
them becomes AVX-512, AVX2, SSE2 or NEON code and gives the same results on each. Vectors support
`+ - * ^ & |` and `>>`. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from qke.common.kernels.jit import cpu_has

Operation = Callable[..., Any]


class Vector(types.Type):  # type: ignore[misc]
    """The numba type of `count` integers in one register."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(name=f"Vector({dtype}x{count})")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        layout = ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.count)
        super().__init__(manager, vector, layout)


register_model(Vector)(_VectorModel)


def operation(definition: Operation) -> Operation:
    """Declare an intrinsic: `definition` maps argument types to a signature and an emitter."""
    declared: Operation = intrinsic(prefer_literal=True)(definition)
    return declared


def call_llvm(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    """Emit a call to the LLVM intrinsic of that full name."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def each(layout: Any, value: int) -> Any:
    """The constant vector with `value` in every lane."""
    return layout([value] * layout.count)


def _suffix(layout: Any) -> str:
    return f"v{layout.count}i{layout.element.width}"


def _address(context: Any, builder: Any, signature: Any, arguments: Any, layout: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), layout.as_pointer())


def _broadcast(builder: Any, scalar: Any, layout: Any) -> Any:
    first = builder.insert_element(layout(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), layout.count)(None))


@operation
def load(_typing: Any, array: Any, index: Any, count: Any) -> Any:
    """`count` (a constant) elements of a contiguous array, from the flat `index` on."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        layout = context.get_value_type(vector)
        return builder.load(_address(context, builder, signature, arguments, layout), align=1)

    return vector(array, index, count), emit


@operation
def store(_typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector into a contiguous array, from the flat `index` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], address, align=1)
        return context.get_dummy_value()

    return types.none(array, index, vector), emit


@operation
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Start to bring the element at the flat `index` into the nearest cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        read, nearest, data = map(ir.IntType(32), (0, 3, 1))
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), [address, read, nearest, data])
        return context.get_dummy_value()

    return types.none(array, index), emit


@operation
def unvectorised(_typing: Any, value: Any) -> Any:
    """The same integer, but its loop stays scalar. For short loops, LLVM's gathers are slower."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        identity = ir.FunctionType(arguments[0].type, [arguments[0].type])
        return builder.asm(identity, "", "=r,0", arguments, side_effect=False)

    return value(value), emit


@operation
def count_ones(_typing: Any, word: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.uint64(word), emit


@operation
def splat(_typing: Any, value: Any, like: Any) -> Any:
    """A vector of the same type as `like`, with `value` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar = context.cast(builder, arguments[0], signature.args[0], like.dtype)
        return _broadcast(builder, scalar, arguments[1].type)

    return like(value, like), emit


def _lanewise(combine: Callable[[Any, Any, Any], Any]) -> Operation:
    def definition(_typing: Any, left: Any, right: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return combine(builder, *arguments)

        return left(left, right), emit

    return operation(definition)


def _named(name: str) -> Operation:
    return _lanewise(
        lambda builder, a, b: call_llvm(builder, f"llvm.{name}.{_suffix(a.type)}", a.type, [a, b])
    )


add_saturating = _named("sadd.sat")
add_saturating_unsigned = _named("uadd.sat")
subtract_saturating = _named("ssub.sat")
minimum = _named("smin")
minimum_unsigned = _named("umin")
maximum_unsigned = _named("umax")


def _define_operator(symbol: Any, instruction: str) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b))

    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, Vector) and left == right:
            return lambda left, right: apply(left, right)
        return None

    overload(symbol, strict=False)(choose)


for _symbol, _instruction in (
    (operator.add, "add"),
    (operator.sub, "sub"),
    (operator.mul, "mul"),
    (operator.xor, "xor"),
    (operator.and_, "and_"),
    (operator.or_, "or_"),
    (operator.rshift, "ashr"),
):
    _define_operator(_symbol, _instruction)


@operation
def absolute(_typing: Any, vector: Any) -> Any:
    """Magnitudes. The most negative value stays as it is, which is right if read as unsigned."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        layout = arguments[0].type
        name = f"llvm.abs.{_suffix(layout)}"
        return call_llvm(builder, name, layout, [arguments[0], ir.IntType(1)(0)])

    return vector(vector), emit


@operation
def signed(_typing: Any, value: Any, sign: Any) -> Any:
    """`value`, negated in the lanes where `sign` is negative."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values, signs = arguments
        layout = values.type
        if _suffix(layout) == "v32i8" and cpu_has("avx2"):
            # psignb also clears a lane whose sign is 0.
            nonzero = builder.or_(signs, each(layout, 1))
            return call_llvm(builder, "llvm.x86.avx2.psign.b", layout, [values, nonzero])
        negative = builder.icmp_signed("<", signs, layout(None))
        return builder.select(negative, builder.neg(values), values)

    return value(value, sign), emit


@operation
def count_negative(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        negative = builder.icmp_signed("<", arguments[0], arguments[0].type(None))
        count = builder.ctpop(builder.bitcast(negative, ir.IntType(vector.count)))
        return builder.zext(builder.trunc(count, ir.IntType(8)), ir.IntType(64))

    return types.int64(vector), emit


def _comparison(symbol: str) -> Operation:
    def definition(_typing: Any, left: Any, right: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.bitcast(builder.icmp_signed(symbol, *arguments), ir.IntType(left.count))

        return types.Integer.from_bitwidth(left.count, signed=False)(left, right), emit

    return operation(definition)


# Comparisons give a mask: an unsigned integer with one bit a lane.
less = _comparison("<")
equal = _comparison("==")


@operation
def select(_typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes whose bit of `mask` is set, `otherwise` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = types.Integer.from_bitwidth(chosen.count, signed=False)
        bits = context.cast(builder, arguments[0], signature.args[0], word)
        flags = builder.bitcast(bits, ir.VectorType(ir.IntType(1), chosen.count))
        return builder.select(flags, arguments[1], arguments[2])

    return chosen(mask, chosen, otherwise), emit
