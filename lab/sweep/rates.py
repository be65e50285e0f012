"""From counts to the paper's rates (section II E), with 95% confidence intervals."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from scipy.special import betaincinv

from qke.common.security.parameter_estimation import entropy
from qke.lab.sweep.counts import Counts, Setting, SweptCode

CONFIDENCE = 0.95
# What a dense E1 makes of any block error. It stands in where no such error was seen.
_DENSE_P2 = 0.5
_ESTIMATES = ("r_blk", "p1", "p2", "original_ber", "mu", "remaining_ber", "r_net")


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Check:
    """Step 10: `mu` bits are compared, or else the fewest that bring the errors under ε."""

    epsilon: float = 1e-6
    mu: int | None = None


@dataclass(frozen=True)
class BlockRates:
    """What needs only H."""

    setting: Setting
    counts: Counts
    r_blk: Estimate
    p1: Estimate

    def record(self) -> dict[str, str | float | None]:
        """Flat, for JSON and CSV. Every point has every field."""
        code = self.setting.code
        record: dict[str, str | float | None] = {
            "code": code.name,
            "qber": self.setting.qber,
            "decoder": self.setting.decoder,
            "n": code.n,
            "m": getattr(code, "m", None),
            "c": getattr(code, "c", None),
            "samples": self.counts.samples,
            "failed_syndrome": self.counts.failed_syndrome,
            "undetected": self.counts.undetected,
        }
        for name in _ESTIMATES:
            numbers = getattr(self, name, None) or (None, None, None)
            record.update(zip((name, f"{name}_low", f"{name}_high"), numbers, strict=True))
        return record | {
            "secret": getattr(self, "secret", None),
            "iterations": self.setting.iterations,
        }


@dataclass(frozen=True)
class Rates(BlockRates):
    """`p2` is None without an undetected error; `mu` and `remaining_ber` without a good block.

    `secret` says whether the code removes more than Eve may know at this error rate.
    """

    p2: Estimate | None
    original_ber: Estimate
    mu: Estimate | None
    remaining_ber: Estimate | None
    r_net: Estimate
    secret: bool


def proportion(events: int, trials: int) -> Estimate:
    """With Clopper and Pearson's interval."""
    tail = (1 - CONFIDENCE) / 2
    low = betaincinv(events, trials - events + 1, tail) if events else 0
    high = betaincinv(events + 1, trials - events, 1 - tail) if events < trials else 1
    return Estimate(events / trials, float(low), float(high))


def remaining_error_rate(good: float, undetected: float, p2: float, mu: float) -> float:
    """Eq. 7, with `good` for 1 − R_blk and `undetected` for R_blk − p1."""
    missed = math.pow(1 - p2, mu) * undetected
    return p2 * missed / (good + missed) if missed else 0.0


def check_bits_needed(good: float, undetected: float, p2: float, epsilon: float) -> int:
    """Eq. 8: the smallest μ that brings eq. 7 under ε."""
    if remaining_error_rate(good, undetected, p2, 0) < epsilon:
        return 0
    if p2 == 1:
        return 1
    return math.ceil(math.log(epsilon * good / ((p2 - epsilon) * undetected), 1 - p2))


def known_rates(setting: Setting, counts: Counts, check: Check) -> BlockRates:
    """With the key's rates, unless the matrix is too long for making key."""
    if isinstance(setting.code, SweptCode):
        return rates(setting, counts, check)
    r_blk, p1 = (proportion(n, counts.samples) for n in (counts.errors, counts.failed_syndrome))
    return BlockRates(setting, counts, r_blk, p1)


def rates(setting: Setting, counts: Counts, check: Check) -> Rates:
    """A derived rate's interval comes from the worst and best ends of what it is made of."""
    code, samples = setting.code, counts.samples
    assert isinstance(code, SweptCode)
    r_blk = proportion(counts.errors, samples)
    good = proportion(samples - counts.errors, samples)
    dense = Estimate(_DENSE_P2, _DENSE_P2, _DENSE_P2)
    key_errors = counts.failed_key_errors + counts.undetected_key_errors
    q = _share(key_errors, counts.errors * code.m) or dense
    measured_p2 = _share(counts.undetected_key_errors, counts.undetected * code.m)
    p2 = measured_p2 or dense
    undetected = proportion(counts.undetected, samples)
    # With no undetected error in the sample, eq. 8 would ask for no check at all.
    feared = undetected.value or undetected.high
    cases = (
        (good.value, feared, p2.value),
        (good.high, undetected.low, p2.high),
        (good.low, undetected.high, p2.low),
    )

    mu = remaining = None
    if check.mu is not None:
        mu = Estimate(check.mu, check.mu, check.mu)
    elif good.value:
        mu = _spanning(*(check_bits_needed(*case, check.epsilon) for case in cases))
    if mu and good.value:
        remaining = _spanning(*(remaining_error_rate(*case, mu.value) for case in cases))
    compared = mu.value if mu else check_bits_needed(good.high, feared, p2.value, check.epsilon)
    # Eq. 9. A code whose gain does not cover the check bits makes no key.
    gain = max(0, code.m - code.c - compared) / code.n
    missed = math.pow(1 - p2.value, compared)
    kept = (min(1, ok + missed * bad) for ok, bad in zip(good, undetected, strict=True))
    r_net = Estimate(*(gain * share for share in kept))
    return Rates(
        setting=setting,
        counts=counts,
        r_blk=r_blk,
        p1=proportion(counts.failed_syndrome, samples),
        p2=measured_p2,
        original_ber=Estimate(*(blocks * bits for blocks, bits in zip(r_blk, q, strict=True))),
        mu=mu,
        remaining_ber=remaining,
        r_net=r_net if mu else r_net._replace(value=0.0, low=0.0),
        secret=entropy(setting.qber) < code.privacy_rate,
    )


def _share(wrong_bits: int, bits: int) -> Estimate | None:
    return proportion(wrong_bits, bits) if bits else None


def _spanning(value: float, *ends: float) -> Estimate:
    return Estimate(value, min(value, *ends), max(value, *ends))
