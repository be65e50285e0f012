"""What happens to BB84 qubits between Alice and Bob. Basis 0 is Z and basis 1 is X. No I/O.

Pauli noise and measurements in these two bases keep each qubit in one of the four BB84 states,
so a bit and a basis describe it exactly. Each word here carries 64 qubits.
"""

from dataclasses import dataclass

import numpy as np

from qke.common.bits import Bits, Words
from qke.common.randomness import Randomness


@dataclass(frozen=True)
class Fibre:
    qber: float = 0.0  # the paper's P_e, in a matching basis
    loss: float = 0.0
    eve: float = 0.0  # the share of qubits that Eve intercepts and resends


def transmit(
    fibre: Fibre, bits: Bits, bases: Bits, measured_in: Bits, randomness: Randomness
) -> tuple[Bits, Bits]:
    """Bob's outcomes, and which qubits arrived. A lost qubit's outcome is 0."""
    values, axes = bits.words(), bases.words()
    size = len(values)
    if fibre.eve:
        intercepted = _coins(fibre.eve, size, randomness)
        eves_axes = axes ^ (intercepted & randomness.words(size))
        values, axes = _measure(values, axes, eves_axes, randomness), eves_axes
    # Two of the three Paulis flip the outcome in either basis, so P_e = 2p/3.
    x, z = _depolarize(1.5 * fibre.qber, size, randomness)
    values = values ^ (x & ~axes) ^ (z & axes)
    arrived = ~_coins(fibre.loss, size, randomness)
    outcomes = _measure(values, axes, measured_in.words(), randomness) & arrived
    return Bits.first(outcomes, len(bits)), Bits.first(arrived, len(bits))


def _measure(values: Words, axes: Words, chosen: Words, randomness: Randomness) -> Words:
    """Certain in the qubit's own basis, and a fair coin in the other."""
    return values ^ ((axes ^ chosen) & randomness.words(len(values)))


def _depolarize(p: float, size: int, randomness: Randomness) -> tuple[Words, Words]:
    """The X and Z parts of an error that is X, Y or Z with probability p/3 each."""
    x, z = np.zeros(size, np.uint64), np.zeros(size, np.uint64)
    undecided = _coins(p, size, randomness)
    while undecided.any():
        # Draw I, X, Y or Z evenly, and draw again where it was I.
        words = _busy(undecided)
        waiting = undecided[words]
        new_x, new_z = randomness.words(2 * len(waiting)).reshape(2, -1) & waiting
        x[words] |= new_x
        z[words] |= new_z
        undecided[words] = waiting & ~(new_x | new_z)
    return x, z


def _coins(probability: float, size: int, randomness: Randomness) -> Words:
    """Bits that are each 1 with exactly this probability.

    Each bit compares a uniform number with the probability, one binary digit at a time, and
    stops at the first digit that differs.
    """
    ones = np.zeros(size, np.uint64)
    if probability >= 1:
        return ~ones
    undecided = ~ones
    while probability and undecided.any():
        words = _busy(undecided)
        waiting = undecided[words]
        decided = waiting & randomness.words(len(waiting))
        digit, probability = divmod(2 * probability, 1)
        if digit:
            ones[words] |= decided
        undecided[words] = waiting ^ decided
    return ones


def _busy(undecided: Words) -> slice | np.typing.NDArray[np.intp]:
    """The words to work on: all of them, until picking out the few that are left is quicker."""
    busy = undecided != 0
    return slice(None) if 4 * np.count_nonzero(busy) > len(busy) else np.flatnonzero(busy)
