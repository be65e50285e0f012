"""Laser pulses with decoy states, through the quantum channel. No I/O."""

import math
from dataclasses import replace

from qke.alice.planning.qubit_source import QubitSource
from qke.alice.planning.sizing import Forecast, Pulses, Sizing
from qke.common.defaults import FINITE_ROUND_BITS
from qke.common.errors import InputError
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted
from qke.common.security.decoy import Decoys, splitting
from qke.common.security.decoy_plan import USUAL, FibreModel, PulsePlan, plan_pulses, usual_decoys
from qke.common.security.finite_plan import sifting_rate, smallest_round, z_share
from qke.common.settings import AliceRules

# Settings are chosen again when the clicks or the errors have changed by this factor's logarithm.
_DRIFT = 0.15
# Dark counts that make this share of the errors mean that the fibre is too long.
_DARK_SHARE = 0.5


class PulseSource(QubitSource):
    # Beyond its reach a link only looks now and then whether the fibre has got better.
    longest_pause = 5.0
    _decoys: Decoys

    def __init__(self, rules: AliceRules) -> None:
        super().__init__(rules)
        self._decoys = usual_decoys(rules.intensities, rules.intensity_shares)
        self._chosen_z_basis = rules.z_basis or 0.5
        self._fibre: FibreModel | None = None
        self._planned_for: FibreModel | None = None
        self._gains = [0.0] * len(self._decoys.shares)
        self._suspicion: str | None = None

    def observe(self, result: RoundResult) -> None:
        super().observe(result)
        if not (result.signals and result.counts and (decoy := result.counts.decoy)):
            return
        used, detections = decoy.settings, decoy.detections
        exposure = result.signals.sent * sifting_rate(result.signals.z_basis)
        # A round drops the sifted bits past its size.
        exposure *= sum(detections) / result.sifted_bits
        gains = [gain / exposure for gain in used.gains(detections)]
        self._fibre = FibreModel.fit(used, gains, self.errors.overall.rate)
        self._suspicion = splitting(used, detections)
        if self._suspicion:
            self._decoys, self._gains, self._planned_for = used, gains, None
            return
        if self._has_drifted(self._fibre):
            self._choose_settings(self._fibre)
        self._gains = self._fibre.gains(self._decoys)

    def forecast(self) -> Forecast:
        return Forecast(self.errors, z_share(self._z_basis()), Pulses(self._decoys, self._gains))

    def obstacle(self, sizing: Sizing, kappa: int) -> Aborted | InputError:
        if self._suspicion:
            return Aborted("decoy_check", f"no key can be made: {self._suspicion}")
        fibre, qber = self._fibre, self.errors.overall.rate
        if fibre and fibre.dark > _DARK_SHARE * qber * fibre.mean_gain(self._decoys):
            return Aborted(
                "too_many_errors",
                f"the link is beyond its reach at this round size: so few pulses arrive that dark "
                f"counts raise the error rate to {qber:.1%}; it idles until the fibre is better",
            )
        return super().obstacle(sizing, kappa)

    def _smallest_round(self, sizing: Sizing, kappa: int) -> int | None:
        """With the settings that suit a round of that size, which differ much among small ones."""
        if not (fibre := self._fibre) or self._suspicion or sizing.wanted_bits >= FINITE_ROUND_BITS:
            return super()._smallest_round(sizing, kappa)
        # The next calibration will differ a little.
        feared = replace(fibre, misalignment=fibre.misalignment + 3 * self.errors.overall.deviation)
        return smallest_round(lambda bits: self._plan(feared, bits).key_bits, 3 * TAG_KEY_BITS)

    def _plan(self, fibre: FibreModel, bits: int) -> PulsePlan:
        rules = self.rules
        given = rules.z_basis, rules.intensities, rules.intensity_shares
        return plan_pulses(fibre, bits, rules.round_epsilon, *given)

    def _z_basis(self) -> float:
        return self._chosen_z_basis

    def _has_drifted(self, fibre: FibreModel) -> bool:
        if not (earlier := self._planned_for):
            return True
        pairs = (
            (fibre.mean_gain(USUAL), earlier.mean_gain(USUAL)),
            (fibre.qber(USUAL) + 0.002, earlier.qber(USUAL) + 0.002),
        )
        return any(abs(math.log(now / then)) > _DRIFT for now, then in pairs)

    def _choose_settings(self, fibre: FibreModel) -> None:
        plan, self._planned_for = self._plan(fibre, self.rules.full_round_bits), fibre
        if plan.key_bits <= 0:
            return
        # The share of dark counts, and so the error rate, follows the intensities.
        if before := fibre.qber(self._decoys):
            self.errors = self.errors.scaled(1.0, plan.qber / before)
        self._detections = replace(
            self._detections, events=self._detections.trials * _clicking(fibre, plan.decoys)
        )
        self._decoys, self._chosen_z_basis = plan.decoys, plan.z_basis


def _clicking(fibre: FibreModel, decoys: Decoys) -> float:
    """The share that click, of the pulses that the channel does not skip."""
    return fibre.mean_gain(decoys) / max(fibre.gains(decoys))
