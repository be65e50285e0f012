"""Tests for choices that depend on each other, in one row or a few rows apart."""

import itertools

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray, Bits, Words
from qke.common.kernels.jit import kernel
from qke.common.kernels.lanes import count_ones
from qke.common.security.health.chance import evidence_needed, surprise
from qke.common.security.health.signals import PREDICTABLE, Signals

# How far one value may move the chance of another. Unequal detectors and afterpulses do so a
# little, and changing loss does for the intensities among the detections.
_TOLERANCE = 0.04
_OWN_TOLERANCE = {"bits": _TOLERANCE, "bases": 0.1, "intensities": 0.25}
_GROSS = 0.25
_OWN_LAGS, _CROSS_LAGS = 64, 9
# The counts are tested in so many parts and in their sums, so that a fault in one is not diluted.
_PARTS = 16
_MOST_COMPARISONS = 2 * _PARTS * (3 * _OWN_LAGS + 10 * _CROSS_LAGS)


def dependent_choices(signals: Signals) -> str | None:
    if signals.intensities is not None and (bases := signals.columns.get("bases")):
        # The decoy bound subtracts counts that are nearly equal, so here nothing is tolerated.
        for level in range(3):
            chosen = Bits.pack(signals.intensities == level)
            if shift := _shift(chosen, bases.packed, range(1), 0.0):
                return (
                    f"has an intensity that follows the basis: {shift[1]}; the decoy bound needs "
                    "the same shares in Z and in X"
                )
    for first, second in itertools.permutations(signals.choices, 2):
        if shift := _shift(first.packed, second.packed, range(_CROSS_LAGS), _TOLERANCE):
            return _unfit(second.name, f"its {first.name}", *shift)
    return None


def dependent_parties(signals: Signals, bobs_bases: BitArray) -> str | None:
    """Of Alice's rows that Bob detected. Rows that were sifted before all agree, and pass."""
    his = Bits.pack(bobs_bases)
    if his == signals.columns["bases"].packed:
        return None
    for ours in signals.choices:
        for first, second in ((ours.packed, his), (his, ours.packed)):
            if shift := _shift(first, second, range(_CROSS_LAGS), _TOLERANCE):
                return _unfit(ours.name, "Bob's bases", *shift)
    return None


def correlated_rows(signals: Signals) -> str | None:
    for column in signals.choices:
        tolerance = _OWN_TOLERANCE[column.name] if signals.has_epsilon else _GROSS
        if shift := _shift(column.packed, column.packed, range(1, _OWN_LAGS), tolerance):
            return (
                f"has {column.name} that follow from those {_rows(shift[0])} before, {PREDICTABLE}"
            )
    return None


def _unfit(name: str, other: str, lag: int, how: str) -> str:
    where = f"{_rows(lag)} away" if lag else "in the same row"
    return (
        f"has {name} that depend on {other} {where}: {how}; each must be chosen at random, by "
        "itself, and no row dropped for its values"
    )


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count > 1)}"


def _shift(first: Bits, second: Bits, lags: range, tolerance: float) -> tuple[int, str] | None:
    """The lag at which `first` moves the chance of `second` most surely, and by how much."""
    if (size := len(first) // 64 - 1) < 1:
        return None
    edges = np.linspace(0, size, _PARTS + 1).astype(np.int64)
    words = [each.words() for each in (first, second)]
    counts = _count_pairs(words[0], words[1], edges, lags.start, lags.stop)
    counts, rows = _with_sums(counts), 64 * _with_sums(np.diff(edges))[:, None]
    ones, others, both = counts.transpose(2, 0, 1)
    # Among the rows where `first` has its rarer value, `second` should be 1 as often as in all.
    trials = np.minimum(ones, rows - ones)
    hits = np.where(trials == ones, both, others - both)
    among, outside = hits / np.maximum(trials, 1), (others - hits) / np.maximum(rows - trials, 1)
    worst, found = evidence_needed(_MOST_COMPARISONS), None
    for part, lag in np.argwhere(np.abs(among - outside) > tolerance).tolist():
        at = part, lag
        if (evidence := surprise(hits[at], trials[at], others[at] / rows[part, 0])) > worst:
            how = f"a chance of {among[at]:.1%} against {outside[at]:.1%}"
            worst, found = evidence, (lags[lag], how)
    return found


def _with_sums(parts: NDArray[np.int64]) -> NDArray[np.int64]:
    """The parts, then their sums in twos, in fours, and so on."""
    if len(parts) == 1:
        return parts
    return np.concatenate((parts, _with_sums(parts[::2] + parts[1::2])))


@kernel
def _count_pairs(
    first: Words, second: Words, edges: NDArray[np.int64], least: int, limit: int
) -> NDArray[np.int64]:
    """For each part and lag: the ones in `first`, in `second` that much later, and in both."""
    counts = np.zeros((len(edges) - 1, limit - least, 3), np.int64)
    one = np.uint64(1)
    for part in range(len(edges) - 1):
        ours, low = first[edges[part] : edges[part + 1]], second[edges[part] : edges[part + 1]]
        high = second[edges[part] + 1 : edges[part + 1] + 1]
        for lag in range(least, limit):
            ones = others = both = np.uint64(0)
            for word in range(len(ours)):
                # In two steps, because a shift by 64 is not defined.
                later = low[word] >> np.uint64(lag) | high[word] << one << np.uint64(63 - lag)
                ones += count_ones(ours[word])
                others += count_ones(later)
                both += count_ones(ours[word] & later)
            counts[part, lag - least, 0], counts[part, lag - least, 1] = ones, others
            counts[part, lag - least, 2] = both
    return counts
