"""The offset and drift between two clocks, from the times of both parties' clicks alone.

A cross-correlation of coarse bins finds the pairs among the accidents, at any offset at which the
two stretches overlap. The bins are then halved, and the best line through the peak is fitted anew
each time, until they are as narrow as the peak.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qke.common.coincidences.cleaning import Counts
from qke.common.files.tags.tag_file import Codes, Times
from qke.common.kernels.jit import kernel

MOST_DRIFT = 1e-4
# The number of bins, and the largest drift that is tried. More bins find scarcer pairs, but a
# drift smears those over several, so each drift needs a try of its own.
_SEARCHES = ((1 << 14, MOST_DRIFT), (1 << 17, MOST_DRIFT), (1 << 19, MOST_DRIFT), (1 << 20, 2e-5))
_TELLING_DEVIATIONS = 7.0
_MOST_CLICKS_A_BIN = 32
_LEAST_ACCIDENTS = 32  # at each offset, for their number to be nearly normal
_SEGMENTS, _REACH = 16, 8
_ENOUGH_PAIRS = 256


@dataclass(frozen=True)
class Clock:
    """Bob's time t is Alice's t + offset + drift·(t − origin)."""

    origin: int
    offset: int
    drift: float
    width: float = 0  # most pairs lie within ± this
    span: int = 0  # of Bob's time, from the origin, that it was fitted to
    pairs: float = 0  # in that span, above the accidents

    def to_alice(self, times: Times) -> Times:
        drifted: Times = np.rint(self.drift * (times - self.origin)).astype(np.int64)
        return times + self.offset + drifted


def find_clock(hers: Times, his: Times, window: float = 0, thorough: bool = True) -> Clock | None:
    """With a `window`, a clock that wanders is fitted at the start, where pairing will begin."""
    if min(len(hers), len(his)) < 2:
        return None
    span = max(int(hers[-1] - hers[0]), int(his[-1] - his[0])) + 1
    least_bins = max(len(hers), len(his)) // _MOST_CLICKS_A_BIN
    tried = 0
    for wanted, most_drift in _SEARCHES:
        bins = min(max(wanted, least_bins), len(hers) * len(his) // _LEAST_ACCIDENTS, span)
        if bins < 64 or (tried and not thorough):
            break
        if (bins := 1 << bins.bit_length() - 1) > tried and (
            coarse := _correlate(hers, his, span / (bins - 1), bins, most_drift * thorough)
        ):
            return sharpen(hers, his, coarse, window)
        tried = bins
    return None


def sharpen(hers: Times, his: Times, clock: Clock, window: float = 0) -> Clock:
    """From a clock that is right to within a few of its widths."""
    mapped = clock.to_alice(his)
    his = his[np.searchsorted(mapped, hers[0]) : np.searchsorted(mapped, hers[-1], "right")]
    while len(his) > 1:
        clock = _zoom(hers, his, clock)
        if not window or clock.width <= window or clock.pairs < 4 * _ENOUGH_PAIRS:
            break
        his = his[: len(his) // 4]
    return clock


def _correlate(hers: Times, his: Times, width: float, bins: int, most_drift: float) -> Clock | None:
    her_spectrum = _spectrum((hers - hers[0]) / width, bins)
    his_bins = (his - his[0]) / width
    # Each try serves the drifts that shift his last click by less than one bin either way.
    step = 2 / max(his_bins[-1], 1)
    tries = round(most_drift / step)
    for drift in step * np.array(sorted(range(-tries, tries + 1), key=abs)):
        product = her_spectrum * _spectrum(his_bins * (1 + drift), bins).conj()
        # Pairs show at all frequencies alike. A pulsed source or a changing rate shows at a few.
        size = np.abs(product)
        product /= np.maximum(size, 4 * np.median(size[:: 1 + bins // 1024]) + 1e-9)
        correlation = np.fft.irfft(product)
        correlation += np.roll(correlation, -1)
        # The noise is largest where the stretches overlap most.
        noise = correlation.reshape(8, -1).std(axis=1).max()
        if correlation[peak := int(correlation.argmax())] > _TELLING_DEVIATIONS * noise:
            lag = (peak + bins) % (2 * bins) - bins + 0.5
            return Clock(int(his[0]), int(hers[0] - his[0]) + round(lag * width), drift, width)
    return None


def _spectrum(places: NDArray[np.float64], bins: int) -> NDArray[np.complexfloating]:
    counts = np.bincount(places.astype(np.intp)).astype(np.float32)
    return np.fft.rfft(counts - counts.mean(), 2 * bins)


def _zoom(hers: Times, his: Times, clock: Clock) -> Clock:
    origin, span = int(his[0]), int(his[-1] - his[0]) + 1
    offset = int(clock.to_alice(his[:1])[0]) - origin
    best = clock = replace(clock, origin=origin, offset=offset, span=span)
    first, last = np.searchsorted(hers, clock.to_alice(his[[0, -1]]))
    accident_rate = len(his) * max(1, last - first) / span
    segments = ((his - origin) / span * _SEGMENTS).astype(np.uint8).clip(0, _SEGMENTS - 1)
    alike = np.zeros(len(hers), np.uint8)
    # Every line from a half bin at the start to one at the end, as its bin in each segment.
    ends = np.arange(2 - 2 * _REACH, 2 * _REACH - 1)
    starts, stops = (each.ravel() for each in np.meshgrid(ends, ends))
    along = (np.arange(_SEGMENTS) + 0.5) / _SEGMENTS
    lines = np.rint(np.outer(starts, 1 - along) + np.outer(stops, along)).astype(np.intp)
    best_score, width = 0.0, clock.width
    while width >= 1:
        histogram = np.zeros((_SEGMENTS, 4 * _REACH), np.int64)
        count_differences(hers, alike, clock.to_alice(his), segments, width / 2, histogram[None])
        near = np.stack(
            [histogram[np.arange(_SEGMENTS), lines + 2 * _REACH + at] for at in (-2, -1, 0, 1)]
        ).sum(axis=2)
        # The inner bins count more, which centres a peak that is narrower than all four.
        line = int((near.sum(axis=0) + near[1] + near[2]).argmax())
        found, accidents = int(near[:, line].sum()), 2 * width * accident_rate
        clock = replace(
            clock,
            offset=clock.offset + round(starts[line] * width / 2),
            drift=clock.drift + float(stops[line] - starts[line]) * width / 2 / span,
            width=width,
            pairs=found - accidents,
        )
        score = found * math.log(found / accidents) - clock.pairs if found > accidents else 0
        if score > best_score:
            best, best_score = clock, score
        elif score < 0.7 * best_score:
            break
        width /= 2
    return best


@kernel
def count_differences(
    hers: Times, her_kinds: Codes, his: Times, his_kinds: Codes, width: float, histogram: Counts
) -> None:
    """Count each of her times less each of his, by the two clicks' kinds. 0 is at the middle."""
    bins = histogram.shape[2]
    reach, first = int(width * bins / 2) + 1, 0
    for at in range(len(his)):
        while first < len(hers) and hers[first] < his[at] - reach:
            first += 1
        for near in range(first, len(hers)):
            place = math.floor((hers[near] - his[at]) / width) + bins // 2
            if place >= bins:
                break
            if place >= 0:
                histogram[her_kinds[near], his_kinds[at], place] += 1
