import itertools
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from qke.common.codes.gf2 import Matrix
from qke.common.decoding.decoder import Decoder
from qke.common.files.matrices.library import load_code
from qke.common.protocol import extraction
from qke.lab.sweep.counts import Counts, Setting, SweptCode
from qke.lab.sweep.rates import Check, Estimate, proportion, rates
from qke.lab.sweep.sampling import Batch, load_subject, simulate

PG_2_4 = SweptCode(273, 110, 1, 82, "PG1(2,4)", "h0")
POINT = Setting(PG_2_4, "spa", 0.04)


def papers_remaining_rate(r_blk, p1, p2, mu):
    return p2 * (1 - p2) ** mu * (r_blk - p1) / (1 - r_blk + (1 - p2) ** mu * (r_blk - p1))


@pytest.mark.parametrize(("events", "trials"), [(0, 50), (1, 200_000), (30, 100), (7, 7)])
def test_intervals_are_clopper_and_pearsons(events, trials):
    exact = stats.binomtest(events, trials).proportion_ci()
    assert proportion(events, trials) == pytest.approx((events / trials, *exact), rel=1e-4)


@pytest.mark.parametrize("epsilon", [1e-2, 1e-6, 1e-12])
def test_rates_follow_the_papers_equations(epsilon):
    point = rates(POINT, Counts(10_000, 1100, 900, 60_500, 39_600), Check(epsilon))
    r_blk, p1, p2 = 0.2, 0.11, 0.4
    mu = next(mu for mu in itertools.count() if papers_remaining_rate(r_blk, p1, p2, mu) < epsilon)
    assert (point.r_blk.value, point.p1.value, point.p2.value) == (r_blk, p1, p2)
    assert point.original_ber.value == pytest.approx((60_500 + 39_600) / (10_000 * 110))
    assert point.mu.value == mu
    assert point.remaining_ber.value == pytest.approx(papers_remaining_rate(r_blk, p1, p2, mu))
    kept = 1 - r_blk + (1 - p2) ** mu * (r_blk - p1)
    assert point.r_net.value == pytest.approx(kept * (110 - 1 - mu) / 273)


def test_without_an_undetected_error_mu_rests_on_an_upper_bound():
    few, many = (rates(POINT, Counts(samples), Check()) for samples in (100, 200_000))
    # 3.69/N bounds the rate, and 0.5 × 2^−μ × 3.69/N < 1e-6.
    assert (few.mu.value, many.mu.value) == (15, 4)
    assert few.p2 is None
    assert 0 == few.remaining_ber.low < few.remaining_ber.value < 1e-6


def test_a_point_without_a_good_block_has_no_rate():
    point = rates(POINT, Counts(100, 100, 0, 5500, 0), Check())
    assert point.mu is point.remaining_ber is None
    assert point.r_net.value == 0 < point.r_net.high


def test_check_bits_that_eat_the_gain_leave_no_key():
    assert rates(POINT, Counts(100), Check(mu=110)).r_net == (0, 0, 0)


@pytest.mark.parametrize(("qber", "secret"), [(0.053, True), (0.054, False)])
def test_key_is_secret_while_the_entropy_is_below_the_syndromes_share(qber, secret):
    assert (stats.entropy([qber, 1 - qber], base=2) < 82 / 273) == secret
    assert rates(Setting(PG_2_4, "spa", qber), Counts(10), Check()).secret == secret


@st.composite
def any_counts(draw):
    good, failed, undetected = (draw(st.sampled_from([0, 1, 2, 50, 10**9])) for _ in range(3))
    wrong_bits = (draw(st.integers(0, 110 * blocks)) for blocks in (failed, undetected))
    return Counts(max(1, good + failed + undetected), failed, undetected, *wrong_bits)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(any_counts(), st.sampled_from([Check(), Check(1e-20), Check(mu=0), Check(mu=10_000)]))
def test_every_value_is_finite_and_inside_its_interval(counts, check):
    point = rates(POINT, counts, check)
    json.dumps(point.record(), allow_nan=False)
    for estimate in vars(point).values():
        if isinstance(estimate, Estimate):
            assert 0 <= estimate.low <= estimate.value <= estimate.high


def test_the_equations_predict_what_a_real_check_of_mu_bits_leaves():
    code, subject, blocks, qber = load_code("pg1-2-3"), load_subject("pg1-2-3"), 20_000, 0.05
    setting, compared = Setting(subject.code, "fast", qber), np.array([2, 11])
    counts = simulate(Batch(subject, setting, 0, 0, blocks)).counts(float("inf"))
    point = rates(setting, counts, Check(mu=len(compared)))

    random = np.random.default_rng(1)
    alice = Matrix.from_array(random.integers(0, 2, (code.n, blocks), np.uint8))
    noisy = alice ^ Matrix.from_array((random.random((code.n, blocks)) < qber).astype(np.uint8))
    announced = extraction.syndromes(code, alice)
    bob, decoded = extraction.correct(code, Decoder(code.H), noisy, announced, qber)
    kept = decoded & ~extraction.check_bits(code, alice ^ bob, compared).nonzero_columns()
    differences = extraction.key(code, alice ^ bob, Matrix.zeros(code.c, blocks), compared)
    gained = kept.sum() * (differences.rows - code.c)
    assert point.r_net.value == pytest.approx(gained / (blocks * code.n), rel=0.015)
    remaining = differences.to_array()[:, kept].mean()
    assert point.remaining_ber.value == pytest.approx(remaining, rel=0.2)
