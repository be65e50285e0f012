"""Where a recording's calibration lies, and which stretches it shows to be worth a round.

The calibration is many short *probes*, spread over the recording and compared in public. They only
steer: their bits never become key, and each round bounds Eve's knowledge by a fresh sample.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from qke.alice.planning.history import ErrorHistory, Frequency
from qke.common.bits import Bits
from qke.common.security.parameter_estimation import entropy
from qke.common.spans import Spans

# A probe is a whole number of these, so that the guard against reuse can find it again.
_WORD_BITS = 64
_MOST_PROBES = 256
_GOLDEN = (math.sqrt(5) - 1) / 2
# A change of the error rate must raise the log-likelihood by this, and by the log of the probes.
_CHANGE_COST = 4.0
# Roughly what reconciliation leaks, over the least, and what a finite sample adds to a rate.
_EFFICIENCY, _SAMPLE_MARGIN = 1.2, 1.3
# A jump is placed to within so many bits, or this share of those that are kept.
_FINEST_BITS, _FINEST_SHARE = 768, 0.005
_PROBES_A_GAP = 3


@dataclass(frozen=True)
class Probe:
    start: int
    stop: int
    errors: int
    bits_in_x: int | None = None
    errors_in_x: int = 0

    @property
    def size(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True)
class Choice:
    """`noisy` reaches from the last good probe to the next, since a jump may lie anywhere between.

    `gaps` lie between the probes at each jump, where more of them would place it better.
    """

    noisy: Spans
    gaps: Spans
    is_steady: bool  # whether the other probes fit a single error rate


def spread(usable: Spans, size: int) -> Spans:
    """About `size` bits in probes, evenly over the usable ones, with one at each end."""
    width = _WORD_BITS * math.ceil(size / _WORD_BITS / _MOST_PROBES)
    if (count := size // width) < 2 or usable.size < 2 * size:
        return usable.head(size)
    step = (usable.size - width) / (count - 1)
    # Uneven steps, so that noise which comes at regular times is not always missed.
    inner = (number + (number * _GOLDEN % 1 - 0.5) / 2 for number in range(1, count - 1))
    starts = [usable.position(round(step * each)) // 8 * 8 for each in (0, *inner, count - 1)]
    probes = Spans((start, start + width) for start in starts)
    # The last reaches the very end, so that no stray bits are left behind it.
    return (probes | Spans.between(starts[-1], min(usable.stop, starts[-1] + width + 8))) & usable


def inside(gaps: Spans, kept_bits: int) -> Spans:
    """Probes that divide those gaps which are still worth dividing."""
    starts = (
        (start + (stop - start) * number // (_PROBES_A_GAP + 1)) // 8 * 8
        for start, stop in gaps
        if stop - start > max(_FINEST_BITS, _FINEST_SHARE * kept_bits)
        for number in range(1, _PROBES_A_GAP + 1)
    )
    return Spans((start, start + _WORD_BITS) for start in starts)


def read_probes(spans: Spans, errors: Bits, bases: Bits | None) -> list[Probe]:
    probes, at = [], 0
    for start, stop in spans:
        part, at = slice(at, at + stop - start), at + stop - start
        wrong = errors[part]
        in_x = (bases[part].count(), (wrong & bases[part]).count()) if bases else (None, 0)
        probes.append(Probe(start, stop, wrong.count(), *in_x))
    return probes


def history(probes: Sequence[Probe]) -> ErrorHistory:
    both = Frequency(sum(each.errors for each in probes), sum(each.size for each in probes))
    if not probes or probes[0].bits_in_x is None:
        return ErrorHistory(both)
    x = Frequency(
        sum(each.errors_in_x for each in probes), sum(each.bits_in_x or 0 for each in probes)
    )
    return ErrorHistory(both, (Frequency(both.events - x.events, both.trials - x.trials), x))


def choose(probes: Sequence[Probe], usable: Spans, single_photons: float = 1.0) -> Choice:
    """Leave out the parts whose errors would cost the rest more key than they add.

    The probes ascend. `single_photons` is the share of the bits that can be secret at all.
    """
    errors, sizes = (
        np.array([getattr(each, name) for each in probes]) for name in ("errors", "size")
    )
    parts = _steady_parts(errors, sizes)
    middles = [(a.stop + b.start) // 2 for a, b in pairwise(probes)]
    borders = [0, *middles, usable.stop]
    rates = {(a, b): errors[a:b].sum() / sizes[a:b].sum() for a, b in parts}
    quietest_first = sorted(parts, key=rates.__getitem__)
    keys, bits, wrong = [], 0, 0.0
    for a, b in quietest_first:
        size = (usable & Spans.between(borders[a], borders[b])).size
        bits, wrong = bits + size, wrong + size * rates[a, b]
        keys.append(bits * _key_rate(wrong / max(bits, 1), single_photons))
    # If no part gives key, all are kept, and the diagnosis speaks of the whole recording.
    kept = 1 + int(np.argmax(keys)) if max(keys) > 0 else len(parts)
    noisy = [
        (probes[a - 1].stop if a else 0, probes[b].start if b < len(probes) else usable.stop)
        for a, b in quietest_first[kept:]
    ]
    # A part of very few probes may be just bad luck beside a jump, so all its gaps count.
    jumps = (
        at
        for a, b in quietest_first[kept:]
        for at in (range(a, b + 1) if b - a <= _PROBES_A_GAP else (a, b))
    )
    gaps = [(probes[at - 1].stop, probes[at].start) for at in jumps if 0 < at < len(probes)]
    return Choice(Spans(noisy), Spans(gaps), is_steady=kept == 1)


def _key_rate(qber: float, single_photons: float) -> float:
    secret = 1 - entropy(min(_SAMPLE_MARGIN * qber, 0.5))
    return single_photons * secret - _EFFICIENCY * entropy(min(qber, 0.5))


def _steady_parts(errors: NDArray[np.int64], sizes: NDArray[np.int64]) -> list[tuple[int, int]]:
    """The likeliest cut of the probes into runs of one error rate, where each cut has a cost.

    This is optimal partitioning (Jackson et al., 2005).
    """
    wrong, bits = (np.append(0, counts.cumsum()) for counts in (errors, sizes))
    cost = _CHANGE_COST + math.log(len(errors))
    best, starts = np.zeros(len(bits)), [0]
    for stop in range(1, len(bits)):
        x, n = wrong[stop] - wrong[:stop], bits[stop] - bits[:stop]
        scores = best[:stop] + xlogy(x, x / n) + xlogy(n - x, 1 - x / n) - cost
        starts.append(int(scores.argmax()))
        best[stop] = scores.max()
    parts, stop = [], len(errors)
    while stop:
        parts.append((starts[stop], stop))
        stop = starts[stop]
    return parts[::-1]
