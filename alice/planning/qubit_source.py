"""The paper's source: single qubits, through the quantum channel. No I/O."""

import math

from qke.alice.planning.history import Frequency
from qke.alice.planning.sizing import Draft, Outlook, Sizing, too_small
from qke.alice.planning.source import Source, describe_errors
from qke.common.defaults import FINITE_ROUND_BITS
from qke.common.errors import InputError
from qke.common.limits import MAX_QUBITS
from qke.common.protocol.round import Aborted
from qke.common.protocol.terms import Qubits
from qke.common.randomness import Randomness
from qke.common.report import RoundReport
from qke.common.settings import AliceRules

# A round starts only while those in flight hold less than this, and fits in the rest.
BUSY_QUBITS = MAX_QUBITS // 8
_LARGEST_BATCH = MAX_QUBITS - BUSY_QUBITS
_LARGEST_CALIBRATION = 1 << 24


class QubitSource(Source):
    def __init__(self, rules: AliceRules) -> None:
        super().__init__(rules)
        self._detections = Frequency()

    def observe(self, report: RoundReport) -> None:
        super().observe(report)
        self._detections.observe(report.qubits_detected, report.qubits_sent)

    def outlook(self) -> Outlook:
        return Outlook(self.errors, z_share=0.5)

    def rooms(self, wanted: int) -> list[int]:
        return [min(wanted, int(0.4 * _LARGEST_BATCH * self._survival()))]

    def take(self, draft: Draft, randomness: Randomness) -> Qubits:
        return self._qubits(draft.sifted_bits + draft.spare_bits, _LARGEST_BATCH, randomness)

    def take_calibration(self, sizing: Sizing, randomness: Randomness) -> Qubits:
        return self._qubits(sizing.calibration_bits, _LARGEST_CALIBRATION, randomness)

    def obstacle(self, sizing: Sizing, kappa: int) -> Aborted | InputError:
        needed, problem = (
            sizing.smallest_round(self.outlook(), kappa),
            describe_errors(self.errors, 2),
        )
        if needed is None:
            return Aborted("too_many_errors", f"no key can be made {problem}")
        if needed <= sizing.wanted_bits:
            loss = 1 - self._detections.rate
            return Aborted("too_few_sifted", f"at a loss of {loss:.4%}, too few qubits arrive")
        if sizing.wanted_bits < FINITE_ROUND_BITS and not self.has_made_key:
            return too_small(self.rules.full_round_bits, needed)
        return Aborted("too_many_errors", f"{problem}, key needs rounds of {needed:,} bits")

    def _qubits(self, sifted_bits: int, most: int, randomness: Randomness) -> Qubits:
        """Steps 1 and 2. Half of the qubits that arrive are sifted out."""
        count = math.ceil(2 * sifted_bits / self._survival())
        return Qubits(batch=randomness.token(16), count=min(count, most))

    def _survival(self) -> float:
        if not self._detections.trials:
            return 1.0
        return max(self._detections.rate - 3 * self._detections.deviation, 1e-6)
