"""The search for a pattern that is played again and again, also behind heavy loss.

A loop of P signals gives equal values to any two rows whose indexes are P apart. So one pair that
differs rules a period out, and a few pairs for each period rule out all that are false.
"""

import math
from collections.abc import Iterator

import numpy as np

from qke.common.bits import BitArray
from qke.common.kernels.jit import kernel
from qke.common.security.health.chance import evidence_needed
from qke.common.security.health.signals import Column, Index, Signals
from qke.common.security.health.timing import slots

LONGEST_PERIOD = 1 << 21
# Each search is for periods up to a length, at places spread over the rows. A loop may fill only
# a part of them, so short periods, which cost little, are sought in many places.
_SEARCHES = ((1 << 12, 64), (1 << 17, 8), (LONGEST_PERIOD, 2))
# A search costs about as much as the periods that it tries, and so few rows get only so many.
_PERIODS_A_ROW = 16
_MULTIPLES = 16


def looped_pattern(signals: Signals) -> str | None:
    numberings = [signals.times, None if signals.index is None else slots(signals.index)]
    for times in (each for each in numberings if each is not None):
        for column in signals.choices:
            for start, period in _periods(times, column):
                if signals.party == "bob" and any(_periods(times, signals.columns["bits"])):
                    # No pattern of Bob's can fix his outcomes. The index holds his detector.
                    break
                return (
                    f"has {column.name} that repeat every {period:,} signals"
                    f"{', by index' * (signals.index is not None)} (seen in "
                    f"{signals.place(start, len(signals))}), as from a pattern generator, so an "
                    "eavesdropper can predict them; they must be chosen at random for every signal"
                )
    return None


def _periods(times: Index, column: Column) -> Iterator[tuple[int, int]]:
    """Rows from which the column repeats, each with its period."""
    rare, chance = int(column.share < 0.5), min(column.share, 1 - column.share)
    if not chance:
        return
    if column.name == "intensities":
        # Their shares among the detections follow the loss, which may change.
        chance = (1 + chance) / 2
    needed = math.ceil(evidence_needed(16 * LONGEST_PERIOD) / -math.log(chance))
    span = int(times[-1] - times[0]) + 1
    density = len(times) / span
    # So many rows of the rare value leave a few false periods in a hundred times the density.
    anchors = math.ceil((3.5 - math.log(density)) / (density * (1 - chance)))
    rows = math.ceil(anchors / max(min(column.share, 1 - column.share), 1e-9))
    if rows > 2 * len(times):
        return
    for longest, places in _SEARCHES:
        longest = min(longest, span // 2, _PERIODS_A_ROW * len(times))
        reach = rows + math.ceil(longest * density)
        places = max(1, min(places, len(times) // reach))
        for start in range(0, len(times) - len(times) % places, len(times) // places):
            found = _find_period(
                times[start:], column.values[start:], rare, longest, anchors, needed
            )
            if found:
                yield start, found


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
