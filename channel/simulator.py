"""The channel's state machine: it holds each batch until it is measured, once. No I/O."""

from collections import deque

from qke.channel.fibre import LEAST_CHANCE, Fibre, signals_sent
from qke.channel.pulses import PulseChannel
from qke.channel.qubits import transmit
from qke.common.limits import MAX_QUBITS, WINDOW
from qke.common.protocol import batch_bits
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.messages import Measure, Outcomes, Prepare, Unavailable
from qke.common.randomness import Randomness

_MAX_BATCHES = 4 * WINDOW


class ChannelSimulator:
    """Alice's and Bob's halves of a batch come in either order. Only Bob is ever answered."""

    def __init__(self, fibre: Fibre, randomness: Randomness) -> None:
        self.fibre = fibre
        self.qubits_measured = 0
        self._randomness = randomness
        self._halves: dict[bytes, Prepare | Measure] = {}
        self._gone: deque[bytes] = deque(maxlen=1024)

    @property
    def qubits_held(self) -> int:
        return sum(half.count for half in list(self._halves.values()))

    def receive(self, half: Prepare | Measure) -> list[Outcomes | Unavailable]:
        """What to tell Bob."""
        batch_bits.check(half.bases, half.count)
        if isinstance(half, Prepare):
            batch_bits.check(half.bits, half.count)
            _intensities(half)
        other = self._halves.get(half.batch)
        if half.batch in self._gone or type(other) is type(half):
            return self._refuse(half, "the batch was already measured or dropped")
        if other is None:
            self._halves[half.batch] = half
            return self._drop_oldest()
        self._forget(half.batch)
        prepared, measure = (half, other) if isinstance(half, Prepare) else (other, half)
        if (
            not (isinstance(prepared, Prepare) and isinstance(measure, Measure))
            or prepared.count != measure.count
        ):
            return self._refuse(measure, "the batch has another number of qubits")
        return [self._measure(prepared, measure)]

    def _measure(self, prepared: Prepare, measure: Measure) -> Outcomes:
        count, fibre, randomness = prepared.count, self.fibre, self._randomness
        bits, bases, measured_in = (
            batch_bits.read(data, count) for data in (prepared.bits, prepared.bases, measure.bases)
        )
        if intensities := _intensities(prepared):
            channel = PulseChannel(fibre, intensities.settings.intensities)
            chance = channel.chance
            outcomes, detected = channel.transmit(bits, bases, intensities, measured_in, randomness)
        else:
            chance = max(fibre.transmittance, LEAST_CHANCE)
            outcomes, detected = transmit(fibre, bits, bases, measured_in, randomness, chance)
        sent = signals_sent(count, chance, randomness)
        self.qubits_measured += sent
        clicks = None if detected.count() == count else detected.data
        return Outcomes(batch=prepared.batch, sent=sent, bits=outcomes.data, detected=clicks)

    def _drop_oldest(self) -> list[Outcomes | Unavailable]:
        answers = []
        while len(self._halves) > _MAX_BATCHES or self.qubits_held > MAX_QUBITS:
            oldest = self._forget(next(iter(self._halves)))
            answers += self._refuse(oldest, "the batch's qubits never came")
        return answers

    def _forget(self, batch: bytes) -> Prepare | Measure:
        self._gone.append(batch)
        return self._halves.pop(batch)

    @staticmethod
    def _refuse(half: Prepare | Measure, detail: str) -> list[Outcomes | Unavailable]:
        return [Unavailable(batch=half.batch, detail=detail)] if isinstance(half, Measure) else []


def _intensities(prepared: Prepare) -> Intensities | None:
    pulses = prepared.pulses
    return Intensities.read(pulses.settings, pulses.levels, prepared.count) if pulses else None
