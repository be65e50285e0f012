"""Rounds of `improved` are planned so that the rule behind their ε seldom ends one."""

import numpy as np
import pytest

from qke.alice.planning.code_choice import failure_rate
from qke.alice.planning.history import ErrorHistory
from qke.alice.planning.paper_sizing import PaperSizing
from qke.alice.planning.recorded_sizing import RecordedSizing
from qke.alice.planning.sizing import AMPLE_KAPPA, Forecast
from qke.common.security.key_length import Tally
from qke.common.security.paper_bound import judge
from qke.common.settings import AliceRules

FULL = PaperSizing(AliceRules(), None, AMPLE_KAPPA).wanted_bits


def draft(qber, size=FULL, kappa=AMPLE_KAPPA, sizing=PaperSizing, known_bits=10**6, **rules):
    forecast = Forecast(ErrorHistory.at(qber, known_bits))
    return sizing(AliceRules(**rules), None, AMPLE_KAPPA).draft(size, forecast, kappa, 0)


def aborts(planned, qber, random, rounds):
    terms, code = planned.terms, planned.code
    tested = terms.sample_bits + planned.spare_bits * 9 // 10
    count = 0
    for _ in range(rounds):
        kept = int(random.binomial(terms.blocks, 1 - failure_rate(code, qber)))
        tally = Tally(terms.blocks * code.n, tested, int(random.binomial(tested, qber)))
        passes = (
            not kept or judge(code.n, code.c, kept, [tally], 1e-10, terms.bound.shuffled).passes
        )
        count += not passes or tally.test_errors > terms.threshold * tested
    return count


@pytest.mark.parametrize(
    ("size", "kappa"),
    [(FULL, AMPLE_KAPPA), (70_000, AMPLE_KAPPA), (FULL, 12_000)],
    ids=["full rounds", "a slow line", "short κ"],
)
def test_the_rule_aborts_under_one_in_a_hundred_honest_rounds(size, kappa):
    random, planned, lost = np.random.default_rng(1), 0, 0
    for qber in np.arange(0.005, 0.0701, 0.005):
        estimate = random.binomial(10**6, qber) / 10**6
        if next_round := draft(estimate, size, kappa):
            assert next_round.kappa_bits <= kappa
            lost, planned = lost + aborts(next_round, qber, random, 100), planned + 100
    assert planned >= 900 and lost < planned / 200


def test_no_round_is_cut_down_to_where_it_would_fail_the_rule():
    assert draft(0.06, size=50_000) is None is draft(0.06, kappa=5000)
    assert draft(0.06, size=50_000, epsilon="none") and draft(0.06, kappa=5000, epsilon="none")


@pytest.mark.parametrize("qber", [0.01, 0.02, 0.03, 0.04, 0.06, 0.07])
def test_the_epsilon_costs_no_rate_where_the_best_code_has_a_large_c(qber):
    assert draft(qber).code == draft(qber, epsilon="none").code


def test_the_shuffle_is_kept_where_blocks_are_often_dropped_and_on_recordings():
    assert [draft(qber).terms.bound.shuffled for qber in (0.02, 0.06, 0.07)] == [False, True, True]
    assert draft(0.02, sizing=RecordedSizing).terms.bound.shuffled
