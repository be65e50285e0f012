"""What an index shows: dead time, the source's clock, and detectors that differ in delay."""

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray
from qke.common.kernels.jit import kernel
from qke.common.security.health.chance import evidence_needed, surprise
from qke.common.security.health.shares import STATE_IT
from qke.common.security.health.signals import Index, Signals

# A gap's class is its exponent and two more bits as a float32, so four classes make an octave.
_CLASS_SHIFT = 21
_GAP_CLASSES = 1 << 10
# Detectors of unequal efficiency make neighbours agree a little more often than not.
_MOST_AGREEMENT = 0.52
# The evidence of two bases adds up by chance at most this much more often than one's is reached.
_SUMS_OF_TWO = 100
_NO_INDEX = np.empty(0, np.int64)
_GAP_BINS = 1 << 16
# Its divisors are the numbers by which a tagger may multiply a slot, to add the channel.
_LOW_DIGITS = 2**6 * 3**2 * 5**2 * 7
_SAMPLED_GAPS = 1 << 16
# Gaps are this near to whole slots, as the mean cosine of their phase, if there is a clock.
_IN_STEP = 0.6


def dead_time(signals: Signals) -> str | None:
    """A detector that has just fired cannot fire again, so close clicks in one basis differ.

    Whoever sees or sets the times then knows one bit from the other.
    """
    if signals.bases is None and signals.party == "bob":
        # Sifted bits are Alice's too, and her other tests can tell a pattern from dead time.
        return None
    bases = np.zeros(len(signals), np.uint8) if signals.bases is None else signals.bases
    counts = _count_neighbours(
        _NO_INDEX if signals.index is None else signals.index, signals.bits, bases
    )
    classes = np.flatnonzero(counts.any(axis=(1, 2)))
    totals = counts.cumsum(axis=0)[classes]
    # Echoes make Bob's close bits agree, but the key is made of Alice's.
    most = _MOST_AGREEMENT if signals.party == "alice" else 1.0
    evidence = [_evidence(z, most) + _evidence(x, most) for z, x in totals.tolist()]
    if max(evidence, default=0) < evidence_needed(_SUMS_OF_TWO * len(classes)):
        return None
    worst = int(np.argmax(evidence))
    same, pairs = totals[worst, :, ::3].sum(), totals[worst].sum()
    gap = int(np.int32(classes[worst] + 1 << _CLASS_SHIFT).view(np.float32))
    what = "neighbouring bits" if signals.bases is None else "clicks in one basis"
    close = "" if signals.index is None else f" whose indexes are within {gap:,}"
    found = f"{what}{close} agree in {same / pairs:.1%} of {pairs:,} pairs"
    if 2 * same > pairs:
        return f"has bits that follow from those before: {found}; check the source for memory"
    remedy = "record each click's index, and " * (signals.index is None) + STATE_IT
    return f"shows dead time, which lets Eve tell one bit from another: {found}; {remedy}"


def _evidence(pairs: list[int], most: float) -> float:
    """A detector's delay alone brings pairs closer in one order, so both orders must show it."""
    zeros, rises, falls, ones = pairs
    same = zeros + ones
    if (same - 2 * rises) * (same - 2 * falls) <= 0:
        return 0.0
    return min(
        surprise(same, same + other, 2 / 3, 2 * most / (1 + most)) for other in (rises, falls)
    )


@kernel
def _count_neighbours(times: Index, bits: BitArray, bases: BitArray) -> NDArray[np.int64]:
    """For each class of gap and each basis, the neighbours with the bits 00, 01, 10 and 11."""
    counts = np.zeros((_GAP_CLASSES, 2, 4), np.int64)
    for row in range(1, len(bits)):
        gap = np.float32(times[row] - times[row - 1] if len(times) else 1)
        kind = gap.view(np.int32) >> _CLASS_SHIFT & _GAP_CLASSES - 1
        counts[kind, bases[row], 2 * bits[row - 1] + bits[row]] += bases[row] == bases[row - 1]
    return counts


def telling_index(signals: Signals) -> str | None:
    """Whether Bob's index says which detector fired: in its low digits, or by coming late.

    A delay shows in the gap before a click, as a phase against the source's clock. Every
    frequency is tried, so the clock need be neither known nor steady.
    """
    if (index := signals.index) is None or signals.bases is None or len(signals) < 2:
        return None
    step = 1 + len(index) // _SAMPLED_GAPS
    width = 1 + _usual_limit(index[1::step] - index[:-1:step]) // _GAP_BINS
    for h, v, d, a in _count_phases(index, signals.bits, signals.bases, width):
        if any(_differ(*pair) for pair in ((h, v), (d, a), (h + v, d + a))):
            return (
                "has an index that tells which detector fired, as time tags do if the detectors' "
                "delays differ, so it must not be sent; number the signals by their slots"
            )
    return None


@kernel
def _count_phases(index: Index, bits: BitArray, bases: BitArray, width: int) -> tuple[Index, Index]:
    """For each detector, histograms of the index's low digits and of the gap before a click."""
    digits, gaps = np.zeros((4, _LOW_DIGITS), np.int64), np.zeros((4, _GAP_BINS), np.int64)
    for row in range(1, len(index)):
        detector = 2 * bases[row] + bits[row]
        digits[detector, np.uint64(index[row]) % np.uint64(_LOW_DIGITS)] += 1
        gaps[detector, (index[row] - index[row - 1]) // width % _GAP_BINS] += 1
    return digits, gaps


def _differ(first: Index, second: Index) -> bool:
    """Whether two histograms differ at any frequency, by Hoeffding's bound in eight directions."""
    if not (total := first.sum() + second.sum()):
        return False
    excess = first - (first + second) * (first.sum() / total)
    power = np.abs(np.fft.rfft(excess.astype(np.float32))).max() ** 2
    return bool(2 * power * np.cos(np.pi / 8) ** 2 > total * evidence_needed(12 * _LOW_DIGITS))


def slots(index: Index) -> Index | None:
    """Time tags as numbers of the source's pulses. None if they are that, or show no clock."""
    gaps = np.diff(index[:_SAMPLED_GAPS])
    if not len(gaps) or gaps.min() == 1:
        return None
    usual = gaps[gaps <= _usual_limit(gaps)]
    width = 1 + int(usual.max()) // _GAP_BINS
    histogram = np.bincount(np.rint(usual / width).astype(np.int64))
    size = 16 << len(histogram).bit_length()
    in_step = np.fft.rfft(histogram.astype(np.float32), size).real / len(usual)
    # Frequencies near 0 fit any gaps. The clock's is the first peak after those.
    fits = in_step > _IN_STEP
    edges = np.flatnonzero(np.diff(fits, append=False)) + 1
    if len(edges) < 3:
        return None
    period = size * width / (edges[1] + in_step[edges[1] : edges[2]].argmax())
    period = usual.sum() / np.rint(usual / period).sum()
    return np.append(0, np.maximum(np.rint(np.diff(index) / period), 1).astype(np.int64).cumsum())


def _usual_limit(gaps: Index) -> int:
    return 2 * int(np.median(gaps))
