"""The net key rate to expect from finite-key, and from the paper's codes beside it."""

from dataclasses import dataclass

from qke.common.keys.state import TAG_KEY_BITS
from qke.common.security.finite_plan import Expectation, SamplePlan, plan_sample, smallest_round
from qke.common.security.parameter_estimation import rate_limit


@dataclass(frozen=True)
class Forecast:
    """One round at one error rate. Rates are per sifted bit."""

    qber: float
    net_rate: float  # less the tags
    limit: float
    k: int
    threshold: float  # the error rate that the sample is expected to show
    leak_bits: int
    key_bits: int


def forecast(round_bits: int, qber: float, epsilon: float) -> Forecast:
    plan = _plan(round_bits, qber, epsilon)
    # A round that would not pay for its tags is never run.
    key_bits = plan.key_bits if plan.key_bits > TAG_KEY_BITS else 0
    net_rate = max(0, key_bits - TAG_KEY_BITS) / round_bits
    return Forecast(
        qber, net_rate, rate_limit(qber), plan.test_bits, qber, plan.leak_bits, key_bits
    )


def smallest_gainful_round(qber: float, epsilon: float) -> int | None:
    # As Alice reckons it, with room for the luck of the sample.
    return smallest_round(lambda bits: _plan(bits, qber, epsilon).key_bits, 2 * TAG_KEY_BITS + 1)


def _plan(round_bits: int, qber: float, epsilon: float) -> SamplePlan:
    return plan_sample([Expectation(round_bits, qber)], epsilon)
