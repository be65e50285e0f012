"""Moving a word's bits to and from the places of a mask: x86's PEXT and PDEP, for any CPU."""

from typing import Any

from llvmlite import ir
from numba import types

from qke.common.kernels.jit import cpu_has
from qke.common.kernels.lanes import call_llvm, operation

_WORD = ir.IntType(64)
_DISTANCES = (1, 2, 4, 8, 16, 32)


@operation
def extract(_typing: Any, word: Any, mask: Any) -> Any:
    """The word's bits under the mask, moved to the low end."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        if _has_instructions():
            return call_llvm(builder, "llvm.x86.bmi.pext.64", _WORD, list(arguments))
        bits = builder.and_(*arguments)
        for distance, movers in _moves(builder, arguments[1]):
            bits = _move_down(builder, bits, movers, distance)
        return bits

    return types.uint64(word, mask), emit


@operation
def deposit(_typing: Any, word: Any, mask: Any) -> Any:
    """The word's low bits, moved to the mask's ones. The other places are zero."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        if _has_instructions():
            return call_llvm(builder, "llvm.x86.bmi.pdep.64", _WORD, list(arguments))
        bits, places = arguments
        for distance, movers in reversed(_moves(builder, places)):
            moved = builder.and_(builder.shl(bits, distance), movers)
            bits = builder.or_(builder.and_(bits, builder.not_(movers)), moved)
        return builder.and_(bits, places)

    return types.uint64(word, mask), emit


def _has_instructions() -> bool:
    # AMD's CPUs before Zen 3, which brought VAES, run them slowly and in variable time.
    return cpu_has("bmi2") and (cpu_has("vaes") or not cpu_has("sse4a"))


def _moves(builder: Any, mask: Any) -> list[tuple[Any, Any]]:
    """The steps of `extract`: each distance, and the places whose bits move down that far.

    A bit moves down by the number of gaps below it, one binary digit of that number at a time.
    """
    gaps, moves = builder.shl(builder.not_(mask), _WORD(1)), []
    for distance in map(_WORD, _DISTANCES):
        odd = gaps
        for span in _DISTANCES:
            odd = builder.xor(odd, builder.shl(odd, _WORD(span)))
        movers = builder.and_(mask, odd)
        moves.append((distance, movers))
        mask = _move_down(builder, mask, movers, distance)
        gaps = builder.and_(gaps, builder.not_(odd))
    return moves


def _move_down(builder: Any, word: Any, movers: Any, distance: Any) -> Any:
    moving = builder.and_(word, movers)
    return builder.or_(builder.xor(word, moving), builder.lshr(moving, distance))
