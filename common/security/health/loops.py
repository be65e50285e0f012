"""The search for a pattern that is played again and again, also behind heavy loss.

A loop of P signals gives equal values to any two rows whose indexes are P apart. So one pair that
differs rules a period out, and a few pairs for each period rule out all that are false.
"""

import itertools
import math

import numpy as np

from qke.common.bits import BitArray
from qke.common.kernels.jit import kernel
from qke.common.security.health.chance import evidence_needed
from qke.common.security.health.signals import PREDICTABLE, Column, Index, Signals
from qke.common.security.health.timing import slots

LONGEST_PERIOD = 1 << 21
# Each search is for periods up to a length, at places spread over the rows. A loop may fill only
# a part of them, so short periods, which cost little, are sought in many places.
_SEARCHES = ((1 << 12, 64), (1 << 17, 8), (LONGEST_PERIOD, 2))
# A search costs as much as the periods that it tries. That is at most so many for each row of a
# recording, and for each row of a part that is searched again.
_PERIODS_A_ROW, _PERIODS_A_ROW_AGAIN = 16, 0.25
_MULTIPLES = 16
# A loop with noise is sought in a window of rows, out of every so many.
_WINDOW_ROWS, _ROWS_A_WINDOW = 1 << 18, 1 << 23
_GROSS_CORRELATION, _TELLING_ROWS = 0.25, 500


def looped_pattern(signals: Signals) -> str | None:
    budget = int(len(signals) * (_PERIODS_A_ROW_AGAIN if signals.is_part else _PERIODS_A_ROW))
    numberings = [signals.index]
    if signals.index is not None and (counted := slots(signals.index)) is not None:
        numberings.append(counted)
    for index, column in itertools.product(numberings, signals.choices):
        if not (found := _first_period(index, column, budget)):
            continue
        # No pattern of Bob's can fix his outcomes. If they repeat, the index holds his detector.
        if signals.party == "alice" or not _first_period(index, signals.columns["bits"], budget):
            return (
                f"has {column.name} that repeat every {found[1]:,} signals"
                f"{', by index' * (index is not None)} (seen from {signals.place(found[0])}), as "
                f"from a pattern generator, {PREDICTABLE}"
            )
    return None


def _first_period(index: Index | None, column: Column, budget: int) -> tuple[int, int] | None:
    """A row from which the column repeats, and its period."""
    rare, share = int(column.share < 0.5), min(column.share, 1 - column.share)
    if not share:
        return None
    # The intensities' shares among the detections follow the loss, which may change.
    chance = (1 + share) / 2 if column.name == "intensities" else share
    needed = math.ceil(evidence_needed(16 * LONGEST_PERIOD) / -math.log(chance))
    count = len(column.values)
    span = count if index is None else int(index[-1] - index[0]) + 1
    density = count / span
    # So many rows of the rare value leave so few false periods that each can be tried alone.
    anchors = math.ceil((3.5 - math.log(density)) / (density * (1 - chance)))
    if (rows := math.ceil(anchors / share)) > 2 * count:
        return None
    for longest, places in _SEARCHES:
        if (longest := min(longest, span // 2, budget)) < 1:
            break
        reach = rows + math.ceil(longest * density)
        places = max(1, min(places, count // reach, budget // longest))
        consecutive = np.arange(min(count, reach + int(4 * needed / share)) * (index is None))
        for start in range(0, count - count % places, count // places):
            times = consecutive[: count - start] if index is None else index[start:]
            if period := _find_period(times, column.values[start:], rare, longest, anchors, needed):
                return start, period
        if longest == budget:
            break
    return None


@kernel
def _find_period(
    times: Index, values: BitArray, rare: int, longest: int, anchors: int, needed: int
) -> int:
    """The least period after which the first `needed` rare values all come again, or 0."""
    # For each period, 1 once a pair has agreed and 2 once a pair has differed.
    seen = np.zeros(longest + 1, np.uint8)
    stop, work = 0, 64 * longest
    for row in range(len(times)):
        if values[row] != rare:
            continue
        while stop < len(times) and times[stop] - times[row] <= longest:
            stop += 1
        later, others, origin = times[row + 1 : stop], values[row + 1 : stop], times[row]
        for other in range(len(later)):
            seen[np.uint64(later[other] - origin)] |= 1 + (others[other] ^ rare)
        anchors, work = anchors - 1, work - len(later)
        if not anchors or work < 0:
            break
    # The limit on the work keeps the time linear, however the rows are bunched.
    work = 16 * (longest + len(times))
    for period in range(1, longest + 1):
        if seen[period] != 1:
            continue
        agreed, differs = 0, False
        for lag in range(period, _MULTIPLES * period + 1, period):
            row, other = 0, np.searchsorted(times, times[0] + lag)
            while other < len(times) and not differs and agreed < needed:
                excess = times[other] - times[row] - lag
                if excess == 0 and values[row] == rare:
                    agreed, differs = agreed + 1, values[other] != rare
                row, other, work = row + (excess >= 0), other + (excess <= 0), work - 1
            if differs or agreed == needed:
                break
        if agreed == needed and not differs:
            return period
        if work < 0:
            break
    return 0


def noisy_loop(signals: Signals) -> str | None:
    """A gross correlation between rows that are up to half a window apart."""
    starts = range(0, len(signals), _ROWS_A_WINDOW)
    for column, start in itertools.product(signals.choices, starts):
        values = column.values[start : start + _WINDOW_ROWS]
        count, ones = len(values), np.count_nonzero(values)
        if min(ones, count - ones) < _TELLING_ROWS:
            continue
        # Padded by half, so that no lag up to there wraps around.
        size = 3 << (count - 1).bit_length() - 1
        spectrum = np.fft.rfft(values.astype(np.float32) - np.float32(ones / count), size)
        products = np.fft.irfft(spectrum * spectrum.conj())[: count // 2 + 1]
        overlaps = count - np.arange(len(products))
        correlations = np.abs(products / overlaps * (count / products[0]))[1:]
        limit = max(_GROSS_CORRELATION, math.sqrt(4 * evidence_needed(len(signals)) / count))
        if (most := correlations.max()) > limit:
            lag = int(np.argmax(correlations > max(limit, 0.95 * most))) + 1
            return f"has {column.name} that follow from those {lag:,} rows before, {PREDICTABLE}"
    return None
