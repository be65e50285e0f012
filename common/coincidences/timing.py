"""Whether all detectors answer equally soon. If not, the announced times tell the bits.

Alice can test both sides with what is public anyway: her own detectors against Bob's bases. Where
the bases agree, his detector is nearly always like hers, and where they differ it is either of his
two. The eight peaks then fix all eight delays, and nothing is disclosed for it.
"""

import math
from dataclasses import dataclass
from statistics import median

import numpy as np
from numpy.typing import NDArray

from qke.common.coincidences.clocks import count_differences
from qke.common.coincidences.pairing import REACH, Batch
from qke.common.files.apparatus import STATE_NAMES, Detectors
from qke.common.files.tags.tag_file import Codes

# In standard deviations of a peak: how far two may lie apart without a refusal, or a warning.
# Real peaks are skewed, and good calibrations leave about one.
_REFUSED, _WARNED = 1.25, 0.25
_DEVIATIONS = 5.5
_LEAST_PAIRS = 25
# Lower peaks beside the main one are those of a pulsed source's neighbouring pulses.
_SIDE_PEAK = 0.2


@dataclass(frozen=True)
class Peak:
    """Of Alice's times less Bob's, without the accidents."""

    pairs: float
    centre: float
    deviation: float
    error: float  # of the centre


def find_peak(counts: NDArray[np.int64], bin_width: float, window: float) -> Peak | None:
    """The bins are centred on 0. Peaks of like height count as one, so it may be very wide."""
    reach = max(1, round(window / bin_width))
    box = np.ones(2 * reach + 1)
    sums = np.convolve(counts, box, "same")
    floor = float(np.mean(sums[sums <= np.median(sums) + 4 * math.sqrt(np.median(sums) + 1)]))
    least = max(_DEVIATIONS * math.sqrt(floor + 1), _SIDE_PEAK * (sums.max() - floor))
    inside = sums > floor + least
    places = (np.flatnonzero(inside) - len(counts) // 2 + 0.5) * bin_width
    excess = counts[inside] - floor / len(box)
    if (pairs := float(excess.sum())) < _LEAST_PAIRS:
        return None
    centre = float(excess @ places) / pairs
    squares = (places - centre) ** 2
    deviation = math.sqrt(max(float(excess @ squares) / pairs, bin_width**2))
    return Peak(pairs, centre, deviation, math.sqrt(counts[inside] @ squares) / pairs)


class Timing:
    """Histograms of time differences, for each of her detectors and each kind of his clicks."""

    def __init__(self, window: int, step: int, his_kinds: int = 2) -> None:
        self.window, self.step = window, step
        self.histograms = np.zeros((4, his_kinds, 2 * (REACH * window // step)), np.int64)
        self.pairs = np.zeros((4, his_kinds), np.int64)  # within the window

    def add(self, batch: Batch, his_kinds: Codes) -> None:
        hers, paired = batch.hers, batch.is_paired
        step = float(self.step)
        count_differences(hers.times, hers.codes, batch.his_times, his_kinds, step, self.histograms)
        cells = batch.her_states * self.pairs.shape[1] + his_kinds[paired]
        self.pairs += np.bincount(cells, minlength=self.pairs.size).reshape(self.pairs.shape)

    def by_basis(self) -> "Timing":
        """What Alice sees of a timing that knows all of Bob's detectors."""
        seen = Timing(self.window, self.step)
        seen.histograms = self.histograms.reshape(4, 2, 2, -1).sum(axis=2)
        seen.pairs = self.pairs.reshape(4, 2, 2).sum(axis=2)
        return seen

    def peaks(self) -> dict[tuple[int, int], Peak]:
        found = {
            (hers, his): find_peak(self.histograms[hers, his], self.step, self.window)
            for hers, his in np.ndindex(self.pairs.shape)
        }
        return {cell: peak for cell, peak in found.items() if peak}

    def objection(self, alice: Detectors, bob: Detectors, scale: int) -> str | None:
        """For a timing by Bob's bases, as is `warning`."""
        causes = self._differences(_REFUSED, (alice, bob), scale)
        if not causes and (lacking := self._lacking_cells()):
            names = " and ".join(map(alice.name, lacking))
            causes = f"Alice's {names} seldom pairs with one of Bob's bases"
        return causes and (
            f"has detectors whose timing differs, which would give bits away: {causes}; mend "
            "`delays` in the apparatus file, from a calibration run (qke inspect --draft)"
        )

    def warning(self, alice: Detectors, bob: Detectors, scale: int) -> str | None:
        causes = self._differences(_WARNED, (alice, bob), scale)
        return causes and (
            f"has detectors whose timing differs a little, where an ε assumes it equal: {causes}"
        )

    def _differences(
        self, tolerance: float, sides: tuple[Detectors, Detectors], scale: int
    ) -> str | None:
        if not (peaks := self.peaks()):
            return None
        # Where delays differ, some cells hold two peaks and look wide.
        widths = [peak.deviation for peak in peaks.values()]
        allowed = min(tolerance * min(median(widths), 1.5 * min(widths)), self.window / 2)
        if not any(
            one.centre - other.centre > allowed + _DEVIATIONS * math.hypot(one.error, other.error)
            for one in peaks.values()
            for other in peaks.values()
        ):
            return None
        if len(peaks) == self.pairs.size:
            return _describe(_delays(peaks), sides, scale)
        return "the peaks lie at " + ", ".join(
            f"{peak.centre / scale:+.3g} for Alice's {STATE_NAMES[hers]} with Bob's {'ZX'[his]}"
            for (hers, his), peak in peaks.items()
        )

    def _lacking_cells(self) -> list[int]:
        """Bob's splitter picks his basis, whichever of her detectors fires."""
        rows, columns = self.pairs.sum(axis=1), self.pairs.sum(axis=0)
        expected = np.outer(rows, columns) / max(1, rows.sum())
        is_lacking = self.pairs < 0.7 * expected - _DEVIATIONS * np.sqrt(expected)
        return [int(state) for state in np.flatnonzero(is_lacking.any(axis=1))]


def _delays(peaks: dict[tuple[int, int], Peak]) -> NDArray[np.float64]:
    """How late each party's detectors are, by least squares."""
    equations = np.zeros((len(peaks), 2, 4))
    for equation, (hers, basis) in zip(equations, peaks, strict=True):
        equation[0, hers] = 1
        his = [hers] if hers // 2 == basis else [2 * basis, 2 * basis + 1]
        equation[1, his] = -1 / len(his)
    centres = [peak.centre for peak in peaks.values()]
    solution = np.linalg.lstsq(equations.reshape(len(peaks), -1), centres, rcond=None)[0]
    return solution.reshape(2, 4).astype(np.float64)


def _describe(delays: NDArray[np.float64], sides: tuple[Detectors, Detectors], scale: int) -> str:
    """Each against the detector that most others agree with, or else against H."""
    noticed = float(np.ptp(delays, axis=1).max()) / 4
    parts = []
    for side, own in zip(sides, delays, strict=True):
        is_near = np.abs(own[:, None] - own) < noticed
        agreeing = is_near.sum(axis=1)
        usual = int(agreeing.argmax()) if agreeing.max() > 2 else 0
        if odd := [
            f"{side.name(state)} by {(own[state] - own[usual]) / scale:+.3g}"
            for state in np.flatnonzero(~is_near[usual]).tolist()
        ]:
            whose = side.party.title()
            parts.append(f"{whose}'s {', '.join(odd)} ticks against {side.name(usual)}")
    return ", and ".join(parts)
