"""The conditions between Alice's source and Bob's outcomes, which an operator sets."""

from dataclasses import dataclass

import numpy as np

from qke.common.defaults import OPTICS
from qke.common.randomness import Randomness

# Below this chance of a click, the signals that are skipped would outgrow a message's count.
LEAST_CHANCE = 1e-9


@dataclass(frozen=True)
class Fibre:
    qber: float = 0.0  # for qubits the paper's P_e, and for pulses the misalignment
    loss: float = 0.0  # on top of the distance's
    eve: float = 0.0  # the share of signals that Eve attacks
    attack: str = "intercept"
    distance: float = OPTICS["distance"]  # km
    attenuation: float = OPTICS["attenuation"]  # dB a km
    efficiency: float = OPTICS["efficiency"]  # of the detectors, for pulses
    dark: float = OPTICS["dark"]  # each detector's chance of a click without light, for pulses

    @property
    def transmittance(self) -> float:
        return float((1 - self.loss) * 10 ** (-self.attenuation * self.distance / 10))


def physical_noise(randomness: Randomness) -> np.random.Generator:
    """For what becomes public anyway, such as how many signals were lost."""
    return np.random.default_rng(randomness.words(4))


def signals_sent(count: int, chance: float, randomness: Randomness) -> int:
    """How many it takes until `count` have passed a coin of this chance.

    Signals are independent, so those that would be lost whatever Alice chose need only be counted.
    """
    if chance >= 1:
        return count
    return count + int(physical_noise(randomness).negative_binomial(count, chance))
