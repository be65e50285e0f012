"""Whether the clicks at each intensity fit the intensities that were stated.

The decoy bound takes those as exact. Decoys that are a few percent brighter than stated look like
more single photons than there are, and give far too much key.
"""

import math

from qke.common.security.decoy import Counts, Decoys, decoy_yield, excess

# A mean this many standard deviations off is no chance.
_DEVIATIONS = 7.0
_REMEDY = (
    "check --intensities and --intensity-shares, and if the source is known only to within a "
    "share, give that as --intensity-error"
)


def too_many_clicks(
    decoys: Decoys, detections: Counts, transmission: float = 1.0, dark_share: float = 1.0
) -> str | None:
    """`transmission` is the most that a photon's chance of a click can be.

    Two intensities do not show the dark counts, and `dark_share` bounds their part of the clicks.
    """
    a, b, c, *_ = *decoys.intensities, 0.0
    # A click takes only one photon, so the better the line, the more it favours the decoys.
    most = math.expm1(transmission * (c - b)) / math.expm1(transmission * (c - a))
    most = min(most * (1 + decoys.intensity_error), 1.0)
    dark = 0.0 if len(detections) == 3 else dark_share * (1 - most)
    weights = [w - dark * p for w, p in zip((-most, 1, most - 1), decoys.shares, strict=False)]
    if excess(decoys, detections, (0, -1, 1)) > _DEVIATIONS:
        return _misfit(decoys, detections, "vacuum pulses clicked more often than decoys")
    if excess(decoys, detections, weights) > _DEVIATIONS:
        cause = "the decoys clicked more often than their intensity allows"
        return _misfit(decoys, detections, cause)
    return None


def too_few_clicks(decoys: Decoys, detections: Counts) -> str | None:
    """On a live link the bound allows for this as an attack. In a recording it more likely shows
    that the intensities are not those stated."""
    a, b, c, *_ = *decoys.intensities, 0.0
    least = (1 - decoys.intensity_error) * (b - c) / (a - c)
    if excess(decoys, detections, (least, -1, 1 - least)) <= _DEVIATIONS:
        return None
    found = decoy_yield(decoys, detections) or 0.0
    return (
        f"the decoy pulses made only {max(found, 0):.0%} of the clicks that mere loss would leave "
        f"them, as under photon-number splitting, or if they are dimmer than stated; {_REMEDY}"
    )


def transmission_for(decoys: Decoys, click_rate: float) -> float | None:
    """About the chance of a photon's click that gives this rate a pulse. None if no line can."""
    pairs = list(zip(decoys.intensities, decoys.shares, strict=True))
    if click_rate > 1.2 * sum(-p * math.expm1(-mu) for mu, p in pairs):
        return None
    return click_rate / sum(mu * p for mu, p in pairs)


def _misfit(decoys: Decoys, detections: Counts, cause: str) -> str:
    counts = ", ".join(f"{count:,.0f}" for count in detections)
    found = decoy_yield(decoys, detections)
    return (
        f"the sifted detections ({counts}) contradict the intensities and their shares: {cause}"
        + (f" ({found:.0%} of what mere loss leaves)" if found and found > 1 else "")
        + f"; {_REMEDY}"
    )
