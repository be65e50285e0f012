"""A simulated run, as the rows that Alice and Bob would each record."""

from collections.abc import Iterator

import numpy as np

from qke.channel.fibre import Fibre, physical_noise
from qke.channel.pulses import PulseChannel
from qke.channel.qubits import transmit
from qke.common.files.recordings.measurements import Measurements
from qke.common.protocol.intensities import Intensities
from qke.common.randomness import Randomness
from qke.common.security.decoy import Decoys

AT_ONCE = 1 << 20
# How many signals have been sent so far, and the two parties' further rows.
Piece = tuple[int, Measurements, Measurements]


def record_qubits(
    fibre: Fibre, length: int, z_basis: float, randomness: Randomness
) -> Iterator[Piece]:
    """Alice lists every qubit, and Bob those that arrived."""
    for start in range(0, length, AT_ONCE):
        count = min(AT_ONCE, length - start)
        bits, bases, chosen = (
            randomness.bits(count),
            *(randomness.coins(1 - z_basis, count) for _ in "ab"),
        )
        outcomes, arrived = transmit(fibre, bits, bases, chosen, randomness)
        rows, is_lossy = np.flatnonzero(arrived.unpack()), fibre.transmittance < 1
        yield (
            start + count,
            Measurements(
                bits.unpack(), bases.unpack(), start + np.arange(count) if is_lossy else None
            ),
            Measurements(
                outcomes.unpack()[rows], chosen.unpack()[rows], start + rows if is_lossy else None
            ),
        )


def record_pulses(
    fibre: Fibre, length: int, z_basis: float, decoys: Decoys, randomness: Randomness
) -> Iterator[Piece]:
    """Both list just the pulses that made a click, by their numbers among all that were sent."""
    channel, noise, sent = PulseChannel(fibre, decoys.intensities), physical_noise(randomness), 0
    while sent < length:
        count = min(AT_ONCE, int(1.1 * channel.chance * (length - sent)) + 64)
        bits, bases, chosen = (
            randomness.bits(count),
            *(randomness.coins(1 - z_basis, count) for _ in "ab"),
        )
        intensities = Intensities.draw(decoys, count, randomness)
        outcomes, clicked = channel.transmit(bits, bases, intensities, chosen, randomness)
        index = sent - 1 + np.cumsum(noise.geometric(channel.chance, count))
        rows, sent = np.flatnonzero(clicked.unpack() & (index < length)), int(index[-1]) + 1
        yield (
            min(sent, length),
            Measurements(
                bits.unpack()[rows], bases.unpack()[rows], index[rows], intensities.levels()[rows]
            ),
            Measurements(outcomes.unpack()[rows], chosen.unpack()[rows], index[rows]),
        )
