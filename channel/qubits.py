"""What happens to BB84 qubits between Alice and Bob. Basis 0 is Z and basis 1 is X. No I/O.

Pauli noise and measurements in these two bases keep each qubit in one of the four BB84 states,
so a bit and a basis describe it exactly. Each word here carries 64 qubits.
"""

import math

import numpy as np

from qke.channel.fibre import Fibre, physical_noise
from qke.common.bits import Bits, Words
from qke.common.randomness import Randomness

# A byte for each of these fits the second-level cache.
_STRETCH_QUBITS = 1 << 19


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

    Errors are rare, so it draws only their places. Darts fall on a stretch as a Poisson process,
    and flip each qubit that they hit at least once. That makes the qubits independent.
    """
    flips = np.empty(8 * size, np.uint8)
    stretch = min(_STRETCH_QUBITS, 64 << (size - 1).bit_length())
    starts = range(0, len(flips), stretch // 8)
    counts = physical_noise(randomness).poisson(-math.log1p(-p) * stretch, len(starts))
    for start, count in zip(starts, counts.tolist(), strict=True):
        darts = np.frombuffer(randomness.token(4 * count), np.uint32) & np.uint32(stretch - 1)
        is_hit = np.zeros(stretch, np.bool_)
        is_hit[darts.astype(np.intp)] = True
        part = flips[start : start + stretch // 8]
        part[:] = np.packbits(is_hit, bitorder="little")[: len(part)]
    return flips.view(np.uint64)
