"""The settings that give laser pulses the most key, and how much key to expect.

Nothing here bears on secrecy, which the round's own counts settle.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from qke.common.security.decoy import Counts, DecoyCounts, Decoys
from qke.common.security.decoy_bound import single_photons
from qke.common.security.finite_plan import (
    TYPICAL_SAMPLE_BITS,
    Expectation,
    SamplePlan,
    plan_sample,
    sifting_rate,
    z_share,
)
from qke.common.security.key_length import Budget
from qke.common.security.leak_plan import HEADROOMS, leak_cap

# What a modulator's extinction leaves of a vacuum pulse.
VACUUM = 0.0002
USUAL = Decoys(intensities=[0.55, 0.18, VACUUM], shares=[0.7, 0.2, 0.1])
_USUAL_TWO = Decoys(intensities=[0.54, 0.12], shares=[0.8, 0.2])
_USUAL_Z_BASIS = 0.8
# Near the best for two intensities, whose bound needs the sample in Z. Three need next to none.
_Z_TEST_RATE = {2: 1 / 32, 3: 0.0}
_LEAST_SHARE = 0.005


@dataclass(frozen=True)
class FibreModel:
    """An honest fibre with its detectors."""

    transmittance: float  # η, with the detectors' efficiency
    dark: float  # for each of the two detectors
    misalignment: float

    @classmethod
    def fit(cls, decoys: Decoys, gains: Counts, qber: float) -> "FibreModel":
        """From the chance of a click at each intensity, and the error rate of them all."""
        a, *_, c = decoys.intensities
        signal, weakest = (-math.log1p(-min(gains[level], 0.99)) for level in (0, -1))
        transmittance = max((signal - weakest) / (a - c), 1e-15)
        dark = max(weakest - c * transmittance, 0.0) / 2
        clicks = cls(transmittance, dark, 0.0).mean_gain(decoys)
        misalignment = (qber * clicks - dark) / max(clicks - 2 * dark, 1e-18)
        return cls(transmittance, dark, min(max(misalignment, 0.0), 0.5))

    def gains(self, decoys: Decoys) -> list[float]:
        return [2 * self.dark + (1 - 2 * self.dark) * lit for lit in self._lit(decoys)]

    def mean_gain(self, decoys: Decoys) -> float:
        return _mean(decoys, self.gains(decoys))

    def qber(self, decoys: Decoys) -> float:
        errors = self.dark + self.misalignment * _mean(decoys, self._lit(decoys))
        return min(errors / max(self.mean_gain(decoys), 1e-300), 0.5)

    def _lit(self, decoys: Decoys) -> list[float]:
        return [-math.expm1(-self.transmittance * mu) for mu in decoys.intensities]


@dataclass(frozen=True)
class PulsePlan:
    z_basis: float
    decoys: Decoys
    qber: float
    pulses: float  # for one round
    key_bits: int  # zero or less if there is no key


def plan_pulse_sample(
    parts: Sequence[Expectation], decoys: Decoys, gains: Counts, epsilon: float
) -> SamplePlan:
    """`parts` is Z and X. Only the proportions of `gains` matter."""
    rate = functools.partial(_secret_rate, parts, decoys, gains, Budget.of(epsilon))
    return plan_sample(parts, epsilon, rate)


def usual_decoys(intensities: Counts | None, shares: Counts | None) -> Decoys:
    """Settings to start with. There are three intensities, unless what is given says two."""
    usual = _USUAL_TWO if len(intensities or shares or ()) == 2 else USUAL
    return Decoys(
        intensities=list(intensities or usual.intensities), shares=list(shares or usual.shares)
    )


def plan_pulses(
    fibre: FibreModel,
    sifted_bits: int,
    epsilon: float,
    z_basis: float | None = None,
    intensities: Sequence[float] | None = None,
    shares: Sequence[float] | None = None,
) -> PulsePlan:
    """The most key a pulse, with whichever settings are not given."""
    # Only pulses need it, and it is slow to load.
    from scipy.optimize import minimize

    budget, levels = Budget.of(epsilon), len(usual_decoys(intensities, shares).shares)
    test_rate = _Z_TEST_RATE[levels]

    def settings(point: Sequence[float]) -> tuple[float, Decoys]:
        z, a, b_over_a, p_a, p_b_of_rest = map(float, point)
        rest = 1 - p_a
        p_b = rest * p_b_of_rest if levels == 3 else rest
        decoys = Decoys.model_construct(
            intensities=list(intensities or (a, a * b_over_a, VACUUM)[:levels]),
            shares=list(shares or (p_a, p_b, rest - p_b)[:levels]),
        )
        return z_basis or z, decoys

    def parts_at(z: float, decoys: Decoys) -> list[Expectation]:
        in_z, qber = z_share(z) * sifted_bits, fibre.qber(decoys)
        return [Expectation(in_z, qber), Expectation(sifted_bits - in_z, qber)]

    def cost(point: Sequence[float]) -> float:
        z, decoys = settings(point)
        parts, gains = parts_at(z, decoys), fibre.gains(decoys)
        kept = parts[0].bits * (1 - test_rate)
        entropy_bits = kept * _secret_rate(parts, decoys, gains, budget, test_rate)
        leak_bits, _ = leak_cap(math.ceil(kept), parts[0].qber, TYPICAL_SAMPLE_BITS, HEADROOMS[0])
        key_bits = entropy_bits - leak_bits
        if key_bits <= 0:
            # Where there is no key, head for where the entropy comes closest to the leak.
            return -key_bits / leak_bits
        return (
            -key_bits
            / sifted_bits
            * sifting_rate(z)
            * _mean(decoys, gains)
            / fibre.mean_gain(USUAL)
        )

    bounds = [(0.5, 0.99), (0.05, 1.0), (0.05, 0.8), (0.1, 0.95), (0.3, 0.99)]
    starts = [(_USUAL_Z_BASIS, 0.55, 0.33, 0.72, 0.85), (0.6, 0.45, 0.3, 0.45, 0.75)]
    options = {"xatol": 2e-3, "fatol": 1e-5}
    best = minimize(
        cost, min(starts, key=cost), method="Nelder-Mead", bounds=bounds, options=options
    )
    z, found = settings([round(value, 3) for value in best.x])
    if not shares:
        signal, decoy = (round(share, 3) for share in found.shares[:2])
        decoy = min(decoy, round(1 - signal - _LEAST_SHARE, 3))
        shares = [signal, decoy][: levels - 1]
        shares.append(round(1 - sum(shares), 3))
    decoys = Decoys(
        intensities=list(intensities or (round(mu, 4) for mu in found.intensities)),
        shares=list(shares),
    )
    plan = plan_pulse_sample(parts_at(z, decoys), decoys, fibre.gains(decoys), epsilon)
    pulses = sifted_bits / sifting_rate(z) / max(fibre.mean_gain(decoys), 1e-300)
    return PulsePlan(z, decoys, fibre.qber(decoys), pulses, plan.key_bits)


def _secret_rate(
    parts: Sequence[Expectation], decoys: Decoys, gains: Counts, budget: Budget, test_rate: float
) -> float:
    """The entropy that the bound will find in each Z bit outside the sample."""
    (z, x), (a, *_, c) = parts, decoys.intensities
    z_bits = z.bits * (1 - test_rate)
    if not (clicks := _mean(decoys, gains)) or z_bits < 1:
        return 0.0
    background = max(0.0, gains[-1] - c * (gains[0] - gains[-1]) / (a - c))

    def error_gains(qber: float) -> list[float]:
        misalignment = max(0.0, qber * clicks - background / 2) / max(clicks - background, 1e-300)
        return [background / 2 + misalignment * max(gain - background, 0) for gain in gains]

    def counts(bits: float, chances: Counts) -> list[float]:
        return [
            bits * p * chance / clicks for p, chance in zip(decoys.shares, chances, strict=True)
        ]

    expected = DecoyCounts(
        decoys,
        detections=counts(z.bits + x.bits, gains),
        key_detections=counts(z_bits, gains),
        test_detections=counts(x.bits, gains),
        test_errors=counts(x.bits, error_gains(x.qber)),
        z_test_errors=counts(z.bits * test_rate, error_gains(z.qber)),
        z_test_rate=test_rate,
    )
    return single_photons(expected, budget.tail).entropy_bits / z_bits


def _mean(decoys: Decoys, values: Counts) -> float:
    return sum(share * value for share, value in zip(decoys.shares, values, strict=True))
