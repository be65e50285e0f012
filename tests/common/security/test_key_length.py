import math
from decimal import ROUND_FLOOR, Decimal

import numpy as np
import pytest
from scipy.stats import entropy

from qke.common.errors import InputError
from qke.common.security.key_length import Budget, Tally, phase_error_bounds, qubit_entropy
from qke.common.security.sampling_bound import phase_error_bound


@pytest.mark.parametrize(
    ("n", "q", "leak", "epsilon"),
    [
        (9_400_000, 0.0271, 1_480_000, 1e-10),
        (45_000_000, 0.0944, 21_000_000, 1e-20),
        (500, 0.4, 400, 0.01),
    ],
)
def test_agrees_with_a_calculation_in_decimals(n, q, leak, epsilon):
    budget, ln2, rate = Budget.of(epsilon), Decimal(2).ln(), Decimal(q)
    tail, t, eps_pa = map(Decimal, vars(budget).values())
    h = -(rate * rate.ln() + (1 - rate) * (1 - rate).ln()) / ln2
    length = n * (1 - h) - leak - t + 2 * (2 * eps_pa).ln() / ln2
    total = 2 * tail.sqrt() + 2**-t + eps_pa + 2 * Decimal(8 * 2**29 // 16) / 2**106

    entropy_bits = qubit_entropy([Tally(n, 1, 0)], [q])
    assert budget.key_bits(entropy_bits, leak) == int(length.to_integral(ROUND_FLOOR))
    assert budget.epsilon == pytest.approx(float(total), rel=1e-12, abs=0)
    assert 0.999 * epsilon < budget.epsilon <= epsilon


def test_gives_the_reference_rates():
    budget, m = Budget.of(1e-10), 10**7

    def rate(qber, efficiency, k):
        tallies = [Tally(m - k, k, round(qber * k))]
        leak = round(efficiency * (m - k) * entropy([qber, 1 - qber], base=2))
        return (
            budget.key_bits(qubit_entropy(tallies, phase_error_bounds(tallies, budget.tail)), leak)
            / m
        )

    samples = np.geomspace(m / 100, m / 5, 12).astype(int).tolist()
    points = [(0.01, 1.165), (0.02, 1.104), (0.05, 1.064), (0.08, 1.051), (0.09, 1.046)]
    best = [max(rate(*point, k) for k in samples) for point in points]
    assert best == pytest.approx([0.796, 0.672, 0.381, 0.154, 0.089], abs=0.002)


def test_each_basis_is_bounded_by_the_other_and_they_share_the_tail():
    z, x = Tally(90_000, 5000, 50), Tally(8000, 2000, 300)
    assert phase_error_bounds([z, x], 1e-20) == [
        phase_error_bound(90_000, 2000, 300, 5e-21),
        phase_error_bound(8000, 5000, 50, 5e-21),
    ]


def test_a_single_basis_has_no_entropy():
    tallies = [Tally(10**6, 10**5, 0), Tally(0, 0, 0)]
    assert qubit_entropy(tallies, phase_error_bounds(tallies, 1e-20)) == 0


def test_more_phase_errors_than_half_give_no_entropy_back():
    assert qubit_entropy([Tally(1000, 1, 1)], [0.99]) == 0


@pytest.mark.parametrize("epsilon", [0, 1e-21, 1, math.nan])
def test_refuses_an_epsilon_out_of_range(epsilon):
    with pytest.raises(InputError):
        Budget.of(epsilon)
