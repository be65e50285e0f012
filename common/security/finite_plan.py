"""The parameters of a finite-key round, chosen before it begins to give the most expected key.

Nothing here bears on secrecy, which `key_length.Bound` settles for any plan. A poor plan only
wastes key or aborts.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from qke.common.codes.long import MIN_ROWS, Shape, block_layout
from qke.common.codes.long_design import load_design
from qke.common.decoding.schedule import MAX_TRIPS
from qke.common.errors import InputError
from qke.common.limits import MAX_ROUND_BITS
from qke.common.security.key_length import FORGERY_PROBABILITY, Bound, sampling_margin
from qke.common.security.parameter_estimation import entropy

MIN_EPSILON = 1e-20
# How well the error rate is taken to be known, where a caller does not say.
TYPICAL_SAMPLE_BITS = 10**6

# Standard deviations of headroom to try, for the threshold and for the cap. The least lets each
# abort about one round in 300.
_HEADROOMS = (2.7, 3.0, 3.3, 3.6)
# In standard deviations of one block's need: how far below the feared need it starts, and what it
# receives beyond its need if it fails, because syndrome comes in steps.
_HELD_BACK = 0.2
_OVERSHOOT = 0.7
_NORMAL = NormalDist()


class FinitePlan(BaseModel):
    """The fields of `Bound`, and the code. Safe to parse from an untrusted peer."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    m: int = Field(le=MAX_ROUND_BITS)
    k: int
    threshold: float
    nu: float
    leak_bits: int = Field(le=2 * MAX_ROUND_BITS)
    t: int = Field(le=256)
    eps_pa: float
    code_version: int
    first_rows: int  # circulant rows in every block's first syndrome

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.code_version != load_design().version:
            raise ValueError(f"this release has version {load_design().version} of the long codes")
        # Bound and Shape check their own ranges; the bound goes first, as the shape needs n > 0.
        blocks, lifting, _ = block_layout(self.bound.n)
        if blocks * (self.shape.first_rows * lifting + 1) > self.leak_bits:
            raise ValueError("the first syndrome alone exceeds leak_bits")
        return self

    @property
    def bound(self) -> Bound:
        return Bound(self.m, self.k, self.threshold, self.nu, self.leak_bits, self.t, self.eps_pa)

    @property
    def blocks(self) -> int:
        return block_layout(self.m - self.k)[0]

    @property
    def shape(self) -> Shape:
        _, lifting, columns = block_layout(self.m - self.k)
        return Shape(lifting, columns, self.first_rows)


@dataclass(frozen=True)
class _Candidate:
    bound: Bound
    first_rows: int
    success: float

    @property
    def expected_bits(self) -> float:
        return self.bound.key_bits * self.success


def _upper_rate(qber: float, variance_factor: float, headroom: float) -> float:
    """Wilson's upper limit, which unlike the plain normal one stays sound near a rate of zero."""
    width = headroom**2 * variance_factor
    upper = (qber + width / 2 + math.sqrt(width * qber * (1 - qber) + width**2 / 4)) / (1 + width)
    return min(upper, 0.49)


def _slack(qber: float) -> float:
    """Syndrome a bit above the median need, near which decoding is slow: 0.8% of the best key."""
    return min(max(0.008 * (1 - 2 * entropy(qber)), 0.002), 0.006)


def _leak(n: int, qber: float, sample_bits: int, headroom: float) -> tuple[int, int]:
    """(cap in bits, first rows) that suffice unless the round is `headroom` σ worse."""
    blocks, lifting, columns = block_layout(n)
    calibration = load_design().calibration

    def rows_needed(rate: float) -> tuple[float, float]:
        # Below the calibrated range, a block needs no more than at its edge.
        rate = max(rate, calibration.qbers[0])
        median, deviation = calibration.need(lifting * columns, rate)
        entropy_rows = columns * entropy(rate)
        return median * entropy_rows, deviation * entropy_rows

    median, _ = rows_needed(qber)
    worse_median, deviation = rows_needed(_upper_rate(qber, 1 / sample_bits, headroom))
    feared = median + math.hypot(worse_median - median, headroom * deviation / math.sqrt(blocks))
    # The cap is charged anyway, so a lone block takes all of it at once.
    start = math.ceil(feared) if blocks == 1 else feared - _HELD_BACK * deviation
    first_rows = min(round(max(start, median + _slack(qber) * columns, MIN_ROWS)), columns)
    if blocks == 1:
        return first_rows * lifting + 1, first_rows
    # The mean of a normal need's excess over the first rows.
    shortfall = (feared - first_rows) / deviation
    failing = _NORMAL.cdf(shortfall)
    excess = deviation * (shortfall * failing + _NORMAL.pdf(shortfall))
    share = min(first_rows + excess + failing * _OVERSHOOT * max(deviation, 1), columns)
    # Two spare rows serve the odd block that is stuck on a few errors.
    return math.ceil((blocks * share + 2) * lifting) + blocks * MAX_TRIPS, first_rows


