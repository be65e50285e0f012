"""The decoy-state bound: the detections that came from no photon or from one, and their errors.

For three intensities the estimators are those of Lim, Curty, Walenta, Xu and Zbinden
(arXiv:1311.7129, Eqs. 2 to 4), and for two that of Rusca et al. (arXiv:1801.03443). Each count has
Chernoff's bound, and the phase errors Serfling's. Lim's γ is an approximation whose true tail can
be far larger than stated, so it is not used. docs/decoy-states.md has the formulas.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from qke.common.security.decoy import Counts, DecoyCounts, Decoys
from qke.common.security.key_length import secret_share
from qke.common.security.sampling_bound import serfling_margin

# The least and the most that the mean behind each count can be.
Intervals = Callable[[Counts], list[tuple[float, float]]]
# By the number of intensities. Three need five on the detections in each basis and two on the
# errors. Two need two in each basis and four on the errors. Both need one on the phase errors.
_ONE_SIDED_BOUNDS = {3: 13, 2: 9}


@dataclass(frozen=True)
class SinglePhotons:
    key_bits: float  # at least, among the Z bits for key
    test_bits: float  # at least, among the X bits
    test_errors: float  # at most
    phase_error_rate: float  # at most, of those key bits
    vacuum_bits: float = 0.0  # Z bits for key from pulses with no photon, at least

    @property
    def entropy_bits(self) -> float:
        """An empty pulse tells Eve nothing, and she may know every bit from a larger one."""
        return self.vacuum_bits + self.key_bits * secret_share(self.phase_error_rate)


def single_photons(counts: DecoyCounts, tail: float) -> SinglePhotons:
    """All its bounds hold together, except with chance `tail`."""
    levels = len(counts.settings.intensities)
    log_odds = math.log(_ONE_SIDED_BOUNDS[levels] / tail)

    def chernoff(seen: Counts) -> list[tuple[float, float]]:
        return [
            (
                max(0.0, x - log_odds / 2 - math.sqrt(2 * x * log_odds + log_odds**2 / 4)),
                x + log_odds + math.sqrt(2 * x * log_odds + log_odds**2),
            )
            for x in seen
        ]

    vacuum, in_z, in_x, errors = (from_three if levels == 3 else from_two)(counts, chernoff)
    errors = min(errors, sum(counts.test_errors))
    # No source with these settings gives a bound outside what was counted, so none is clamped.
    fits_z = 0 < in_z <= sum(counts.key_detections) - vacuum
    if not (fits_z and 0 < in_x <= sum(counts.test_detections) and errors >= 0):
        return SinglePhotons(0.0, 0.0, float(sum(counts.test_errors)), 0.5)
    # The margin falls as either count grows, so their lower bounds may stand in for them.
    phase_error_rate = errors / in_x + serfling_margin(in_z, in_x, log_odds)
    return SinglePhotons(in_z, in_x, errors, min(phase_error_rate, 0.5), vacuum)


def from_three(counts: DecoyCounts, intervals: Intervals) -> tuple[float, float, float, float]:
    """The empty pulses in Z, the single photons in Z and in X, and the latter's errors."""
    decoys = counts.settings
    a, b, c = decoys.intensities

    def least(detections: Counts) -> tuple[float, float]:
        (_, high_a), (low_b, high_b), (low_c, high_c) = _scaled(decoys, intervals(detections))
        empty = max(0.0, (b * low_c - c * high_b) / (b - c))  # Eq. 2
        surplus = low_b - high_c - (b * b - c * c) / (a * a) * (high_a - empty)  # Eq. 3
        single = a * surplus / (a * (b - c) - b * b + c * c)
        return decoys.photons(0) * empty, decoys.photons(1) * single

    _, (_, high_b), (low_c, _) = _scaled(decoys, intervals(counts.test_errors))
    errors = decoys.photons(1) * (high_b - low_c) / (b - c)  # Eq. 4
    return *least(counts.key_detections), least(counts.test_detections)[1], errors


def from_two(counts: DecoyCounts, intervals: Intervals) -> tuple[float, float, float, float]:
    """As `from_three`. No pulse is known to be empty, so errors stand in for those that were."""
    decoys = counts.settings
    a, b = decoys.intensities

    def least_single(detections: Counts, errors: Counts, test_rate: float) -> float:
        if not test_rate:
            return 0.0
        # The click from an empty pulse is an error half the time, whatever Eve does.
        most_empty = 2 * _scaled(decoys, intervals(errors))[1][1] / test_rate
        (_, high_a), (low_b, _) = _scaled(decoys, intervals(detections))
        surplus = a * a * low_b - b * b * high_a - (a * a - b * b) * most_empty
        return decoys.photons(1) * surplus / (a * b * (a - b))

    (_, high_a), (low_b, high_b) = _scaled(decoys, intervals(counts.test_errors))
    return (
        0.0,
        least_single(counts.key_detections, counts.z_test_errors, counts.z_test_rate),
        least_single(counts.test_detections, counts.test_errors, 1.0),
        decoys.photons(1) * min(high_b / b, (high_a - low_b) / (a - b)),
    )


def _scaled(decoys: Decoys, intervals: list[tuple[float, float]]) -> list[tuple[float, float]]:
    return [
        (low * math.exp(mu) / share, high * math.exp(mu) / share)
        for (low, high), mu, share in zip(intervals, decoys.intensities, decoys.shares, strict=True)
    ]
