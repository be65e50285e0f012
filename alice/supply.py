"""Where a round's raw bits come from: the quantum channel, or a recording. No I/O."""

import math

from qke.alice.history import Frequency
from qke.common.protocol.limits import MAX_QUBITS
from qke.common.protocol.round import Aborted
from qke.common.protocol.tape import Tape
from qke.common.protocol.terms import Qubits, Stretch
from qke.common.randomness import Randomness

# A round starts only while those in flight hold less than this, and fits in the rest.
BUSY_QUBITS = MAX_QUBITS // 8
_LARGEST_BATCH = MAX_QUBITS - BUSY_QUBITS
_LARGEST_CALIBRATION = 1 << 24
_CALIBRATION_SHARE = 1 / 16
_SMALLEST_CALIBRATION = 2000


class ChannelSupply:
    def __init__(self) -> None:
        self.detections = Frequency()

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

    def shortage(self, _needed: int, _qber: float) -> Aborted:
        loss = 1 - self.detections.rate
        return Aborted("too_few_sifted", f"at a loss of {loss:.4%}, too few qubits arrive")

    def _survival(self) -> float:
        if not self.detections.trials:
            return 1.0
        return max(self.detections.rate - 3 * self.detections.deviation, 1e-6)


class TapeSupply:
    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._next = 0

    def room(self, wanted: int) -> int:
        """Rounds of one size, so that the last is not too short to use."""
        left = self._tape.length - self._next
        return left // max(1, math.ceil(left / wanted))

    def take(self, needed: int, _spare: int, _randomness: Randomness) -> Stretch:
        self._next += needed
        return Stretch(start=self._next - needed, count=needed)

    def take_calibration(self, wanted: int, randomness: Randomness) -> Stretch:
        share = max(int(_CALIBRATION_SHARE * self._tape.length), _SMALLEST_CALIBRATION)
        return self.take(min(wanted, share, self._tape.length - self._next), 0, randomness)

    def shortage(self, needed: int, qber: float) -> Aborted:
        # With room for the calibration, and for an estimate that comes out a little higher.
        length = math.ceil(1.25 * (needed / (1 - _CALIBRATION_SHARE) + _SMALLEST_CALIBRATION))
        rows = math.ceil(length * self._tape.rows / max(1, self._tape.length))
        in_rows = f" (about {rows:,} rows of Alice's)" if rows != length else ""
        return Aborted(
            "too_few_sifted",
            f"the recording is too short for any key: it holds {self._tape.length:,} sifted bits, "
            f"and at an error rate of {qber:.1%} it would need {length:,}{in_rows}",
        )


Supply = ChannelSupply | TapeSupply
