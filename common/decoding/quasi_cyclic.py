"""Layered sum-product for the long codes, on 32 checks of one circulant row at a time.

With u = 2^−|ratio| for each bit, a check keeps the weights of an even and of an odd number of
wrong signs: taking a bit in maps (even, odd) to (even + u·odd, odd + u·even). The same map with
−u takes it out again, up to a common factor. So the exact check rule costs four multiply-adds an
edge, and no division.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray
from qke.common.codes.long import LongCode
from qke.common.codes.long_graph import Indices
from qke.common.decoding.odds import (
    FLOAT_ONE,
    LANES,
    UNITS_PER_BIT,
    add_product,
    count_negative,
    log_ratio,
    narrow,
    negate_where_negative,
    subtract_product,
    to_odds,
    widen,
)
from qke.common.jit import kernel
from qke.common.lanes import absolute, add_saturating, load, minimum, splat, store

# Iterations without progress after which more syndrome is the cheaper way on.
PATIENCE = 4

_MAX_MESSAGE = 127
# Surer bits count as this sure, which keeps the odds far from subnormal floats.
_MAX_RATIO = 30 * UNITS_PER_BIT
_KNOWN_ZERO = 8000
# 2^−16. Raising the odd weight by this share keeps it positive when its largest term is taken out.
_ROUNDING_GUARD = FLOAT_ONE - (16 << 23)
# Around each column lie copies of its ends, so that a rotated vector is one contiguous load.
_MARGINS = 2 * LANES
# Progress is a fall in the number of failed checks by this factor.
_PROGRESS = 0.98


def _aligned_zeros(count: int, dtype: type[np.integer[Any]]) -> NDArray[Any]:
    size = count * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype)


@kernel
def _sweep(
    row_starts: Indices,
    origins: Indices,
    shifts: Indices,
    lifting: int,
    syndrome: NDArray[np.int8],
    beliefs: NDArray[np.int16],
    messages: NDArray[np.int8],
    inputs: NDArray[np.int16],
    input_odds: NDArray[np.int32],
) -> int:
    """Update every check once. Returns how many failed just before their update."""
    ratios, floats = load(inputs, 0, LANES), load(input_odds, 0, LANES)
    max_ratio, max_message = splat(_MAX_RATIO, ratios), splat(_MAX_MESSAGE, ratios)
    failed = 0
    for row in range(len(syndrome) // lifting):
        first = row_starts[row]
        degree = row_starts[row + 1] - first
        row_origins, row_shifts = origins[first:], shifts[first:]
        for lane in range(0, lifting, LANES):
            stored = first * lifting + lane * degree
            signs = parity = splat(0, ratios) - widen(load(syndrome, row * lifting + lane, LANES))
            even, odd = splat(FLOAT_ONE, floats), splat(0, floats)
            for edge in range(degree):
                place = row_origins[edge] + ((row_shifts[edge] + lane) & (lifting - 1))
                belief = load(beliefs, place, LANES)
                ratio = belief - widen(load(messages, stored + edge * LANES, LANES))
                odds = to_odds(minimum(absolute(ratio), max_ratio))
                store(inputs, edge * LANES, ratio)
                store(input_odds, edge * LANES, odds)
                parity = parity ^ belief
                signs = signs ^ ratio
                even, odd = add_product(even, odds, odd), add_product(odd, odds, even)
            failed += count_negative(parity)
            odd = add_product(odd, odd, splat(_ROUNDING_GUARD, floats))
            for edge in range(degree):
                ratio = load(inputs, edge * LANES, LANES)
                odds = load(input_odds, edge * LANES, LANES)
                magnitude = log_ratio(
                    subtract_product(even, odds, odd), subtract_product(odd, odds, even)
                )
                message = negate_where_negative(minimum(magnitude, max_message), signs ^ ratio)
                store(messages, stored + edge * LANES, narrow(message))
                place = row_origins[edge] + ((row_shifts[edge] + lane) & (lifting - 1))
                store(beliefs, place, add_saturating(ratio, message))
        for edge in range(degree):
            head = row_origins[edge] + (row_shifts[edge] & (LANES - 1))
            store(beliefs, head + lifting, load(beliefs, head, LANES))
            store(beliefs, head - LANES, load(beliefs, head + lifting - LANES, LANES))
    return failed


class BlockDecoder:
    """Finds one block's error pattern from its syndrome. More syndrome resumes where it stopped."""

    def __init__(self, code: LongCode, bits: int, qber: float) -> None:
        """The code's positions from `bits` on are known to be zero."""
        shape = code.shape
        if not 0 <= bits <= shape.block_bits or not 0 < qber < 0.5:
            raise ValueError("the block must fit the code, and the error rate lie in (0, 1/2)")
        self.iterations = 0
        self._code = code
        self._bits = bits
        self._syndrome = np.zeros(0, np.uint8)
        stride = shape.lifting + _MARGINS
        self._origins = code.edge_columns * stride + LANES
        self._beliefs = _aligned_zeros(shape.columns * stride + LANES, np.int16)
        self._columns = self._beliefs[LANES:].reshape(shape.columns, stride)
        self._columns[:] = max(1, round(UNITS_PER_BIT * math.log2((1 - qber) / qber)))
        whole, rest = divmod(bits, shape.lifting)
        self._columns[whole : whole + 1, rest : shape.lifting] = _KNOWN_ZERO
        self._columns[whole + 1 :] = _KNOWN_ZERO
        self._columns[:, shape.lifting : shape.lifting + LANES] = self._columns[:, :LANES]
        self._messages = _aligned_zeros(len(code.edge_columns) * shape.lifting, np.int8)
        widest = int(np.diff(code.row_starts).max()) * LANES
        self._scratch = _aligned_zeros(widest, np.int16), _aligned_zeros(widest, np.int32)

    def add_syndrome(self, checks: BitArray) -> None:
        """The error pattern's checks in the next whole rows."""
        shape = self._code.shape
        rows, partial = divmod(len(self._syndrome) + len(checks), shape.lifting)
        if partial or rows > shape.rows:
            raise ValueError("a syndrome must consist of whole rows of the code")
        self._syndrome = np.concatenate((self._syndrome, checks), dtype=np.uint8)

    def decode(self, patience: int = PATIENCE) -> BitArray | None:
        """Errors that meet every check, or None after `patience` iterations without progress."""
        code, lifting = self._code, self._code.shape.lifting
        record, idle = math.inf, 0
        # The last few errors clear in fits and starts, so wait longer once most checks hold.
        while idle < patience * (3 if record < len(self._syndrome) / 10 else 1):
            failed = _sweep(
                code.row_starts,
                self._origins,
                code.edge_shifts,
                lifting,
                self._syndrome.view(np.int8),
                self._beliefs,
                self._messages,
                *self._scratch,
            )
            self.iterations += 1
            if failed == 0:
                errors = (self._columns[:, :lifting] < 0).view(np.uint8).reshape(-1)[: self._bits]
                checks = code.syndrome(errors, 0, len(self._syndrome) // lifting)
                if np.array_equal(checks, self._syndrome):
                    return errors
            record, idle = (failed, 0) if failed < _PROGRESS * record else (record, idle + 1)
        return None
