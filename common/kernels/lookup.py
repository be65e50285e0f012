"""Table look-ups in 8-bit lanes: one byte shuffle where the CPU has it, comparisons elsewhere."""

from typing import Any

from llvmlite import ir
from numba import types

from qke.common.kernels.jit import cpu_has
from qke.common.kernels.lanes import call_llvm, each, operation

ENTRIES = 16
# The last run of indices that a shuffle answers. Any index past it gives 0.
LAST_RUN = 128 - ENTRIES

# The feature, the lanes and the names of x86's instructions on bytes, widest first.
_X86_WIDE = (
    ("avx512bw", 64, "llvm.x86.avx512.{}.b.512"),
    ("avx2", 32, "llvm.x86.avx2.{}.b"),
)
_X86_NARROW = {"pshuf": "llvm.x86.ssse3.pshuf.b.128", "pavg": "llvm.x86.sse2.pavg.b"}


@operation
def look_up(_typing: Any, table: Any, vector: Any, shift: Any) -> Any:
    """table[lane >> shift] for each unsigned byte, or 0 past the table's 16 entries."""
    if not isinstance(shift, types.IntegerLiteral):
        return None

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return emit_look_up(builder, arguments[0], arguments[1], shift.literal_value)

    return vector(table, vector, shift), emit


def emit_shuffle(builder: Any, table: Any, indices: Any) -> Any:
    """table[index mod 16] for each unsigned byte under 128, and 0 for the others."""
    if instruction := _x86(builder, "pshuf", indices):
        return _in_parts(builder, *instruction, _tiled(builder, table, indices), indices)
    return _bounded(builder, table, builder.and_(indices, each(indices.type, 128 + ENTRIES - 1)))


def emit_look_up(builder: Any, table: Any, values: Any, shift: int) -> Any:
    """The instructions for the CPU that the builder's module is for."""
    if not _x86(builder, "pshuf", values):
        return _bounded(builder, table, builder.lshr(values, each(values.type, shift)))
    if shift == 1:
        indices = emit_average(builder, values, each(values.type, 2 * LAST_RUN - 1))
    else:
        indices = builder.lshr(values, each(values.type, shift))
        name = f"llvm.uadd.sat.v{values.type.count}i8"
        indices = call_llvm(builder, name, values.type, [indices, each(values.type, LAST_RUN)])
    return emit_shuffle(builder, table, indices)


def emit_average(builder: Any, left: Any, right: Any) -> Any:
    """The mean of unsigned bytes, rounded up. It makes an index of a sum in one instruction."""
    if instruction := _x86(builder, "pavg", left):
        return _in_parts(builder, *instruction, left, right)
    half = builder.lshr(builder.xor(left, right), each(left.type, 1))
    return builder.sub(builder.or_(left, right), half)


def _is_arm(builder: Any) -> bool:
    return bool(builder.module.triple.startswith(("aarch64", "arm64")))


def _x86(builder: Any, stem: str, vector: Any) -> tuple[int, str] | None:
    """The lanes and the name of the widest such instruction that the CPU has."""
    if _is_arm(builder) or not cpu_has("ssse3"):
        return None
    for feature, lanes, name in _X86_WIDE:
        if lanes <= vector.type.count and cpu_has(feature):
            return lanes, name.format(stem)
    return ENTRIES, _X86_NARROW[stem]


def _bounded(builder: Any, table: Any, indices: Any) -> Any:
    """table[index], or 0 past its end."""
    if _is_arm(builder):
        tables = _tiled(builder, table, indices)
        return _in_parts(builder, ENTRIES, "llvm.aarch64.neon.tbl1.v16i8", tables, indices)
    result = zero = each(indices.type, 0)
    for index in range(ENTRIES):
        entry = _pick(builder, table, table, [index] * indices.type.count)
        chosen = builder.icmp_unsigned("==", indices, each(indices.type, index))
        result = builder.or_(result, builder.select(chosen, entry, zero))
    return result


def _in_parts(builder: Any, lanes: int, name: str, *operands: Any) -> Any:
    """Apply an instruction of that many lanes to vectors of as many or more."""
    parts = []
    for first in range(0, operands[0].type.count, lanes):
        pieces = [_pick(builder, whole, whole, range(first, first + lanes)) for whole in operands]
        parts.append(call_llvm(builder, name, pieces[0].type, pieces))
    while len(parts) > 1:
        both = range(2 * parts[0].type.count)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_pick(builder, left, right, both) for left, right in pairs]
    return parts[0]


def _tiled(builder: Any, table: Any, like: Any) -> Any:
    return _pick(builder, table, table, [lane % ENTRIES for lane in range(like.type.count)])


def _pick(builder: Any, left: Any, right: Any, lanes: Any) -> Any:
    order = ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
    return builder.shuffle_vector(left, right, order)
