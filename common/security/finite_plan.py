"""The sample that gives a finite-key round the most key, and how much key to expect.

Nothing here bears on secrecy, which the round's own counts settle. A poor plan only wastes key.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from qke.common.limits import MAX_ROUND_BITS
from qke.common.security.key_length import Budget, secret_share
from qke.common.security.leak_plan import HEADROOMS, leak_cap
from qke.common.security.sampling_bound import expected_bound

# How well the error rate is taken to be known, where a caller does not say.
TYPICAL_SAMPLE_BITS = 10**6
# Of each basis, so that later rounds know its error rate, and see it change.
_LEAST_TEST_RATE = 1 / 256
_BIASES = (0.5, 0.6, 0.7, 0.76, 0.81, 0.85, 0.88, 0.9, 0.92, 0.935, 0.95, 0.96, 0.97, 0.98)
_GOLDEN = (math.sqrt(5) - 1) / 2

# For laser pulses: the entropy in each Z bit that is kept, given the test rate in Z.
SecretRate = Callable[[float], float]


@dataclass(frozen=True)
class Expectation:
    """The sifted bits of one basis, or of both where the bases are not known."""

    bits: float
    qber: float
    known_bits: float = TYPICAL_SAMPLE_BITS  # the earlier bits that showed `qber`


@dataclass(frozen=True)
class SamplePlan:
    test_rates: tuple[float, ...]  # for each part, the chance that a bit is in the sample
    test_bits: int
    entropy_bits: float
    leak_bits: int
    key_bits: int  # zero or less if there is no key


def plan_sample(
    parts: Sequence[Expectation], epsilon: float, secret_rate: SecretRate | None = None
) -> SamplePlan:
    """`parts` is Z and X, or all the bits as one. Pulses need `secret_rate`."""
    plan = functools.partial(_expect, parts, Budget.of(epsilon), secret_rate)
    if secret_rate is not None:
        return _best(lambda rate: plan((rate, 1.0)))
    if len(parts) == 1:
        return _best(lambda rate: plan((rate,)))
    # The rarer basis may be worth more as a test of the other than as key.
    rare = int(parts[1].bits <= parts[0].bits)

    def plan_with(common_rate: float, rare_rate: float) -> SamplePlan:
        return plan((common_rate, rare_rate) if rare else (rare_rate, common_rate))

    one_basis = _best(lambda rate: plan_with(rate, 1.0))
    ratio = parts[1 - rare].bits / max(parts[rare].bits, 1)
    first = _best(lambda rate: plan_with(rate, min(rate * ratio, 1.0))).test_rates[1 - rare]
    second = _best(lambda rate: plan_with(first, rate)).test_rates[rare]
    both = _best(lambda rate: plan_with(rate, second))
    return max(one_basis, both, key=lambda each: each.key_bits)


def sifting_rate(z_basis: float) -> float:
    """The share of detections in which the two parties' bases agree."""
    return z_basis**2 + (1 - z_basis) ** 2


def z_share(z_basis: float) -> float:
    """Of the sifted bits."""
    return z_basis**2 / sifting_rate(z_basis)


@functools.lru_cache(maxsize=64)
def best_bias(sifted_bits: int, qber: float, epsilon: float) -> float:
    """The chance of Z that gives single qubits the most key a detection."""

    def key_rate(z_basis: float) -> float:
        in_z = z_share(z_basis) * sifted_bits
        parts = [Expectation(bits, qber) for bits in (in_z, sifted_bits - in_z)]
        return max(0, plan_sample(parts, epsilon).key_bits) * sifting_rate(z_basis)

    return max(_BIASES, key=key_rate)


def pooled_estimate(parts: Sequence[Expectation]) -> tuple[float, float]:
    """The error rate of all the parts' bits, and the size of one sample that would be as sure."""
    total = sum(part.bits for part in parts)
    qber = sum(part.bits * part.qber for part in parts) / total
    return qber, 1 / sum((part.bits / total) ** 2 / max(part.known_bits, 1) for part in parts)


def smallest_round(key_bits: Callable[[int], int], min_key_bits: int) -> int | None:
    """The fewest sifted bits, to within about 1%, that give `min_key_bits`. None if none do."""
    too_few, enough = 2, MAX_ROUND_BITS
    if key_bits(enough) < min_key_bits:
        return None
    while enough > 1.01 * too_few + 1:
        middle = round(math.sqrt(too_few * enough))
        too_few, enough = (
            (too_few, middle) if key_bits(middle) >= min_key_bits else (middle, enough)
        )
    return enough


def _expect(
    parts: Sequence[Expectation],
    budget: Budget,
    secret_rate: SecretRate | None,
    test_rates: tuple[float, ...],
) -> SamplePlan:
    tests = [part.bits * rate for part, rate in zip(parts, test_rates, strict=True)]
    kept = [
        Expectation(part.bits - test, part.qber, part.known_bits + test)
        for part, test in zip(parts, tests, strict=True)
    ]
    n = round(sum(part.bits for part in kept))
    if n < 1:
        return SamplePlan(test_rates, round(sum(tests)), 0.0, 0, -MAX_ROUND_BITS)
    tail = budget.tail / max(1, sum(part.bits >= 1 for part in kept))
    entropy_bits = (
        sum(
            own.bits * secret_share(expected_bound(own.bits, test, other.qber, tail))
            for own, other, test in zip(kept, reversed(kept), reversed(tests), strict=True)
            if own.bits >= 1
        )
        if secret_rate is None
        else n * secret_rate(test_rates[0])
    )
    leak_bits, _ = leak_cap(n, *pooled_estimate(kept), HEADROOMS[0])
    key_bits = budget.key_bits(entropy_bits, leak_bits)
    return SamplePlan(test_rates, round(sum(tests)), entropy_bits, leak_bits, key_bits)


def _best(plan: Callable[[float], SamplePlan]) -> SamplePlan:
    """A golden-section search of the rate's logarithm, around the best of a coarse grid.

    The grid is needed because a rate near 1 loses least wherever there is no key at all.
    """

    @functools.cache
    def key_bits(exponent: float) -> int:
        return plan(math.exp(exponent)).key_bits

    least, most, step = (
        math.log(_LEAST_TEST_RATE),
        math.log(0.75),
        math.log(0.75 / _LEAST_TEST_RATE) / 6,
    )
    start = max((least + step * index for index in range(7)), key=key_bits)
    low, high = max(start - step, least), min(start + step, most)
    inner = low + _GOLDEN * (high - low)
    for _ in range(6):
        other = low + high - inner
        worse, inner = sorted((inner, other), key=key_bits)
        low, high = (worse, high) if worse < inner else (low, worse)
    return plan(math.exp(max(inner, start, key=key_bits)))
