"""What happens to BB84 qubits between Alice and Bob. Basis 0 is Z and basis 1 is X. No I/O.

Pauli noise and measurements in these two bases keep each qubit in one of the four BB84 states,
so a bit and a basis describe it exactly. Each word here carries 64 qubits.
"""

import math

import numpy as np

from qke.channel.fibre import Fibre
from qke.common.bits import Bits, Words
from qke.common.randomness import Randomness

_ERRORS_A_DRAW = 1 << 13
_FLOAT_ONE = np.float64(1).view(np.uint64)


def transmit(
    fibre: Fibre,
    bits: Bits,
    bases: Bits,
    measured_in: Bits,
    randomness: Randomness,
    passed: float = 1.0,
) -> tuple[Bits, Bits]:
    """Bob's outcomes, and which qubits arrived. A lost qubit's outcome is 0.

    The qubits have already passed a coin of chance `passed`, which is part of the loss.
    """
    values, axes = bits.words(), bases.words()
    size = len(values)
    # A single photon cannot be split.
    if fibre.eve and fibre.attack == "intercept":
        intercepted = randomness.coin_words(fibre.eve, size)
        eves_axes = axes ^ (intercepted & randomness.words(size))
        values, axes = _measure(values, axes, eves_axes, randomness), eves_axes
    # Depolarizing applies X, Y or Z, each with probability p/3. In either basis two of them flip
    # the state and the third leaves it as it is, so P_e = 2p/3, and only the flips need drawing.
    values ^= _flips(fibre.qber, size, randomness)
    arrived = randomness.coin_words(fibre.transmittance / passed, size)
    outcomes = _measure(values, axes, measured_in.words(), randomness) & arrived
    return Bits.first(outcomes, len(bits)), Bits.first(arrived, len(bits))


def _measure(values: Words, axes: Words, chosen: Words, randomness: Randomness) -> Words:
    """Certain in the qubit's own basis, and a fair coin in the other."""
    return values ^ ((axes ^ chosen) & randomness.words(len(values)))


def _flips(p: float, size: int, randomness: Randomness) -> Words:
    """Bits that are each 1 with probability p.

    Errors are rare, so it draws the geometric gaps between them, not a number for each qubit.
    """
    flips = np.zeros(size, np.uint64)
    qubits, last = 64 * size, -1
    while p and last < qubits:
        draws = randomness.words(min(math.ceil(p * (qubits - last)) + 256, _ERRORS_A_DRAW))
        # 52 random bits under the exponent of 1 make a float in [1, 2).
        gaps = np.log(2 - (draws >> np.uint64(12) | _FLOAT_ONE).view(np.float64))
        gaps *= 1 / math.log1p(-max(p, 1e-300))
        places = np.minimum(gaps, qubits + 1, out=gaps).astype(np.int64)
        places += 1
        places[0] += last
        np.cumsum(places, out=places)
        last, places = int(places[-1]), places[: np.searchsorted(places, qubits)]
        np.add.at(flips, places >> 6, np.uint64(1) << (places & 63).view(np.uint64))
    return flips
