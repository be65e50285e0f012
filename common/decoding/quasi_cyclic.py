"""Layered sum-product for the long codes, on 16 checks of one circulant row at a time.

With u = 2^−|ratio| for each bit, a check keeps the weights of an even and of an odd number of
wrong signs: taking a bit in maps (even, odd) to (even + u·odd, odd + u·even). The same map with
−u takes it out again, up to a common factor. So the exact check rule costs four multiply-adds an
edge, and no division.
"""

import functools
import math
import threading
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
    subtract_product,
    to_odds,
)
from qke.common.jit import kernel
from qke.common.lanes import (
    absolute,
    add_saturating,
    load,
    minimum_unsigned,
    splat,
    store,
    subtract_saturating,
)

Ratios = NDArray[np.int16]

# Iterations without progress after which more syndrome is the cheaper way on.
PATIENCE = 4

# Surer bits count as this sure, which bounds the messages and keeps clear of subnormal floats.
_MAX_RATIO = 24 * UNITS_PER_BIT
_KNOWN_ZERO = np.iinfo(np.int16).max
# 2^−16. Raising the odd weight by this share keeps it positive when its largest term is taken out.
_ROUNDING_GUARD = FLOAT_ONE - (16 << 23)
# Around each column lie copies of its ends, so that a rotated vector is one contiguous load.
_MARGINS = 2 * LANES
# Progress is a fall in the number of failed checks by this factor.
_PROGRESS = 0.98
# With fewer failed checks than this, the sweep that counted them may have mended them all.
_NEARLY_DONE = 64
# A block that waits for syndrome keeps its messages in quarters of a bit, in half the memory.
_RESTING_UNIT = UNITS_PER_BIT // 4


def _aligned_zeros(count: int, dtype: type[np.integer[Any]]) -> NDArray[Any]:
    size = count * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype)


class _Workspace(threading.local):
    """A thread's messages. Fresh pages for each block would cost a quarter of its decoding."""

    _messages = np.zeros(0, np.int16)

    def restore(self, resting: NDArray[np.int8], count: int) -> Ratios:
        """`count` messages: those that rested, then zeros."""
        if len(self._messages) < count:
            self._messages = _aligned_zeros(2 * count, np.int16)
        np.multiply(resting, np.int16(_RESTING_UNIT), out=self._messages[: len(resting)])
        self._messages[len(resting) : count] = 0
        return self._messages[:count]


_WORKSPACE = _Workspace()


@functools.lru_cache(maxsize=4)
def _places(code: LongCode) -> NDArray[np.uint32]:
    """Where each vector of beliefs starts, in the order in which a sweep visits them."""
    lifting = code.shape.lifting
    lanes = np.arange(0, lifting, LANES)[:, None]
    places = (code.edge_shifts + lanes) % lifting + code.edge_columns * (lifting + _MARGINS) + LANES
    rows = np.split(places.astype(np.uint32), code.row_starts[1:-1], axis=1)
    return np.concatenate([row.reshape(-1) for row in rows])


@kernel
def _sweep(
    row_starts: Indices,
    shifts: Indices,
    places: NDArray[np.uint32],
    lifting: int,
    syndrome: Ratios,
    beliefs: Ratios,
    messages: Ratios,
    inputs: Ratios,
    input_odds: NDArray[np.int32],
) -> int:
    """Update every check once. Returns how many failed just before their update."""
    ratios, floats = load(inputs, 0, LANES), load(input_odds, 0, LANES)
    max_ratio, sign_shift = splat(_MAX_RATIO, ratios), splat(15, ratios)
    failed = visited = 0
    for row in range(len(syndrome) // lifting):
        first = row_starts[row]
        degree = row_starts[row + 1] - first
        for lane in range(0, lifting, LANES):
            signs = parity = load(syndrome, row * lifting + lane, LANES)
            even, odd = splat(FLOAT_ONE, floats), splat(0, floats)
            for edge in range(degree):
                belief = load(beliefs, places[np.uint64(visited + edge)], LANES)
                ratio = subtract_saturating(belief, load(messages, (visited + edge) * LANES, LANES))
                odds = to_odds(minimum_unsigned(absolute(ratio), max_ratio))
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
                # The complement stands in for the negative, one unit off.
                message = magnitude ^ ((signs ^ ratio) >> sign_shift)
                store(messages, (visited + edge) * LANES, message)
                store(beliefs, places[np.uint64(visited + edge)], add_saturating(ratio, message))
            visited += degree
        for edge in range(degree):
            place = places[first * (lifting // LANES) + edge]
            head = place - (shifts[first + edge] & -LANES)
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
        self._beliefs = _aligned_zeros(shape.columns * stride + LANES, np.int16)
        self._columns = self._beliefs[LANES:].reshape(shape.columns, stride)
        self._columns[:] = max(1, round(UNITS_PER_BIT * math.log2((1 - qber) / qber)))
        whole, rest = divmod(bits, shape.lifting)
        self._columns[whole : whole + 1, rest : shape.lifting] = _KNOWN_ZERO
        self._columns[whole + 1 :] = _KNOWN_ZERO
        self._columns[:, shape.lifting : shape.lifting + LANES] = self._columns[:, :LANES]
        self._resting = np.zeros(0, np.int8)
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
        rows = len(self._syndrome) // lifting
        messages = _WORKSPACE.restore(self._resting, code.row_starts[rows] * lifting)
        graph = code.row_starts, code.edge_shifts, _places(code), lifting
        signs = -self._syndrome.astype(np.int16)
        record, idle = math.inf, 0
        # The last few errors clear in fits and starts, so wait longer once most checks hold.
        while idle < patience * (3 if record < len(signs) / 10 else 1):
            failed = _sweep(*graph, signs, self._beliefs, messages, *self._scratch)
            self.iterations += 1
            if failed < _NEARLY_DONE:
                errors = (self._columns[:, :lifting] < 0).view(np.uint8).reshape(-1)[: self._bits]
                if np.array_equal(code.syndrome(errors, 0, rows), self._syndrome):
                    return errors
            record, idle = (failed, 0) if failed < _PROGRESS * record else (record, idle + 1)
        messages += _RESTING_UNIT // 2
        messages //= _RESTING_UNIT
        self._resting = messages.astype(np.int8)
        return None
