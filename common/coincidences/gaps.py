"""The gaps between one party's clicks, which show dead time, echoes and probing."""

import math

import numpy as np
from numpy.typing import NDArray

from qke.common.coincidences.cleaning import Cleaning, Counts
from qke.common.files.apparatus import Detectors
from qke.common.files.tags.tag_file import LARGEST_TIME, NO_TAGS, Codes, Tags, Times
from qke.common.kernels.jit import kernel

_BINS_AN_OCTAVE = 16
_BINS = 64 * _BINS_AN_OCTAVE
# Honest data reaches this log-likelihood ratio with a chance of e^−21, or 10^−9.
_TELLING = 21.0
# Afterpulses follow a few percent of the clicks.
_USUAL_FOLLOWERS = 0.1


class Gaps:
    """Counts of the gaps from one click to the next, on any of the party's detectors."""

    def __init__(self, cleaning: Cleaning) -> None:
        self._window, self._veto = cleaning.window, cleaning.veto
        self._shortest = max(cleaning.window, cleaning.veto)
        self.clicks = np.zeros(4, np.int64)
        # By the later click's detector, whether the earlier was the same, and the gap's size.
        self._histogram = np.zeros((4, 2, _BINS), np.int64)
        # By the earlier click's detector: the next came within one veto, within two, or later.
        self._followers = np.zeros((4, 3), np.int64)
        self.least = np.full(4, LARGEST_TIME)  # between two clicks of one detector
        self._last_clicks = np.full(4, -2 * LARGEST_TIME)
        self._last = NO_TAGS

    def add(self, clicks: Tags) -> None:
        self.clicks += np.bincount(clicks.codes, minlength=4)
        _note_least(clicks.times, clicks.codes, self._last_clicks, self.least)
        both = self._last + clicks
        limits = self._window, self._veto, self._shortest
        _count_gaps(both.times, both.codes, *limits, self._histogram, self._followers)
        self._last = both[-1:]

    def followed_shares(self) -> NDArray[np.float64]:
        """Of each detector's clicks, the share that another follows within the veto."""
        shares: NDArray[np.float64] = self._followers[:, 0] / self._followers.sum(1).clip(1)
        return shares

    def dead_time_beyond_veto(self, detector: int) -> int | None:
        """The gap up to which a detector follows the others, but seldom itself."""
        others, same = self._histogram[detector].cumsum(axis=1)
        share = self.clicks[detector] / max(1, self.clicks.sum())
        evidence = [
            _log_likelihood_ratio(int(own), int(own + other), share / 2)
            if own < other * share
            else 0
            for own, other in zip(same, others, strict=True)
        ]
        if -min(evidence) < _TELLING:
            return None
        blind = self._shortest + int(2 ** ((np.argmin(evidence) + 1) / _BINS_AN_OCTAVE))
        return max(blind, int(self.least[detector]))

    def objection(self, detectors: Detectors, scale: int) -> str | None:
        blind = {state: gap for state in range(4) if (gap := self.dead_time_beyond_veto(state))}
        if blind:
            return (
                f"shows a dead time of about {max(blind.values()) / scale:.3g} ticks on "
                f"{' and '.join(map(detectors.name, blind))}, and the veto is {detectors.veto:g}, "
                "so close clicks would tell their detectors; raise `veto` in the apparatus file"
            )
        for state, (soon, later, rest) in enumerate(self._followers.tolist()):
            # By accident, as many of those left are followed in the next span of that length.
            accident, total = later / max(1, later + rest), soon + later + rest
            allowed = min(1.25 * accident + _USUAL_FOLLOWERS, 0.99)
            if _log_likelihood_ratio(soon, total, allowed) > _TELLING:
                return (
                    f"has another click within the veto after {soon / total:.0%} of those on "
                    f"{detectors.name(state)}, against {accident:.1%} by accident; if they are "
                    "echoes, state its `dead_time`, and if not, light is probing the detectors"
                )
        return None


def _log_likelihood_ratio(count: int, trials: int, chance: float) -> float:
    """Chernoff's exponent for a binomial count, negative if the count is below its mean."""
    parts = ((count, trials * chance), (trials - count, trials * (1 - chance)))
    size = sum(seen * math.log(seen / expected) for seen, expected in parts if seen and expected)
    return size if count > trials * chance else -size


@kernel
def _note_least(times: Times, detectors: Codes, last_clicks: Times, least: Times) -> None:
    for at in range(len(times)):
        detector = detectors[at]
        least[detector] = min(least[detector], times[at] - last_clicks[detector])
        last_clicks[detector] = times[at]


@kernel
def _count_gaps(
    times: Times,
    detectors: Codes,
    window: int,
    veto: int,
    shortest: int,
    histogram: Counts,
    followers: Counts,
) -> None:
    for at in range(1, len(times)):
        gap, earlier, later = times[at] - times[at - 1], detectors[at - 1], detectors[at]
        if gap > shortest:
            size = int(_BINS_AN_OCTAVE * math.log2(gap - shortest))
            histogram[later, np.int64(earlier == later), size] += 1
        if gap > window:
            followers[earlier, np.int64(gap > veto) + np.int64(gap > 2 * veto)] += 1
