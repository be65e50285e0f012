"""The net key rate to expect from finite-key, and from the paper's codes beside it."""

from dataclasses import dataclass
from typing import Literal

from qke.common.keys.state import TAG_KEY_BITS
from qke.common.security.finite_plan import (
    Expectation,
    SamplePlan,
    best_bias,
    plan_sample,
    sifting_rate,
    smallest_round,
    z_share,
)
from qke.common.security.parameter_estimation import rate_limit

# The chance of Z, "auto" for the best, or None for equal bases.
Bias = float | Literal["auto"] | None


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
    z_basis: float
    net_rate_a_detection: float


def forecast(round_bits: int, qber: float, epsilon: float, bias: Bias = None) -> Forecast:
    plan, z_basis = plan_qubits(round_bits, qber, epsilon, bias)
    # A round that would not pay for its tags is never run.
    key_bits = plan.key_bits if plan.key_bits > TAG_KEY_BITS else 0
    net_rate = max(0, key_bits - TAG_KEY_BITS) / round_bits
    return Forecast(
        qber,
        net_rate,
        rate_limit(qber),
        plan.test_bits,
        qber,
        plan.leak_bits,
        key_bits,
        z_basis,
        net_rate * sifting_rate(z_basis),
    )


def smallest_gainful_round(qber: float, epsilon: float, bias: Bias = None) -> int | None:
    def key_bits(bits: int) -> int:
        return plan_qubits(bits, qber, epsilon, bias)[0].key_bits

    # As Alice reckons it, with room for the luck of the sample.
    return smallest_round(key_bits, 2 * TAG_KEY_BITS + 1)


def plan_qubits(bits: int, qber: float, epsilon: float, bias: Bias) -> tuple[SamplePlan, float]:
    """The plan of one round, and the chance of Z that it takes."""
    if bias is None:
        return plan_sample([Expectation(bits, qber)], epsilon), 0.5
    z_basis = best_bias(bits, qber, epsilon) if bias == "auto" else bias
    in_z = bits * z_share(z_basis)
    return plan_sample([Expectation(in_z, qber), Expectation(bits - in_z, qber)], epsilon), z_basis
