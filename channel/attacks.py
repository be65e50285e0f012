"""What Eve does to laser pulses, as the chances of Bob's outcomes by photon number. No I/O."""

import numpy as np
from numpy.typing import NDArray

from qke.channel.fibre import Fibre

Chances = NDArray[np.float64]
# Beyond this, a pulse of the highest intensity allowed has a chance below 10^−16.
PHOTONS = np.arange(25)


def outcome_chances(fibre: Fibre, signal_photons: Chances) -> tuple[Chances, Chances]:
    """By photon number: a click, and a click with the wrong bit in Alice's own basis."""
    clicks, errors = _detect(fibre, PHOTONS, fibre.transmittance)
    if not fibre.eve:
        return clicks, errors
    if fibre.attack == "split":
        attacked = _split(fibre, signal_photons, float(signal_photons @ clicks))
    else:
        # She resends as many photons as came. Half the time her basis is wrong, and the bit random.
        attacked = clicks, (errors + clicks / 2) / 2
    return clicks + fibre.eve * (attacked[0] - clicks), errors + fibre.eve * (attacked[1] - errors)


def _detect(
    fibre: Fibre, photons: NDArray[np.int64], transmittance: float
) -> tuple[Chances, Chances]:
    """Two threshold detectors. Photons go their own ways, and a double click gets a random bit."""
    seen = transmittance * fibre.efficiency
    right_is_silent = (1 - fibre.dark) * (1 - seen * (1 - fibre.qber)) ** photons
    wrong_is_silent = (1 - fibre.dark) * (1 - seen * fibre.qber) ** photons
    both_are_silent = (1 - fibre.dark) ** 2 * (1 - seen) ** photons
    errors = (1 - wrong_is_silent + right_is_silent - both_are_silent) / 2
    return 1 - both_are_silent, np.maximum(errors, 0)


def _split(fibre: Fibre, signal_photons: Chances, usual_clicks: float) -> tuple[Chances, Chances]:
    """Photon-number splitting. She keeps one photon of each larger pulse, and blocks single ones.

    She sends the rest down a better fibre, with just the loss that leaves signal pulses their usual
    clicks. If even a perfect fibre gives too few, she lets some single photons through.
    """

    def with_openness(openness: float) -> tuple[Chances, Chances]:
        clicks, errors = _detect(fibre, np.maximum(PHOTONS - 1, 0), min(openness, 1))
        single = _detect(fibre, PHOTONS[1:2], max(openness - 1, 0))
        clicks[1], errors[1] = single[0][0], single[1][0]
        return clicks, errors

    low, high = 0.0, 2.0
    for _ in range(60):
        middle = (low + high) / 2
        too_few = signal_photons @ with_openness(middle)[0] < usual_clicks
        low, high = (middle, high) if too_few else (low, middle)
    return with_openness(high)
