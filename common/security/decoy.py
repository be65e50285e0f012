"""Laser pulses with decoy states: their settings, and whether the clicks fit them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import Field, model_validator

from qke.common.limits import MAX_INTENSITY_ERROR
from qke.common.model import Model
from qke.common.quantities import check_intensities, check_one_share_each, check_shares

# A number for each intensity: the signal, the decoy and, if there are three, the vacuum.
Counts = Sequence[float]
_DEVIATIONS = 6.5
# Of the clicks that mere loss would leave the decoys.
_SUSPECT_SHARE = 0.9


class Decoys(Model):
    """Mean photon numbers, falling, and the chance that Alice picks each."""

    intensities: Annotated[list[float], Field(min_length=2, max_length=3)]
    shares: Annotated[list[float], Field(min_length=2, max_length=3)]
    # How far the clicks may be from what these intensities give, as a share. No bound uses it.
    intensity_error: Annotated[float, Field(ge=0, le=MAX_INTENSITY_ERROR)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_intensities(self.intensities)
        check_shares(self.shares, tolerance=1e-9)
        check_one_share_each(self.intensities, self.shares)
        return self

    def photons(self, number: int) -> float:
        """τ: the chance that a pulse holds so many."""
        pairs = zip(self.intensities, self.shares, strict=True)
        return sum(p * math.exp(-mu) * mu**number for mu, p in pairs) / math.factorial(number)

    def gains(self, detections: Counts) -> list[float]:
        """In proportion to the chance of a click at each intensity."""
        return [count / share for count, share in zip(detections, self.shares, strict=True)]


@dataclass(frozen=True)
class DecoyCounts:
    """What a round's sample has shown at each intensity."""

    settings: Decoys
    detections: Counts  # all the sifted bits
    key_detections: Counts  # in Z, outside the sample
    test_detections: Counts  # in X
    test_errors: Counts
    # Only two intensities need Z's sample. The rate is each bit's chance, not the share drawn.
    z_test_errors: Counts = ()
    z_test_rate: float = 0.0


def decoy_yield(decoys: Decoys, detections: Counts) -> float | None:
    """The decoys' clicks over what mere loss would leave them. None if dark counts drown both.

    Two intensities cannot tell dark counts from the rest, so those raise it.
    """
    a, b, c, *_ = *decoys.intensities, 0.0
    signal, decoy, vacuum, *_ = *decoys.gains(detections), 0.0
    if excess(decoys, detections, (1, 0, -1)) < 2 * _DEVIATIONS:
        return None
    return (decoy - vacuum) / (signal - vacuum) * (a - c) / (b - c)


def splitting(decoys: Decoys, detections: Counts) -> str | None:
    """Words for decoys that click too seldom. The bound allows for that by itself."""
    a, b, c, *_ = *decoys.intensities, 0.0
    least, found = _SUSPECT_SHARE * (b - c) / (a - c), decoy_yield(decoys, detections)
    if found is None or excess(decoys, detections, (least, -1, 1 - least)) < _DEVIATIONS:
        return None
    return (
        f"the decoy pulses made only {max(found, 0):.0%} of the clicks that mere loss would leave "
        "them, as under photon-number splitting, or if the intensities or their shares are wrong"
    )


def excess(decoys: Decoys, detections: Counts, weights: Counts) -> float:
    """A weighted sum of the gains, in its standard deviations. A missing vacuum counts as none."""
    terms = [(w / p, n) for w, p, n in zip(weights, decoys.shares, detections, strict=False)]
    return sum(w * n for w, n in terms) / math.sqrt(sum(w * w * (n + 1) for w, n in terms))
