"""Where a round's raw bits come from: the quantum channel, or a recording. No I/O."""

import math

from qke.alice.planning.history import Frequency
from qke.common.defaults import FINITE_ROUND_BITS
from qke.common.limits import MAX_QUBITS
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.terms import Qubits, Stretch
from qke.common.randomness import Randomness

# A round starts only while those in flight hold less than this, and fits in the rest.
BUSY_QUBITS = MAX_QUBITS // 8
_LARGEST_BATCH = MAX_QUBITS - BUSY_QUBITS
_LARGEST_CALIBRATION = 1 << 24
_SMALLEST_CALIBRATION = 1024


class ChannelSupply:
    def __init__(self, detections: Frequency) -> None:
        self.detections = detections

    def room(self, wanted: int) -> int:
        """How many of the wanted sifted bits the next round can have."""
        return min(wanted, int(0.4 * _LARGEST_BATCH * self._survival()))

    def take(self, needed: int, spare: int, randomness: Randomness) -> Qubits:
        """Steps 1 and 2. Half of the qubits that arrive are sifted out."""
        count = math.ceil(2 * (needed + spare) / self._survival())
        return Qubits(batch=randomness.token(16), count=min(count, _LARGEST_BATCH))

    def take_calibration(self, wanted: int, randomness: Randomness) -> Qubits:
        qubits = self.take(wanted, 0, randomness)
        return Qubits(batch=qubits.batch, count=min(qubits.count, _LARGEST_CALIBRATION))

    def _survival(self) -> float:
        if not self.detections.trials:
            return 1.0
        return max(self.detections.rate - 3 * self.detections.deviation, 1e-6)


class RecordingSupply:
    def __init__(self, reader: RecordingReader) -> None:
        self._reader = reader
        self._next = 0

    @property
    def left(self) -> int:
        return self._reader.length - self._next

    @staticmethod
    def calibration_size(round_bits: int) -> int:
        """An estimate from c bits costs a round of n about 4n/√c, so c + 4n/√c is least here."""
        return max(_SMALLEST_CALIBRATION, math.ceil((2 * round_bits) ** (2 / 3)))

    def room(self, wanted: int) -> int:
        """Rounds of one size, so that the last is not too short to use."""
        return self.left // max(1, math.ceil(self.left / wanted))

    def skip(self, count: int) -> None:
        self._next += count

    def take(self, needed: int, _spare: int, _randomness: Randomness) -> Stretch:
        self._next += needed
        return Stretch(start=self._next - needed, count=needed)

    def take_calibration(self, round_bits: int, randomness: Randomness) -> Stretch:
        count = self.calibration_size(min(round_bits, self.left))
        # What an earlier try made public may have moved a little since, and must not become key.
        if self._reader.was_tried and not self._next:
            count = 2 * self.calibration_size(min(self.left, FINITE_ROUND_BITS))
        return self.take(min(count, self.left), 0, randomness)


Supply = ChannelSupply | RecordingSupply
