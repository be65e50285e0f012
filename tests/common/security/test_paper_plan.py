import numpy as np
import pytest
from scipy.stats import binom

from qke.common.codes.assisted import Parameters
from qke.common.security.finite_plan import Expectation
from qke.common.security.key_length import Tally
from qke.common.security.paper_bound import judge
from qke.common.security.paper_plan import Shape, fewest_kept, highest_error_rate
from qke.common.security.parameter_estimation import largest_where

PG = Parameters(n=9513, m=7399, c=2114, rank=2114)
EG = Parameters(n=9207, m=5115, c=4092, rank=4092)


def verdict(shape, kept, errors):
    tallies = [Tally(shape.blocks * shape.code.n, shape.sample_bits, errors)]
    return judge(shape.code.n, shape.code.c, kept, tallies, shape.epsilon, shape.is_shuffled)


@pytest.mark.parametrize(("blocks", "kept"), [(128, 128), (128, 120), (128, 20), (4, 4), (4, 1)])
@pytest.mark.parametrize("qber", [0.002, 0.02, 0.07])
@pytest.mark.parametrize("is_shuffled", [True, False])
def test_the_planning_formula_is_close(blocks, kept, qber, is_shuffled):
    shape = Shape(PG, blocks, 40_000, 1e-10, is_shuffled)
    exact = verdict(shape, kept, round(qber * 40_000)).needed_bits
    assert 0.99 * exact <= shape.expected_need([1.0], [qber], kept) <= 1.02 * exact + 300


@pytest.mark.parametrize("blocks", [1, 2, 10, 128, 5000])
@pytest.mark.parametrize("failure_rate", [0, 1e-5, 0.01, 0.45])
def test_the_fewest_kept_is_the_binomial_quantile(blocks, failure_rate):
    kept = binom(blocks, 1 - failure_rate)
    assert fewest_kept(blocks, failure_rate) == max(1, kept.ppf(1 / 500 + kept.pmf(0)))


@pytest.mark.parametrize(
    ("shape", "failure_rate"),
    [
        (Shape(PG, 128, 38_052, 1e-10, is_shuffled=False), 0.05),
        (Shape(PG, 3, 32_768, 1e-10), 0.0),
        (Shape(PG, 6, 32_768, 1e-10), 0.02),
        (Shape(EG, 128, 36_828, 1e-10), 0.45),
    ],
)
def test_at_the_edge_of_its_room_a_round_seldom_fails_the_rule(shape, failure_rate):
    edge = largest_where(lambda q: shape.has_room([Expectation(1, q)], failure_rate), 0.2)
    random, rounds = np.random.default_rng(1), 400

    def aborts(qber):
        kept = np.maximum(1, random.binomial(shape.blocks, 1 - failure_rate, rounds)).tolist()
        errors = random.binomial(shape.sample_bits, qber, rounds).tolist()
        return sum(not verdict(shape, *each).passes for each in zip(kept, errors, strict=True))

    assert aborts(edge) < rounds / 100
    assert aborts(edge + 0.012) > rounds / 2, "so the room is no larger than it need be"


def test_unequal_bases_leave_less_room():
    shape = Shape(PG, 128, 38_052, 1e-10)
    assert shape.has_room([Expectation(0.5, 0.02), Expectation(0.5, 0.02)], 0)
    assert not shape.has_room([Expectation(0.98, 0.02), Expectation(0.02, 0.02)], 0)
    assert not shape.has_room([Expectation(1, 0.02), Expectation(0, 0.02)], 0)


@pytest.mark.parametrize("shape", [Shape(PG, 128, 57_000, 1e-10), Shape(EG, 4, 32_768, 1e-10)])
def test_the_highest_error_rate_is_where_the_rule_turns(shape):
    errors = highest_error_rate(shape) * shape.sample_bits
    assert verdict(shape, shape.blocks, round(0.99 * errors)).passes
    assert not verdict(shape, shape.blocks, round(1.01 * errors)).passes
