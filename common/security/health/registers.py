"""The search for a shift register, as in the PRBS of a pattern generator.

Each of its bits is the sum modulo 2 of a few earlier ones, so a short sample gives away them all.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray
from qke.common.kernels.jit import kernel
from qke.common.kernels.lanes import count_ones
from qke.common.security.health.chance import evidence_needed
from qke.common.security.health.signals import PREDICTABLE, Column, Index, Signals
from qke.common.security.health.timing import slots

# The longest register that is sought in consecutive rows, and the rows from one try to the next.
_TRIES = ((64, 1 << 10), (1024, 1 << 17))
# Behind loss, the longest register with two taps, and with four.
_TWO_TAPS, _FOUR_TAPS = 128, 32
_PLACES, _ROWS_A_PLACE = 8, 1 << 19
# A rule of two taps, or of four, that so many rows obey without fail is then tried on others.
_PROMISING = (14, 20)
_MOST_TRIED = 4
# Squaring a rule doubles its taps, and it still holds, which gives heavy loss more chances.
_DOUBLINGS = 12
# A register's output is balanced. Choices with a strong bias do not come straight from one.
_MOST_SHARE = 0.6


def shift_register(signals: Signals) -> str | None:
    """In consecutive rows, with any taps."""
    needed = _rows_needed(signals)
    for column, (longest, stride) in itertools.product(_balanced(signals), _TRIES):
        start, length = _find_register(column.values, longest, 2 * longest + needed, stride)
        if start >= 0:
            return _objection(signals, column, start, length)
    return None


def register_behind_loss(signals: Signals) -> str | None:
    """By index, with two or four taps."""
    if (index := signals.index) is None or index[-1] - index[0] < len(index):
        return None
    times = index if (counted := slots(index)) is None else counted
    stride = _ROWS_A_PLACE if signals.is_part else max(len(times) // _PLACES, _ROWS_A_PLACE // 16)
    for column, start in itertools.product(_balanced(signals), range(0, len(times), stride)):
        rows = slice(start, start + _ROWS_A_PLACE)
        for taps in _promising_taps(times[rows], column.values[rows]):
            if _obeys(times[rows], column.values[rows], taps, _rows_needed(signals)):
                return _objection(signals, column, start, taps[-1])
    return None


def _balanced(signals: Signals) -> list[Column]:
    return [each for each in signals.choices if max(each.share, 1 - each.share) <= _MOST_SHARE]


def _rows_needed(signals: Signals) -> int:
    """Each row that a rule foretells is right by chance at most as often as the commoner value."""
    return math.ceil(evidence_needed(len(signals) + 2**20) / -math.log(_MOST_SHARE))


def _objection(signals: Signals, column: Column, start: int, length: int) -> str:
    return (
        f"has {column.name} that come from a shift register of {length} bits, such as a PRBS "
        f"(seen from {signals.place(start)}), {PREDICTABLE}"
    )


@kernel
def _find_register(values: BitArray, longest: int, window: int, stride: int) -> tuple[int, int]:
    """The first window that a short register gives, and its length, by Berlekamp and Massey."""
    size, one, last = longest // 64 + 1, np.uint64(1), np.uint64(63)
    state = np.zeros((3, size), np.uint64)
    recent, rule, earlier = state[0], state[1], state[2]
    for start in range(0, len(values) - window + 1, stride):
        state[:] = 0
        rule[0], earlier[0], length = one, one, 0
        for step in range(window):
            carry, spill, ones = np.uint64(values[start + step]), np.uint64(0), np.uint64(0)
            for word in range(size):
                recent[word], carry = recent[word] << one | carry, recent[word] >> last
                earlier[word], spill = earlier[word] << one | spill, earlier[word] >> last
                ones ^= recent[word] & rule[word]
            # Whether the rule foretold this value is a coin toss, so masks stand in for branches.
            wrong = np.uint64(0) - (count_ones(ones) & one)
            grows = wrong & np.uint64(0) - np.uint64(2 * length <= step)
            for word in range(size):
                old = rule[word]
                rule[word] = old ^ earlier[word] & wrong
                earlier[word] ^= (earlier[word] ^ old) & grows
            length += (step + 1 - 2 * length) * (grows != 0)
            if length > longest:
                break
        else:
            return start, length
    return -1, 0


def _promising_taps(times: Index, values: BitArray) -> Iterator[list[int]]:
    """Distances from a row to those whose sum with it has been constant so far, shortest first."""
    for (even, odd), least in zip(_tally_sums(times, values), _PROMISING, strict=True):
        obeyed = (even | odd) * ((even == 0) | (odd == 0))
        found = np.flatnonzero(obeyed >= least)
        best = found[np.argsort(obeyed.flat[found], kind="stable")[::-1]]
        # A register obeys multiples of its rule too, so among the best the shortest comes first.
        for rule in np.union1d(found[:1], best[:_MOST_TRIED]):
            yield [int(tap) + 1 for tap in reversed(np.unravel_index(rule, obeyed.shape))]


@kernel
def _tally_sums(times: Index, values: BitArray) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """How many sums were 0, and 1, for each two and each four distances, the farthest first."""
    two = np.zeros((2, _TWO_TAPS, _TWO_TAPS), np.uint8)
    four = np.zeros((2, _FOUR_TAPS, _FOUR_TAPS, _FOUR_TAPS, _FOUR_TAPS), np.uint8)
    # About 32 sums for each rule.
    twos_left, fours_left = 16 * _TWO_TAPS**2, _FOUR_TAPS**4
    for row in range(len(times)):
        origin = times[row] + 1
        for a in range(row + 1, len(times)):
            far = times[a] - origin
            if far >= (_TWO_TAPS if twos_left > 0 else _FOUR_TAPS):
                break
            for b in range(row + 1, a):
                second, total = times[b] - origin, values[row] ^ values[a] ^ values[b]
                if twos_left > 0:
                    two[total, far, second] += two[total, far, second] < 255
                    twos_left -= 1
                for c in range(row + 1, b if far < _FOUR_TAPS and fours_left > 0 else row):
                    for d in range(row + 1, c):
                        parity = total ^ values[c] ^ values[d]
                        at = parity, far, second, times[c] - origin, times[d] - origin
                        four[at] += four[at] < 255
                    fours_left -= c - row - 1
        if twos_left <= 0 and fours_left <= 0:
            break
    return two, four


def _obeys(times: Index, values: BitArray, taps: list[int], needed: int) -> bool:
    # A row that is foretold twice is evidence once.
    foretold: set[int] = set()
    sums: set[int] = set()
    # Few rows are enough to refute a rule.
    for count in (len(times) >> 6, len(times)):
        for doubling in range(_DOUBLINGS):
            rows = reached = np.arange(count)
            total = values[:count]
            for tap in taps:
                wanted = times[rows] + (tap << doubling)
                reached = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
                is_there = times[reached] == wanted
                rows, reached = rows[is_there], reached[is_there]
                total = total[is_there] ^ values[reached]
            foretold.update(reached[: 2 * needed].tolist())
            sums.update(total[: 2 * needed].tolist())
            if len(sums) > 1 or len(foretold) > needed:
                return len(sums) == 1
    return False
