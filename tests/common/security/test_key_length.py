import math
from dataclasses import replace
from decimal import ROUND_FLOOR, Decimal

import numpy as np
import pytest
from scipy.stats import entropy, hypergeom

from qke.common.security.key_length import Bound, sampling_margin

BOUND = Bound(10**7, 600_000, 0.0206, 0.0065, 1_480_000, 41, 1.5e-12)


def in_decimals(bound):
    m, k, threshold, nu, leak, t, eps_pa = map(Decimal, vars(bound).values())
    q, ln2 = threshold + nu, Decimal(2).ln()
    h = -(q * q.ln() + (1 - q) * (1 - q).ln()) / ln2
    length = (m - k) * (1 - h) - leak - t + 2 * (2 * eps_pa).ln() / ln2
    eps_pe = 2 * (-(m - k) * k * k * nu * nu / (m * (k + 1))).exp()
    forgery = 2 * Decimal(8 * 2**29 // 16) / 2**106
    return int(length.to_integral(ROUND_FLOOR)), float(eps_pe + 2**-t + eps_pa + forgery)


@pytest.mark.parametrize(
    "bound",
    [
        BOUND,
        Bound(50_000_000, 5_000_000, 0.091, 0.0034, 21_000_000, 80, 1e-23),
        Bound(20_000, 6000, 0.013, 0.07, 1700, 20, 1e-4),
        Bound(1000, 500, 0.1, 0.3, 400, 3, 0.01),
    ],
)
def test_agrees_with_a_calculation_in_decimals(bound):
    key_bits, epsilon = in_decimals(bound)
    assert bound.key_bits == key_bits
    assert bound.epsilon == pytest.approx(epsilon, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("m", "rates"),
    [(10**6, [0.66, 0.55, 0.28, 0.07, 0.015]), (10**7, [0.74, 0.62, 0.33, 0.10, 0.04])],
)
def test_gives_the_reference_rates_at_an_efficiency_of_1_15(m, rates):
    def rate(qber, k):
        leak = round(1.15 * (m - k) * entropy([qber, 1 - qber], base=2))
        threshold = qber + 3 * math.sqrt(qber * (1 - qber) / k)
        return Bound(m, k, threshold, sampling_margin(m, k, 9e-11), leak, 40, 5e-12).key_bits / m

    samples = np.geomspace(m / 100, 0.7 * m, 60).astype(int).tolist()
    best = [max(rate(qber, k) for k in samples) for qber in (0.01, 0.02, 0.05, 0.08, 0.09)]
    assert best == pytest.approx(rates, abs=0.007)


def test_the_margin_gives_the_asked_eps_pe():
    nu = sampling_margin(BOUND.m, BOUND.k, 3e-11)
    assert replace(BOUND, nu=nu).eps_pe == pytest.approx(3e-11, rel=1e-9, abs=0)


def test_the_exact_chance_of_a_misleading_sample_is_under_the_square_of_half_eps_pe():
    bound = Bound(2000, 600, 0.3, 0.08, 0, 1, 0.1)
    errors = np.arange(bound.m + 1)
    most_seen = np.minimum(bound.k * bound.threshold, errors - bound.n * (0.3 + 0.08))
    worst = hypergeom.cdf(np.floor(most_seen), bound.m, errors, bound.k).max()
    assert 0 < worst <= (bound.eps_pe / 2) ** 2


@pytest.mark.parametrize(
    "change",
    [
        {"k": 0},
        {"k": BOUND.m},
        {"threshold": 0.0},
        {"threshold": math.nan},
        {"nu": 0.0},
        {"nu": 0.48},
        {"nu": math.nan},
        {"leak_bits": -1},
        {"t": 0},
        {"eps_pa": 0.0},
        {"eps_pa": 1.0},
    ],
)
def test_refuses_what_the_theorem_does_not_cover(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        replace(BOUND, **change)
