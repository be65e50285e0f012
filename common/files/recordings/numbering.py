"""A table's index as hardware writes it: a counter that wraps, and a slot with several clicks."""

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray
from qke.common.files.recordings.word_columns import CellError
from qke.common.randomness import Randomness

Numbers = NDArray[np.int64]

# A counter climbs for at least so many rows, on average, before it wraps. Shuffled rows do not.
_ROWS_A_LAP = 4
# Its highest value falls short of its modulus by at most so many of the usual gaps.
_GAPS_TO_THE_TOP = 30
_TELLING_REPEATS = 10
_DETECTORS = 4


def unwrapped(index: Numbers) -> Numbers:
    """Adds what a counter lost each time that it wrapped. Rows without an index hold −1."""
    rows = np.flatnonzero(index >= 0)
    values = index[rows]
    falls = np.flatnonzero(values[1:] < values[:-1])
    if not 0 < _ROWS_A_LAP * len(falls) <= len(values):
        return index
    top, drops = int(values.max()), values[falls] - values[falls + 1]
    # Parts that were joined in the wrong order share no range, and sorting mends them.
    is_rotated = len(falls) == 1 and values[-1] < values[0]
    if is_rotated or np.median(drops) < top / 2:
        return index
    slack = _GAPS_TO_THE_TOP * top * len(falls) / len(values) / (len(falls) + 1)
    modulus = min(1 << top.bit_length(), 10 ** len(str(top)))
    fits = modulus - top <= max(slack, 1) and modulus * (len(falls) + 1) <= 2**63
    # Laps share values by chance. Rows that were sorted by detector, say, do not.
    if len(np.unique(values)) == len(values):
        laps = np.diff(falls + 1, prepend=0, append=len(values)).astype(np.float64)
        if not fits or (laps.sum() ** 2 - laps @ laps) / 2 / top > _TELLING_REPEATS:
            return index
    if not fits:
        raise CellError(
            int(rows[falls[0] + 1]),
            f"the index falls back from {values[falls[0]]:,} to {values[falls[0] + 1]:,}, as when "
            f"a counter wraps near {top + 1:,} or runs are joined; number the signals right "
            "through, or give one run at a time",
        )
    lost = np.zeros(len(index), np.int64)
    lost[rows[falls + 1]] = modulus
    return np.where(index < 0, index, index + lost.cumsum())


def first_clicks(index: Numbers) -> NDArray[np.bool_]:
    """Which rows start a slot, where a row for each click may give one several in a row."""
    is_first = np.append(True, index[1:] != index[:-1])
    if (too_many := index[_DETECTORS:] == index[:-_DETECTORS]).any():
        # The caller then finds this index twice, and says so.
        is_first[too_many.argmax() + 1] = True
    return is_first


def squash(
    bits: BitArray, bases: BitArray, is_first: NDArray[np.bool_], randomness: Randomness
) -> tuple[BitArray, BitArray]:
    """One bit and basis a slot. Where different detectors fired, the bit is random, and the basis
    that of a random click. Dropping such slots would hide Eve's bright pulses."""
    starts, states = np.flatnonzero(is_first), 2 * bases + bits
    is_double = np.minimum.reduceat(states, starts) != np.maximum.reduceat(states, starts)
    clicks = np.diff(starts, append=len(bits))
    picked = starts + (randomness.words(len(starts)) % clicks.astype(np.uint64)).astype(np.int64)
    return np.where(is_double, randomness.bits(len(starts)).unpack(), bits[starts]), bases[picked]