def _best(m: int, qber: float, sample_bits: int, epsilon: float) -> _Candidate:
    if not 2 <= m <= MAX_ROUND_BITS:
        raise InputError(f"a finite-key round has from 2 to {MAX_ROUND_BITS:,} sifted bits")
    if not MIN_EPSILON <= epsilon < 1:
        raise InputError(f"epsilon must be at least {MIN_EPSILON} and less than 1")
    if not 0 <= qber <= 1 or sample_bits < 1:
        raise InputError("the error rate must lie between 0 and 1, and rest on at least one bit")
    # Halving ε_ec or ε_pa costs a bit or two, and halving ε_pe thousands, so that gets the most.
    t = math.ceil(math.log2(128 / epsilon))
    eps_pa = epsilon / 64
    eps_pe = (epsilon - 2.0**-t - eps_pa - FORGERY_PROBABILITY) * (1 - 1e-9)

    def candidate(k: int, sample_headroom: float, leak_headroom: float) -> _Candidate:
        threshold = _upper_rate(qber, 1 / k + 1 / sample_bits, sample_headroom)
        # Where the margin is cut short, h(threshold + ν) is 1 and there is no key.
        nu = min(sampling_margin(m, k, eps_pe), (0.5 - threshold) * (1 - 1e-9))
        leak_bits, first_rows = _leak(m - k, qber, sample_bits, leak_headroom)
        aborts = (math.erfc(z / math.sqrt(2)) / 2 for z in (sample_headroom, leak_headroom))
        bound = Bound(m, k, threshold, nu, leak_bits, t, eps_pa)
        return _Candidate(bound, first_rows, 1 - sum(aborts))

    def best_of(sizes: list[float], headrooms: list[tuple[float, float]]) -> _Candidate:
        samples = sorted({min(max(round(size), 1), m - 1) for size in sizes})
        candidates = (candidate(k, *pair) for k in samples for pair in headrooms)
        return max(candidates, key=lambda option: option.expected_bits)

    least = [(_HEADROOMS[0], _HEADROOMS[0])]
    coarse = best_of([0.7 * m / 1.3**step for step in range(18)], least).bound.k
    fine = best_of([coarse * 1.02**step for step in range(-12, 13)], least).bound.k
    return best_of([fine], [(first, second) for first in _HEADROOMS for second in _HEADROOMS])


def plan_round(sifted_bits: int, qber: float, qber_sample_bits: int, epsilon: float) -> FinitePlan:
    """The best plan, given that `qber_sample_bits` earlier bits showed the error rate `qber`.

    If no key is possible, the plan's `bound.key_bits` is zero or less. Otherwise its
    `bound.epsilon` is at most `epsilon`.
    """
    best = _best(sifted_bits, qber, qber_sample_bits, epsilon)
    return FinitePlan(
        **vars(best.bound),
        code_version=load_design().version,
        first_rows=best.first_rows,
    )


def expected_rate(
    sifted_bits: int, qber: float, epsilon: float, qber_sample_bits: int = TYPICAL_SAMPLE_BITS
) -> float:
    """Key bits a sifted bit, averaged over rounds that succeed and rounds that abort."""
    return max(0.0, _best(sifted_bits, qber, qber_sample_bits, epsilon).expected_bits / sifted_bits)


def smallest_round(
    qber: float, epsilon: float, min_key_bits: int, qber_sample_bits: int = TYPICAL_SAMPLE_BITS
) -> int | None:
    """The fewest sifted bits, to within about 1%, that give `min_key_bits`. None if none do."""

    def suffices(m: int) -> bool:
        return _best(m, qber, qber_sample_bits, epsilon).bound.key_bits >= max(min_key_bits, 1)

    too_few, enough = 2, MAX_ROUND_BITS
    if not suffices(enough):
        return None
    while enough > 1.01 * too_few + 1:
        middle = round(math.sqrt(too_few * enough))
        too_few, enough = (too_few, middle) if suffices(middle) else (middle, enough)
    return enough
