"""The decoy-state bound: how many detections came from single photons, and with how many errors.

The estimators are those of Lim, Curty, Walenta, Xu and Zbinden (arXiv:1311.7129, Eqs. 2 to 4), with
Chernoff's bound on each count and Serfling's on the phase errors. Their γ is an approximation
whose true tail can be far larger than stated, so it is not used.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import Field, model_validator

from qke.common.model import Model
from qke.common.quantities import check_intensities, check_shares
from qke.common.security.key_length import secret_share

# A number for the signal, the decoy and the vacuum intensity, in that order.
Counts = Sequence[float]
# The least and the most that the mean behind each count can be.
Intervals = Callable[[Counts], list[tuple[float, float]]]
# Five on the detections in each basis, two on the errors, and one on the phase errors.
_ONE_SIDED_BOUNDS = 13
_DEVIATIONS = 6.5
# Of the clicks that mere loss would leave the decoys.
_SUSPECT_SHARE = 0.9


class Decoys(Model):
    """Mean photon numbers, falling, and the chance that Alice picks each."""

    intensities: Annotated[list[float], Field(min_length=3, max_length=3)]
    shares: Annotated[list[float], Field(min_length=3, max_length=3)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_intensities(self.intensities)
        check_shares(self.shares, tolerance=1e-9)
        return self

    def photons(self, number: int) -> float:
        """τ: the chance that a pulse holds so many."""
        pairs = zip(self.intensities, self.shares, strict=True)
        return sum(p * math.exp(-mu) * mu**number for mu, p in pairs) / math.factorial(number)

    def gains(self, detections: Counts) -> list[float]:
        """In proportion to the chance of a click at each intensity."""
        return [count / share for count, share in zip(detections, self.shares, strict=True)]


@dataclass(frozen=True)
class SinglePhotons:
    key_bits: float  # at least, among the Z bits for key
    test_bits: float  # at least, among the X bits
    test_errors: float  # at most
    phase_error_rate: float  # at most, of those key bits

    @property
    def entropy_bits(self) -> float:
        """Eve may know every bit from a larger pulse."""
        return self.key_bits * secret_share(self.phase_error_rate)


def single_photons(
    decoys: Decoys,
    key_detections: Counts,
    test_detections: Counts,
    test_errors: Counts,
    tail: float,
) -> SinglePhotons:
    """All its bounds hold together, except with chance `tail`."""
    log_odds = math.log(_ONE_SIDED_BOUNDS / tail)

    def chernoff(counts: Counts) -> list[tuple[float, float]]:
        return [
            (
                max(0.0, x - log_odds / 2 - math.sqrt(2 * x * log_odds + log_odds**2 / 4)),
                x + log_odds + math.sqrt(2 * x * log_odds + log_odds**2),
            )
            for x in counts
        ]

    in_z = least_detections(decoys, key_detections, chernoff)
    in_x = least_detections(decoys, test_detections, chernoff)
    errors = most_errors(decoys, test_errors, chernoff)
    # No source with these settings gives a bound outside what was counted.
    if not (0 < in_z <= sum(key_detections) and 0 < in_x <= sum(test_detections) and errors >= 0):
        return SinglePhotons(0.0, 0.0, float(sum(test_errors)), 0.5)
    # The margin falls as either count grows, so their lower bounds may stand in for them.
    margin = math.sqrt(log_odds / 2 * (in_z + in_x) * (in_x + 1) / (in_z * in_x**2))
    return SinglePhotons(in_z, in_x, errors, min(errors / in_x + margin, 0.5))


def least_detections(decoys: Decoys, detections: Counts, intervals: Intervals) -> float:
    """Eqs. 2 and 3."""
    a, b, c = decoys.intensities
    (_, high_a), (low_b, high_b), (low_c, high_c) = _scaled(decoys, intervals(detections))
    vacuum = max(0.0, (b * low_c - c * high_b) / (b - c))
    surplus = low_b - high_c - (b * b - c * c) / (a * a) * (high_a - vacuum)
    return decoys.photons(1) * a * surplus / (a * (b - c) - b * b + c * c)


def most_errors(decoys: Decoys, errors: Counts, intervals: Intervals) -> float:
    """Eq. 4."""
    _, b, c = decoys.intensities
    _, (_, high_b), (low_c, _) = _scaled(decoys, intervals(errors))
    return decoys.photons(1) * (high_b - low_c) / (b - c)


def _scaled(decoys: Decoys, intervals: list[tuple[float, float]]) -> list[tuple[float, float]]:
    return [
        (low * math.exp(mu) / share, high * math.exp(mu) / share)
        for (low, high), mu, share in zip(intervals, decoys.intensities, decoys.shares, strict=True)
    ]


def decoy_yield(decoys: Decoys, detections: Counts) -> float | None:
    """The decoys' clicks over what mere loss would leave them. None if dark counts drown both."""
    a, b, c = decoys.intensities
    signal, decoy, vacuum = decoys.gains(detections)
    if _excess(decoys, detections, (1, 0, -1)) < 2 * _DEVIATIONS:
        return None
    return (decoy - vacuum) / (signal - vacuum) * (a - c) / (b - c)


def splitting(decoys: Decoys, detections: Counts) -> str | None:
    """Words for decoys that click too seldom. The bound allows for that by itself."""
    a, b, c = decoys.intensities
    least, found = _SUSPECT_SHARE * (b - c) / (a - c), decoy_yield(decoys, detections)
    if found is None or _excess(decoys, detections, (least, -1, 1 - least)) < _DEVIATIONS:
        return None
    return (
        f"the decoy pulses made only {max(found, 0):.0%} of the clicks that mere loss would leave "
        "them, as under photon-number splitting, or if the intensities or their shares are wrong"
    )


def contradiction(decoys: Decoys, detections: Counts) -> str | None:
    """Counts that no fibre gives at these settings. The bound would then claim too much."""
    a, b, c = decoys.intensities
    # Detectors that miss no photon favour the decoys most.
    most = math.expm1(c - b) / math.expm1(c - a)
    if _excess(decoys, detections, (0, -1, 1)) > _DEVIATIONS:
        cause = "vacuum pulses clicked more often than decoys"
    elif _excess(decoys, detections, (-most, 1, most - 1)) > _DEVIATIONS:
        cause = "the decoys clicked more often than their intensity allows"
    else:
        return None
    counts = ", ".join(f"{count:,.0f}" for count in detections)
    return (
        f"the sifted detections ({counts}) contradict the intensities and their shares: {cause}; "
        "check --intensities and --intensity-shares"
    )


def _excess(decoys: Decoys, detections: Counts, weights: Counts) -> float:
    """A weighted sum of the gains, in its standard deviations."""
    terms = [(w / p, count) for w, p, count in zip(weights, decoys.shares, detections, strict=True)]
    return sum(w * n for w, n in terms) / math.sqrt(sum(w * w * (n + 1) for w, n in terms))
