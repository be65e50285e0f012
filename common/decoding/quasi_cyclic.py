"""Layered sum-product for the long codes, on 16 checks of one circulant row at a time.

With u = 2^−|ratio| for each bit, a check keeps the weights of an even and of an odd number of
wrong signs: taking a bit in maps (even, odd) to (even + u·odd, odd + u·even). The same map with
−u takes it out again, up to a common factor. So the exact check rule costs four multiply-adds an
edge, and no division.
"""

import functools
import math
import threading

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray
from qke.common.codes.long import LongCode
from qke.common.codes.long_graph import Indices
from qke.common.decoding.llr import (
    FLOAT_ONE,
    LANES,
    UNITS_PER_BIT,
    add_product,
    count_negative,
    log_ratio,
    subtract_product,
    to_likelihoods,
)
from qke.common.kernels.jit import kernel
from qke.common.kernels.lanes import (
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
_CERTAIN = np.iinfo(np.int16).max
# 2^−16. Raising the odd weight by this share keeps it positive when its largest term is taken out.
_ROUNDING_GUARD = FLOAT_ONE - (16 << 23)
# Around each column lie copies of its ends, so that a rotated vector is one contiguous load.
_MARGINS = 2 * LANES
# Progress is a fall in the number of failed checks by this factor.
_PROGRESS = 0.98
# With fewer failed checks than this, the sweep that counted them may have mended them all.
_NEARLY_DONE = 64
# A block that waits for syndrome keeps only its messages, as bytes in quarters of a bit.
_RESTING_UNIT = UNITS_PER_BIT // 4


class _Workspace(threading.local):
    """Memory that a thread's blocks share. Fresh pages would cost a quarter of the decoding."""

    def __init__(self) -> None:
        self._memory = np.zeros(0, np.uint8)

    def arrays(self, *counts: int) -> list[Ratios]:
        """Of these lengths in whole vectors, aligned to vectors, and with any content."""
        ends = np.cumsum(counts)
        if len(self._memory) < 2 * ends[-1] + 64:
            self._memory = np.empty(2 * ends[-1] + 64, np.uint8)
        start = -self._memory.ctypes.data % 64
        return np.split(self._memory[start : start + 2 * ends[-1]].view(np.int16), ends[:-1])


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
    row_cuts: Indices,
    shifts: Indices,
    places: NDArray[np.uint32],
    lifting: int,
    syndrome: Ratios,
    beliefs: Ratios,
    messages: Ratios,
    inputs: Ratios,
    input_likelihoods: NDArray[np.int32],
) -> int:
    """Update every check once. Returns how many failed just before their update.

    `syndrome` has −1 for an odd check. Its further rows are the second halves of its first ones.
    """
    ratios, floats = load(inputs, 0, LANES), load(input_likelihoods, 0, LANES)
    max_ratio, sign_shift = splat(_MAX_RATIO, ratios), splat(15, ratios)
    rows = len(row_cuts)
    failed = visited = 0
    for row in range(rows):
        first, last = row_starts[row], row_starts[row + 1]
        is_split = (rows + row) * lifting < len(syndrome)
        for lane in range(0, lifting, LANES):
            for half in range(1 + is_split):
                degree, signs = last - first, load(syndrome, row * lifting + lane, LANES)
                if is_split:
                    second = load(syndrome, (rows + row) * lifting + lane, LANES)
                    degree = last - row_cuts[row] if half else row_cuts[row] - first
                    signs = second if half else signs ^ second
                parity = signs
                even, odd = splat(FLOAT_ONE, floats), splat(0, floats)
                for edge in range(degree):
                    belief = load(beliefs, places[np.uint64(visited + edge)], LANES)
                    message = load(messages, (visited + edge) * LANES, LANES)
                    ratio = subtract_saturating(belief, message)
                    likelihoods = to_likelihoods(minimum_unsigned(absolute(ratio), max_ratio))
                    store(inputs, edge * LANES, ratio)
                    store(input_likelihoods, edge * LANES, likelihoods)
                    parity = parity ^ belief
                    signs = signs ^ ratio
                    even, odd = (
                        add_product(even, likelihoods, odd),
                        add_product(odd, likelihoods, even),
                    )
                failed += count_negative(parity)
                odd = add_product(odd, odd, splat(_ROUNDING_GUARD, floats))
                for edge in range(degree):
                    ratio = load(inputs, edge * LANES, LANES)
                    likelihoods = load(input_likelihoods, edge * LANES, LANES)
                    magnitude = log_ratio(
                        subtract_product(even, likelihoods, odd),
                        subtract_product(odd, likelihoods, even),
                    )
                    # The complement stands in for the negative, one unit off.
                    message = magnitude ^ ((signs ^ ratio) >> sign_shift)
                    store(messages, (visited + edge) * LANES, message)
                    belief = add_saturating(ratio, message)
                    store(beliefs, places[np.uint64(visited + edge)], belief)
                visited += degree
        for edge in range(first, last):
            head = places[first * (lifting // LANES) + edge - first] - (shifts[edge] & -LANES)
            store(beliefs, head + lifting, load(beliefs, head, LANES))
            store(beliefs, head - LANES, load(beliefs, head + lifting - LANES, LANES))
    return failed


@kernel
def _add_messages(places: NDArray[np.uint32], messages: Ratios, beliefs: Ratios) -> None:
    for index, place in enumerate(places):
        message = load(messages, index * LANES, LANES)
        store(beliefs, place, add_saturating(load(beliefs, place, LANES), message))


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
        self._prior = max(1, round(UNITS_PER_BIT * math.log2((1 - qber) / qber)))
        self._resting: NDArray[np.int8] | None = None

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
        if rows < code.shape.first_rows:
            raise ValueError("decoding needs the syndrome of all the first rows")
        widest = int(np.diff(code.row_starts).max()) * LANES
        beliefs, messages, inputs, likelihoods = _WORKSPACE.arrays(
            LANES + code.shape.columns * (lifting + _MARGINS),
            len(code.edge_columns) * lifting,
            widest,
            2 * widest,
        )
        columns = self._restore(beliefs, messages)
        graph = code.row_starts, code.row_cuts, code.edge_shifts, _places(code), lifting
        signs = -self._syndrome.astype(np.int16)
        record, idle = math.inf, 0
        # The last few errors clear in fits and starts, so wait longer once most checks hold.
        while idle < patience * (3 if record < len(signs) / 10 else 1):
            failed = _sweep(*graph, signs, beliefs, messages, inputs, likelihoods.view(np.int32))
            self.iterations += 1
            if failed < _NEARLY_DONE:
                errors = (columns < 0).view(np.uint8).reshape(-1)[: self._bits]
                if np.array_equal(code.syndrome(errors, 0, rows), self._syndrome):
                    return errors
            record, idle = (failed, 0) if failed < _PROGRESS * record else (record, idle + 1)
        messages += _RESTING_UNIT // 2
        messages //= _RESTING_UNIT
        self._resting = messages.astype(np.int8)
        return None

    def _restore(self, beliefs: Ratios, messages: Ratios) -> Ratios:
        """Fill both arrays. Returns the beliefs without their margins, a column to a row."""
        shape = self._code.shape
        padded = beliefs[LANES:].reshape(shape.columns, -1)
        columns = padded[:, : shape.lifting]
        heads, overhangs = padded[:, :LANES], padded[:, shape.lifting : shape.lifting + LANES]
        padded.fill(self._prior)
        whole, rest = divmod(self._bits, shape.lifting)
        columns[whole : whole + 1, rest:] = columns[whole + 1 :] = _CERTAIN
        if self._resting is None:
            messages.fill(0)
        else:
            # Beliefs are summed afresh: kept ones would count each message's rounding for ever.
            np.multiply(self._resting, np.int16(_RESTING_UNIT), out=messages)
            overhangs.fill(0)
            _add_messages(_places(self._code), messages, beliefs)
            heads[:] = np.clip(heads.astype(np.int32) + overhangs, -_CERTAIN, _CERTAIN)
        overhangs[:] = heads
        return columns
