"""The net key rate to expect from finite-key, and from the paper's codes beside it."""

from dataclasses import dataclass

from qke.common.keys.state import TAG_KEY_BITS
from qke.common.security.finite_plan import (
    TYPICAL_SAMPLE_BITS,
    expected_rate,
    plan_round,
    smallest_round,
)
from qke.common.security.parameter_estimation import rate_limit


@dataclass(frozen=True)
class Forecast:
    """One round at one error rate. Rates are per sifted bit."""

    qber: float
    net_rate: float  # less the tags, and with aborted rounds counted
    limit: float
    k: int
    threshold: float
    leak_bits: int
    key_bits: int


def forecast(round_bits: int, qber: float, epsilon: float) -> Forecast:
    bound = plan_round(round_bits, qber, TYPICAL_SAMPLE_BITS, epsilon).bound
    # A round that would not pay for its tags is never run.
    key_bits = bound.key_bits if bound.key_bits > TAG_KEY_BITS else 0
    kept = 1 - TAG_KEY_BITS / key_bits if key_bits else 0.0
    net_rate = kept * expected_rate(round_bits, qber, epsilon)
    return Forecast(
        qber, net_rate, rate_limit(qber), bound.k, bound.threshold, bound.leak_bits, key_bits
    )


def smallest_gainful_round(qber: float, epsilon: float) -> int | None:
    return smallest_round(qber, epsilon, TAG_KEY_BITS + 1)
