import math

import numpy as np
import pytest
from pydantic import ValidationError

from qke.common.errors import InputError
from qke.common.limits import MAX_ROUND_BITS
from qke.common.security.finite_plan import FinitePlan, expected_rate, plan_round, smallest_round
from qke.common.security.parameter_estimation import entropy

PLAN = plan_round(10**7, 0.02, 10**6, 1e-10)


@pytest.mark.parametrize(
    ("qber", "least"), [(0.01, 0.72), (0.02, 0.61), (0.05, 0.32), (0.08, 0.09), (0.09, 0.04)]
)
def test_expected_rates(qber, least):
    assert least < expected_rate(10**7, qber, 1e-10) < 1 - 2 * entropy(qber)


def test_the_whole_cap_is_within_15_percent_of_the_entropy():
    for qber in np.linspace(0.02, 0.09, 29).tolist():
        bound = plan_round(10**7, qber, 10**6, 1e-10).bound
        assert 1 < bound.leak_bits / (bound.n * entropy(qber)) <= 1.15


def test_the_rate_falls_without_gaps():
    rates = [expected_rate(10**7, qber / 1000, 1e-10) for qber in range(5, 101)]
    assert rates[-1] > 0
    assert all(0 < -step < 0.025 for step in np.diff(rates))


@pytest.mark.parametrize("m", [2, 3, 100, 1500, 33_000, 280_000, 10**6, MAX_ROUND_BITS])
@pytest.mark.parametrize("epsilon", [1e-20, 1e-10, 0.01])
def test_every_plan_is_valid_and_keeps_its_epsilon(m, epsilon):
    for qber, sample_bits in [(0, 1), (0, 10**6), (0.03, 500), (0.03, 10**9), (0.5, 99), (1, 99)]:
        plan = plan_round(m, qber, sample_bits, epsilon)
        assert FinitePlan.model_validate(plan.model_dump()) == plan
        assert plan.bound.key_bits <= 0 or plan.bound.epsilon <= epsilon


@pytest.mark.parametrize("qber", [0.11, 0.12, 0.145, 0.5])
def test_too_many_errors_give_no_key_at_any_size(qber):
    assert expected_rate(10**7, qber, 1e-10) == 0
    assert smallest_round(qber, 1e-10, 1) is None


@pytest.mark.parametrize("qber", [0, 0.02, 0.09])
def test_the_smallest_round_suffices_and_a_smaller_one_does_not(qber):
    m = smallest_round(qber, 1e-10, 1000)
    assert plan_round(m, qber, 10**6, 1e-10).bound.key_bits >= 1000
    assert plan_round(int(0.9 * m), qber, 10**6, 1e-10).bound.key_bits < 1000


@pytest.mark.parametrize(
    "arguments",
    [
        (1, 0.02, 100, 1e-10),
        (MAX_ROUND_BITS + 1, 0.02, 100, 1e-10),
        (10**6, math.nan, 100, 1e-10),
        (10**6, 0.02, 0, 1e-10),
        (10**6, 0.02, 100, 1e-21),
    ],
)
def test_refuses_to_plan_out_of_range(arguments):
    with pytest.raises(InputError):
        plan_round(*arguments)


@pytest.mark.parametrize("field", FinitePlan.model_fields)
@pytest.mark.parametrize(
    "value", [-1, 0, 10**400, -(10**400), math.nan, math.inf, "1", None, [1]], ids=type
)
def test_refuses_a_hostile_value_in_any_field(field, value):
    with pytest.raises(ValidationError):
        FinitePlan.model_validate(PLAN.model_dump() | {field: value})


@pytest.mark.parametrize(
    "change",
    [
        {"m": MAX_ROUND_BITS + 1},
        {"k": PLAN.m},
        {"t": True},
        {"code_version": PLAN.code_version + 1},
        {"leak_bits": PLAN.leak_bits // 2},
        {"first_rows": 11},
        {"first_rows": 1025, "leak_bits": 10**8},
        {"key_bits": 10**7},
    ],
)
def test_refuses_a_plan_that_does_not_fit_together(change):
    with pytest.raises(ValidationError):
        FinitePlan.model_validate(PLAN.model_dump() | change)
