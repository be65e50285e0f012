"""Laser pulses of random phase, through a fibre and into Bob's detectors. No I/O.

A pulse's photon number is Poisson, and its fate depends on its intensity through that alone.
"""

import math
from collections.abc import Sequence
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from qke.channel.attacks import PHOTONS, outcome_chances
from qke.channel.fibre import LEAST_CHANCE, Fibre, physical_noise
from qke.common.bits import Bits
from qke.common.protocol.intensities import Intensities
from qke.common.randomness import Randomness

_PULSES_AT_ONCE = 1 << 17
_FACTORIALS = np.array([math.factorial(number) for number in PHOTONS], np.float64)


class PulseChannel:
    """It takes each pulse that it is given as one that has passed a coin of chance `chance`."""

    def __init__(self, fibre: Fibre, intensities: Sequence[float]) -> None:
        means = np.array(intensities)[:, None]
        photons = np.exp(-means) * means**PHOTONS / _FACTORIALS
        clicks, errors = outcome_chances(fibre, photons[0])
        self.chance = max(float((photons @ clicks).max()), LEAST_CHANCE)
        # One uniform number settles a pulse. For each intensity, it falls among the wrong clicks
        # by photon number, then among the right ones, or else past them all.
        fates = np.hstack((photons * errors, photons * (clicks - errors)))
        self._edges = np.cumsum(fates, axis=1) / self.chance

    def transmit(
        self,
        bits: Bits,
        bases: Bits,
        intensities: Intensities,
        measured_in: Bits,
        randomness: Randomness,
    ) -> tuple[Bits, Bits]:
        """Bob's outcomes, and which pulses made a click. The others' outcome is 0."""
        noise, wrong, clicked = physical_noise(randomness), [], []
        for start in range(0, len(bits), _PULSES_AT_ONCE):
            levels = intensities.map(itemgetter(slice(start, start + _PULSES_AT_ONCE))).levels()
            is_wrong, has_clicked = self.outcomes(levels, noise.random(len(levels)))
            wrong.append(Bits.pack(is_wrong))
            clicked.append(Bits.pack(has_clicked))
        # In the other basis the two detectors are alike.
        flips = Bits.join(wrong) ^ ((bases ^ measured_in) & randomness.bits(len(bits)))
        detected = Bits.join(clicked)
        return (bits ^ flips) & detected, detected

    def outcomes(
        self, levels: NDArray[np.uint8], draws: NDArray[np.float64]
    ) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which pulses give the wrong bit in Alice's basis, and which click at all."""
        places = levels.astype(np.intp)
        wrong, clicked = self._edges[:, len(PHOTONS) - 1], self._edges[:, -1]
        return draws < wrong.take(places), draws < clicked.take(places)
