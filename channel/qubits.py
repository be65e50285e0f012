"""What happens to BB84 qubits between Alice and Bob. Basis 0 is Z and basis 1 is X. No I/O.

Pauli noise and measurements in these two bases keep each qubit in one of the four BB84 states,
so a bit and a basis describe it exactly. Each word here carries 64 qubits.
"""

import math

import numpy as np

from qke.channel.fibre import Fibre
from qke.common.bits import Bits, Words
from qke.common.randomness import Randomness

_ERRORS_A_DRAW = 1 << 14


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
    # Two of the three Paulis flip the outcome in either basis, so P_e = 2p/3.
    x, z = _depolarize(1.5 * fibre.qber, size, randomness)
    values = values ^ (x & ~axes) ^ (z & axes)
    arrived = randomness.coin_words(fibre.transmittance / passed, size)
    outcomes = _measure(values, axes, measured_in.words(), randomness) & arrived
    return Bits.first(outcomes, len(bits)), Bits.first(arrived, len(bits))


def _measure(values: Words, axes: Words, chosen: Words, randomness: Randomness) -> Words:
    """Certain in the qubit's own basis, and a fair coin in the other."""
    return values ^ ((axes ^ chosen) & randomness.words(len(values)))


def _depolarize(p: float, size: int, randomness: Randomness) -> tuple[Words, Words]:
    """The X and Z parts of an error that is X, Y or Z with probability p/3 each.

    Errors are rare, so it draws the geometric gaps between them, not a number for each qubit.
    """
    paulis = np.zeros((3, size), np.uint64)
    qubits, last = 64 * size, -1
    while p and last < qubits:
        draws = randomness.words(min(math.ceil(p * (qubits - last)) + 256, _ERRORS_A_DRAW))
        # The high 40 bits of a draw make the gap, and the low 24 choose among X, Y and Z.
        gaps = np.log(((draws >> np.uint64(24)).view(np.int64) + 0.5) * 2.0**-40)
        gaps = np.minimum(gaps * (1 / math.log1p(-max(p, 1e-300))), qubits + 1)
        places = last + np.cumsum(gaps.astype(np.int64) + 1)
        last, places = int(places[-1]), places[: np.searchsorted(places, qubits)]
        kinds = (draws[: len(places)].view(np.int64) & 0xFFFFFF) * 3 >> 24
        ones = np.uint64(1) << (places & 63).view(np.uint64)
        np.add.at(paulis.reshape(-1), kinds * size + (places >> 6), ones)
    x, y, z = paulis
    return x | y, z | y
