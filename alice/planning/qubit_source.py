"""The paper's source: single qubits, through the quantum channel. No I/O."""

import math

from qke.alice.planning.history import Frequency
from qke.alice.planning.sizing import Draft, Forecast, Sizing, too_small
from qke.alice.planning.source import Source, announce_intensities, describe_errors
from qke.alice.transmission import send_and_sift
from qke.common.defaults import FINITE_ROUND_BITS
from qke.common.errors import InputError
from qke.common.limits import MAX_QUBITS
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Qubits, Raw, Terms
from qke.common.randomness import Randomness
from qke.common.security.decoy import Decoys
from qke.common.security.finite_plan import best_bias, sifting_rate, z_share
from qke.common.settings import AliceRules

# A pulse takes four bits on its way to the channel, so this many fill a frame.
LARGEST_BATCH = MAX_QUBITS // 2
_LARGEST_CALIBRATION = 1 << 24


class QubitSource(Source):
    most_calibration_bits = MAX_QUBITS  # a link for tests lowers it
    _decoys: Decoys | None = None

    def __init__(self, rules: AliceRules) -> None:
        super().__init__(rules)
        self._detections = Frequency()

    def observe(self, result: RoundResult) -> None:
        super().observe(result)
        if signals := result.signals:
            self._detections.observe(signals.detected, signals.prepared)

    def forecast(self) -> Forecast:
        return Forecast(self.errors, z_share(self._z_basis()))

    def round_sizes(self, wanted: int) -> list[int]:
        return [min(wanted, int(0.4 * LARGEST_BATCH * self._survival()))]

    def propose(self, draft: Draft, randomness: Randomness) -> Qubits:
        wanted = draft.sifted_bits + draft.spare_bits
        return self._qubits(wanted, self._z_basis(), LARGEST_BATCH, randomness)

    def propose_calibration(self, sizing: Sizing, randomness: Randomness) -> Qubits:
        # Equal bases, to learn the error rate in both.
        bits = min(sizing.calibration_bits, self.most_calibration_bits)
        return self._qubits(bits, 0.5, _LARGEST_CALIBRATION, randomness)

    def obstacle(self, sizing: Sizing, kappa: int) -> Aborted | InputError:
        needed, problem = self._smallest_round(sizing, kappa), describe_errors(self.errors, 2)
        if needed is None:
            return Aborted("too_many_errors", f"no key can be made {problem}")
        if needed <= sizing.wanted_bits:
            return Aborted("too_few_sifted", "the loss is too high: next to nothing arrives")
        if sizing.wanted_bits < FINITE_ROUND_BITS and not self.has_made_key:
            return too_small(self.rules.full_round_bits, needed)
        return Aborted("too_many_errors", f"{problem}, key needs rounds of {needed:,} bits")

    def _smallest_round(self, sizing: Sizing, kappa: int) -> int | None:
        return sizing.smallest_round(self.forecast(), kappa)

    def _sift(self, round: Round, raw: Raw, terms: Terms) -> Steps[Sifted]:
        assert isinstance(raw, Qubits)
        sifted = yield from send_and_sift(round, raw, terms.counts_each_basis)
        return announce_intensities(round, sifted)

    def _z_basis(self) -> float:
        rules = self.rules
        if not rules.traits.bounds_each_basis:
            return 0.5
        # Rounded, so that the choice is seldom made again.
        worst = float(f"{max(each.rate for each in self.errors.in_each_basis()):.3f}")
        return rules.z_basis or best_bias(self.round_bits, worst, rules.round_epsilon)

    def _qubits(
        self, sifted_bits: int, z_basis: float, most: int, randomness: Randomness
    ) -> Qubits:
        """Steps 1 and 2. The channel skips the signals that would be lost, and only counts them."""
        count = math.ceil(sifted_bits / sifting_rate(z_basis) / self._survival())
        batch = randomness.token(16)
        tolerance = {"intensity_error": self.rules.intensity_error}
        decoys = self._decoys and self._decoys.model_copy(update=tolerance)
        return Qubits(batch=batch, count=min(count, most), z_basis=z_basis, decoys=decoys)

    def _survival(self) -> float:
        if not self._detections.trials:
            return 1.0
        return max(self._detections.rate - 3 * self._detections.deviation, 1e-6)
