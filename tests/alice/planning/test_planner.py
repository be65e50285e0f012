"""How many rounds are in flight, and how large they are."""

from collections import deque

import pytest

from qke.alice.planning.planner import Planner
from qke.common.keys.seeding import seed_stores
from qke.common.limits import WINDOW
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules
from support.results import sampled

SAMPLE = {"bits": 10**5, "errors": 2000}
USUAL_BLOCKS, C = 128, 2114


class Link:
    """A planner whose oldest round ends each second, with pools that never fill."""

    def __init__(self, kappa=WINDOW * USUAL_BLOCKS * C, **settings):
        store, _ = seed_stores((None, None), Randomness(), kappa)
        self.planner = Planner(AliceRules(**{"code": "PG1(2,5,9,2)"} | settings), store.state)
        self.in_flight, self.now = deque(), 0
        calibration = sampled(1, "calibrated", is_calibration=True, **SAMPLE)
        self.planner.judge(calibration, store)
        self.state = store.state
        self.planner.learn(calibration)

    def run(self, *how):
        """The blocks of each round that ended."""
        return [draft.terms.blocks for draft in self.drafts(*how)]

    def drafts(self, rounds, outcome="committed", reason=None):
        drafts = []
        for _ in range(rounds):
            self.now += 1
            while plan := self.planner.next(self.state, self.in_flight, Randomness(), self.now):
                self.in_flight.append(plan)
            assert sum(plan.draft.kappa_bits for plan in self.in_flight) <= self.state.level(
                "kappa"
            )
            drafts.append(self.in_flight.popleft().draft)
            self.planner.learn(sampled(self.now + 1, outcome, reason, **SAMPLE))
        return drafts


@pytest.mark.parametrize("growth", [2, 5, 12])
def test_a_busy_link_makes_rounds_as_large_as_kappa_allows_until_one_aborts(growth):
    link = Link(kappa=3 * growth * USUAL_BLOCKS * C)
    blocks = link.run(30)
    assert blocks == [USUAL_BLOCKS] * (WINDOW + 2) + [growth * USUAL_BLOCKS] * (28 - WINDOW)
    assert len(link.in_flight) == 3 - 1
    assert link.in_flight[0].draft.kappa_goal.wanted == 5 * 12 * USUAL_BLOCKS * C

    while link.in_flight:
        link.run(1, "aborted", "too_many_errors")
    assert link.run(WINDOW) == [USUAL_BLOCKS] * WINDOW


@pytest.mark.parametrize(
    "settings",
    [{"round_bits": 1_220_000}, {"round_interval": 0.5}, {"kappa": 5 * USUAL_BLOCKS * C}],
    ids=["a size that was set", "a paced link", "too little kappa"],
)
def test_rounds_keep_their_size(settings):
    assert set(Link(**settings).run(40)) == {USUAL_BLOCKS}


def test_a_busy_finite_key_link_doubles_its_rounds_and_knows_what_that_gains():
    link = Link(protocol="finite-key", code="auto")
    drafts = link.drafts(8)
    assert [draft.sifted_bits for draft in drafts] == 5 * [10**7] + 3 * [2 * 10**7]
    usual, grown = drafts[4], drafts[5]
    assert usual.growth_gain == 0 < grown.growth_gain
    assert grown.net_key_bits * (1 - grown.growth_gain) / 2 == pytest.approx(
        usual.net_key_bits, rel=0.002
    )

    fixed = Link(protocol="finite-key", code="auto", round_bits=2 * 10**7).drafts(8)
    assert {(draft.sifted_bits, draft.growth_gain) for draft in fixed} == {(2 * 10**7, 0)}
