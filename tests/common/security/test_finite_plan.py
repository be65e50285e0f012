import numpy as np
import pytest

from qke.common.limits import MAX_ROUND_BITS
from qke.common.security.finite_plan import Expectation, plan_sample, smallest_round
from qke.common.security.leak_plan import LeakPlan, plan_leak
from qke.common.security.parameter_estimation import entropy


def key_bits(m, qber):
    return plan_sample([Expectation(m, qber)], 1e-10).key_bits


@pytest.mark.parametrize(
    ("qber", "least"), [(0.01, 0.78), (0.02, 0.655), (0.05, 0.365), (0.08, 0.14), (0.09, 0.075)]
)
def test_expected_rates(qber, least):
    in_each = plan_sample([Expectation(5 * 10**6, qber, 5 * 10**5)] * 2, 1e-10).key_bits
    assert least < in_each / 10**7 < key_bits(10**7, qber) / 10**7 < 1 - 2 * entropy(qber)


def test_the_whole_cap_is_within_15_percent_of_the_entropy():
    for qber in np.linspace(0.02, 0.09, 29).tolist():
        plan = plan_leak(9_500_000, qber, 10**6, 9_500_000 * (1 - entropy(qber)))
        assert 1 < plan.leak_bits / (plan.n * entropy(qber)) <= 1.15


def test_the_rate_falls_without_gaps():
    rates = [key_bits(10**7, qber / 1000) / 10**7 for qber in range(5, 101)]
    assert rates[-1] > 0
    assert all(0 < -step < 0.025 for step in np.diff(rates))


@pytest.mark.parametrize("m", [2, 3, 100, 1500, 33_000, 280_000, 10**6, MAX_ROUND_BITS])
@pytest.mark.parametrize("epsilon", [1e-20, 1e-10, 0.01])
def test_every_plan_is_valid(m, epsilon):
    for qber, known in [(0, 1), (0, 10**6), (0.03, 500), (0.03, 10**9), (0.5, 99), (1, 99)]:
        for counts in ([m], [m, 0], [0, m], [m - m // 9, m // 9]):
            plan = plan_sample([Expectation(count, qber, known) for count in counts], epsilon)
            assert all(0 < share <= 1 for share in plan.test_rates)
            assert plan.key_bits < m - plan.test_bits
            assert plan.key_bits <= 0 or all(counts)
        assert plan_leak(m, qber, known, m).n == m


@pytest.mark.parametrize("order", [1, -1])
def test_a_rare_basis_is_all_tested(order):
    parts = [Expectation(10**7, 0.02), Expectation(20_000, 0.02)][::order]
    assert plan_sample(parts, 1e-10).test_rates[::order][1] == 1


@pytest.mark.parametrize("qber", [0.11, 0.12, 0.145, 0.5])
def test_too_many_errors_give_no_key_at_any_size(qber):
    assert key_bits(10**7, qber) <= 0
    assert smallest_round(lambda m: key_bits(m, qber), 1) is None


@pytest.mark.parametrize("qber", [0, 0.02, 0.09])
def test_the_smallest_round_suffices_and_a_smaller_one_does_not(qber):
    m = smallest_round(lambda m: key_bits(m, qber), 1000)
    assert key_bits(int(0.9 * m), qber) < 1000 <= key_bits(m, qber)


@pytest.mark.parametrize(
    ("leak_bits", "first_rows"), [(700_000, 160), (10**8, 11), (10**8, 1025), (10**8, 0), (0, 160)]
)
def test_refuses_a_cap_that_does_not_fit_the_code(leak_bits, first_rows):
    assert LeakPlan(9_500_000, 1_600_000, 160).blocks == 37
    with pytest.raises(ValueError, match=r"first syndrome|rows"):
        LeakPlan(9_500_000, leak_bits, first_rows)
