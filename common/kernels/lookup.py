"""Table look-ups in 8-bit lanes: one byte shuffle where the CPU has it, comparisons elsewhere."""

from typing import Any

from llvmlite import ir
from numba import types

from qke.common.kernels.jit import cpu_has
from qke.common.kernels.lanes import call_llvm, operation

ENTRIES = 16


@operation
def look_up(_typing: Any, table: Any, vector: Any, shift: Any) -> Any:
    """table[lane >> shift] for each of 32 unsigned bytes, or 0 past the table's 16 entries."""
    if not isinstance(shift, types.IntegerLiteral):
        return None

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return emit_look_up(builder, arguments[0], arguments[1], shift.literal_value)

    return vector(table, vector, shift), emit


def emit_look_up(builder: Any, table: Any, values: Any, shift: int) -> Any:
    """The instructions for the CPU that the builder's module is for."""
    if builder.module.triple.startswith(("aarch64", "arm64")):
        return _neon(builder, table, values, shift)
    return (_x86 if cpu_has("ssse3") else _portable)(builder, table, values, shift)


def _x86(builder: Any, table: Any, values: Any, shift: int) -> Any:
    # pshufb reads an index's low four bits, and gives 0 if its top bit is set.
    top = 128 - ENTRIES
    if shift == 1:
        # Spelt so that it becomes one pavgb: x86 has no shift of bytes.
        wide = builder.zext(values, ir.VectorType(ir.IntType(16), values.type.count))
        total = builder.add(builder.add(wide, _each(wide, 2 * top - 1)), _each(wide, 1))
        indices = builder.trunc(builder.lshr(total, _each(wide, 1)), values.type)
    else:
        indices = builder.lshr(values, _each(values, shift))
        name = f"llvm.uadd.sat.v{values.type.count}i8"
        indices = call_llvm(builder, name, values.type, [indices, _each(values, top)])
    if cpu_has("avx2"):
        twice = _join(builder, table, table)
        return call_llvm(builder, "llvm.x86.avx2.pshuf.b", values.type, [twice, indices])
    return _by_halves(builder, "llvm.x86.ssse3.pshuf.b.128", table, indices)


def _neon(builder: Any, table: Any, values: Any, shift: int) -> Any:
    indices = builder.lshr(values, _each(values, shift))
    return _by_halves(builder, "llvm.aarch64.neon.tbl1.v16i8", table, indices)


def _portable(builder: Any, table: Any, values: Any, shift: int) -> Any:
    indices = builder.lshr(values, _each(values, shift))
    result = zero = _each(values, 0)
    for index in range(ENTRIES):
        entry = _pick(builder, table, table, [index] * values.type.count)
        chosen = builder.icmp_unsigned("==", indices, _each(values, index))
        result = builder.or_(result, builder.select(chosen, entry, zero))
    return result


def _by_halves(builder: Any, name: str, table: Any, indices: Any) -> Any:
    halves = (_pick(builder, indices, indices, range(at, at + ENTRIES)) for at in (0, ENTRIES))
    return _join(builder, *(call_llvm(builder, name, table.type, [table, half]) for half in halves))


def _each(like: Any, value: int) -> Any:
    return like.type([value] * like.type.count)


def _join(builder: Any, left: Any, right: Any) -> Any:
    return _pick(builder, left, right, range(2 * ENTRIES))


def _pick(builder: Any, left: Any, right: Any, lanes: Any) -> Any:
    order = ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
    return builder.shuffle_vector(left, right, order)
