"""Layered sum-product for the long codes, one block at a time.

Heavy columns are sure of their bits long before the light ones, so sweeps leave a column out once
it has settled. That saves about a third of the work.
"""

import math
import threading

import numpy as np

from qke.common.bits import BitArray
from qke.common.codes.long import LongCode
from qke.common.decoding.check_rule import LANES, Ratios, quantise
from qke.common.decoding.circulants import Numbers, drop_settled, lay_out, read_solution, sweep

# Iterations without progress after which more syndrome is the cheaper way on.
PATIENCE = 4

_CERTAIN = np.iinfo(np.int8).max
# Progress is a fall in the number of failed checks by this factor.
_PROGRESS = 0.98
_HUGE_PAGE = 2 << 20


class _Workspace(threading.local):
    """Memory that a thread's blocks share. Fresh pages would cost a quarter of the decoding."""

    def __init__(self) -> None:
        self._memory = np.zeros(0, np.int8)

    def take(self, count: int) -> Ratios:
        """Aligned to a huge page, which spares the TLB, and with any content."""
        if len(self._memory) < count:
            memory = np.empty(count + 2 * _HUGE_PAGE, np.int8)
            self._memory = memory[-memory.ctypes.data % _HUGE_PAGE :]
        return self._memory[:count]


_WORKSPACE = _Workspace()


class BlockDecoder:
    """Finds one block's error pattern from its syndrome. More syndrome resumes where it stopped."""

    def __init__(self, code: LongCode, bits: int, qber: float) -> None:
        """The code's positions from `bits` on are known to be zero."""
        shape = code.shape
        if not 0 <= bits <= shape.block_bits or not 0 < qber < 0.5:
            raise ValueError("the block must fit the code, and the error rate lie in (0, 1/2)")
        self.iterations = 0
        self._code = code
        self._layout = lay_out(code)
        self._bits = bits
        self._syndrome = np.zeros(0, np.uint8)
        self._prior = quantise(qber)
        # The beliefs and messages of a block that waits for syndrome.
        self._resting: Ratios | None = None

    def add_syndrome(self, checks: BitArray) -> None:
        """The error pattern's checks in the next whole rows."""
        shape = self._code.shape
        rows, partial = divmod(len(self._syndrome) + len(checks), shape.lifting)
        if partial or rows > shape.rows:
            raise ValueError("a syndrome must consist of whole rows of the code")
        self._syndrome = np.concatenate((self._syndrome, checks), dtype=np.uint8)

    def decode(self, patience: int = PATIENCE) -> BitArray | None:
        """Errors that meet every check, or None after `patience` iterations without progress."""
        shape = self._code.shape
        width, rotations, columns, homes, places, resting_places = self._layout
        starts, signs = self._checks()
        ends = np.cumsum([shape.columns * (width + LANES), len(homes) * width, 4 * width])
        memory = _WORKSPACE.take(ends[-1] + int(np.diff(starts).max()) * width)
        beliefs, messages, checks, inputs = np.split(memory, ends)
        if self._resting is None:
            messages.fill(0)
            self._set_priors(beliefs.reshape(shape.columns, -1))
        else:
            memory[: ends[1]] = self._resting
        all_rows = starts, np.arange(len(homes), dtype=np.uint32), signs
        rows = all_rows[0].copy(), all_rows[1].copy(), signs.copy()
        settled = np.zeros(shape.columns, np.bool_)
        solution = np.empty(shape.block_bits + LANES, np.int8)
        record, idle = math.inf, 0
        # The last few errors clear in fits and starts, so wait longer once most checks hold.
        while idle < patience * (3 if record < signs.size / 10 else 1):
            if rows is not all_rows:
                drop_settled(*rows, columns, resting_places, beliefs, settled)
            failed = sweep(*rows, homes, places, beliefs, messages, checks, inputs)
            self.iterations += 1
            reading = resting_places, rotations, shape.lifting, beliefs, solution
            if read_solution(starts, signs, *reading):
                errors: BitArray = (solution[: shape.block_bits] < 0).view(np.uint8)
                if not errors[self._bits :].any():
                    return errors[: self._bits]
            record, idle = (failed, 0) if failed < _PROGRESS * record else (record, idle + 1)
            if idle == min(patience, PATIENCE) and rows is not all_rows and settled.any():
                # A column may have settled on a wrong bit.
                rows, record, idle = all_rows, failed, 0
        self._resting = memory[: ends[1]].copy()
        return None

    def _checks(self) -> tuple[Numbers, Ratios]:
        """Where each row's edges start, and −1 for each odd check. A split row counts as two."""
        code, shape = self._code, self._code.shape
        rows = self._syndrome.reshape(-1, shape.lifting)
        if len(rows) < shape.first_rows:
            raise ValueError("decoding needs the syndrome of all the first rows")
        firsts, seconds = rows[: shape.first_rows], rows[shape.first_rows :]
        split = len(seconds)
        halves = np.hstack((firsts[:split] ^ seconds, seconds)).reshape(-1, shape.lifting)
        signs = -np.concatenate((halves, firsts[split:])).view(np.int8)
        starts = np.sort(np.concatenate((code.row_starts, code.row_cuts[:split])))
        return starts.astype(np.uint32), np.hstack([signs] * (self._layout.width // shape.lifting))

    def _set_priors(self, columns: Ratios) -> None:
        lifting = self._code.shape.lifting
        whole, rest = divmod(self._bits, lifting)
        columns[:whole], columns[whole:] = self._prior, _CERTAIN
        if rest:
            positions = (np.arange(columns.shape[1]) + self._layout.rotations[whole]) % lifting
            columns[whole, positions < rest] = self._prior
