"""The terms of a finite-key round, and what its sample should expect. No I/O."""

import math
from dataclasses import replace

from qke.alice.planning.history import ErrorHistory
from qke.alice.planning.sizing import Draft, Forecast, Sizing
from qke.common.codes.assisted import Code
from qke.common.codes.long_design import load_design
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.limits import TEST_RATE_STEPS
from qke.common.protocol.sifting import Sifted
from qke.common.security.decoy_plan import plan_pulse_sample
from qke.common.security.finite_plan import Expectation, plan_sample, smallest_round
from qke.common.settings import AliceRules

# The entropy in a Z bit from laser pulses, roughly.
_USUAL_SECRET_RATE = 0.45
# An error rate from fewer bits than this may be too high by so many standard deviations.
_TELLING_BITS, _HOPE = 100, 1.5
_LEAST_RATE = 0.01  # to hope for


class FiniteSizing(Sizing):
    # Bob decodes one round while Alice prepares the next and hashes the last.
    window = 3
    # The sample and its margin then cost 3% less of the key, at 2% errors.
    growth = 2

    def __init__(self, rules: AliceRules, fixed: Code | None, kappa: int) -> None:
        super().__init__(rules, fixed, kappa)
        self.wanted_bits = rules.full_round_bits

    def draft(self, size: int, forecast: Forecast, kappa: int, pledged: int) -> Draft | None:
        # The length follows the round's own sample, so leave room for its luck.
        key_bits = self._key_bits(size, forecast) if size > TAG_KEY_BITS else 0
        if key_bits <= 2 * TAG_KEY_BITS and not self._is_worth_a_try(size, forecast):
            return None
        terms = self.rules.traits.load("terms")(
            protocol=self.rules.protocol,
            sifted_bits=size,
            epsilon=self.rules.round_epsilon,
            code_version=load_design().version,
        )
        usual_bits = self._key_bits(self.wanted_bits, forecast) if size > self.wanted_bits else 0
        gain = 1 - usual_bits * size / (key_bits * self.wanted_bits) if usual_bits > 0 else 0.0
        return Draft(
            terms,
            sifted_bits=size,
            spare_bits=4 * math.isqrt(size),
            net_key_bits=max(0, key_bits - TAG_KEY_BITS),
            growth_gain=max(gain, 0.0),
        )

    def smallest_round(self, forecast: Forecast, kappa: int) -> int | None:
        # A little more than the estimate, since the next one will differ.
        errors = forecast.errors
        known_from = max(errors.overall.trials, 2000)
        worst = max(each.rate for each in errors.in_each_basis())
        qber = min(1.0, worst + 3 * math.sqrt(worst / known_from))
        feared = replace(forecast, errors=ErrorHistory.at(qber, known_from))
        return smallest_round(lambda size: self._key_bits(size, feared), 3 * TAG_KEY_BITS)

    def _is_worth_a_try(self, size: int, forecast: Forecast) -> bool:
        share = forecast.z_share
        if share is None or forecast.pulses or not forecast.is_last_chance or size <= TAG_KEY_BITS:
            return False
        parts = _hopes([share * size, (1 - share) * size], forecast.errors)
        return bool(parts) and plan_sample(parts, self.rules.round_epsilon).key_bits > TAG_KEY_BITS

    def _key_bits(self, size: int, forecast: Forecast) -> int:
        share = forecast.z_share
        counts = [size] if share is None else [share * size, (1 - share) * size]
        parts, epsilon = expectations(counts, forecast.errors), self.rules.round_epsilon
        if pulses := forecast.pulses:
            return plan_pulse_sample(parts, pulses.decoys, pulses.gains, epsilon).key_bits
        return plan_sample(parts, epsilon).key_bits


def choose_test_rates(sifted: Sifted, errors: ErrorHistory, epsilon: float) -> list[int]:
    """How much of each basis to test, now that their counts are known."""
    in_x = sifted.bases.count() if sifted.bases else None
    parts = expectations([len(sifted)] if in_x is None else [len(sifted) - in_x, in_x], errors)
    # The decoy bound needs a sample that is chosen without regard to the intensities that came
    # up. So the plan takes each one's clicks to follow its mean photon number.
    if not (pulses := sifted.intensities):
        plan = plan_sample(parts, epsilon)
        if plan.key_bits <= 2 * TAG_KEY_BITS and (hopes := _hopes([p.bits for p in parts], errors)):
            plan = plan_sample(hopes, epsilon)
    elif len(means := pulses.settings.intensities) == 2:
        plan = plan_pulse_sample(parts, pulses.settings, means, epsilon)
    else:
        plan = plan_sample(parts, epsilon, lambda _: _USUAL_SECRET_RATE)
    return [round(rate * TEST_RATE_STEPS) for rate in plan.test_rates]


def expectations(counts: list[float] | list[int], errors: ErrorHistory) -> list[Expectation]:
    """`counts` is the bits in Z and in X, or all of them as one."""
    if len(counts) == 1:
        return [Expectation(counts[0], errors.overall.rate, errors.overall.trials)]
    return [
        Expectation(count, likely.rate, own.trials)
        for count, likely, own in zip(counts, errors.in_each_basis(), errors.bases, strict=True)
    ]


def _hopes(counts: list[float], errors: ErrorHistory) -> list[Expectation]:
    """A short calibration holds too few bits of a rare basis to tell its error rate. Where a round
    gives key only if that rate is low, it is planned for that. Empty if both rates are known."""
    if len(counts) == 1 or not 0 < min(own.trials for own in errors.bases) < _TELLING_BITS:
        return []
    return [
        Expectation(count, max(own.rate - _HOPE * own.deviation, _LEAST_RATE), own.trials)
        for count, own in zip(counts, errors.bases, strict=True)
    ]
