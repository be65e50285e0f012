import itertools

import pytest

from qke.alice.planning.planner import Planner
from qke.common.keys.allotment import KEPT_KAPPA_BITS, KEPT_TAG_BITS
from qke.common.keys.seeding import RESERVE_BITS
from qke.common.keys.state import TAG_KEY_BITS, StoreState
from qke.common.randomness import Randomness
from qke.common.settings import AliceRules
from support.results import sampled

SAMPLE = {"bits": 10_000, "errors": 50}


def plans(planner, state):
    """Rounds that all commit, and add no key."""
    planner.learn(sampled(1, **SAMPLE))
    for number in itertools.count(2):
        if not (plan := planner.next(state, (), Randomness(), now=number)):
            return
        state.heads["kappa"] += plan.draft.kappa_bits
        state.heads["tags"] += TAG_KEY_BITS
        planner.learn(sampled(number, **SAMPLE))
        yield plan


@pytest.mark.parametrize(
    ("code", "spare_kappa", "rounds"),
    [
        ("PG1(2,5,9,2)", 7_000, 2),  # c = 2,114: two blocks, then one
        ("PG1(2,5)", 7_000, 192),  # c = 1, so the tags run low first
        ("auto", 1, 1),
    ],
)
def test_original_rests_while_improved_can_still_run(code, spare_kappa, rounds):
    state = StoreState(link="00", role="alice", secret="00")
    state.tails.update(kappa=KEPT_KAPPA_BITS + spare_kappa, tags=RESERVE_BITS)
    original = AliceRules(protocol="original", code=code, round_bits=22_000)
    assert len(list(plans(Planner(original, state, rationed=True), state))) == rounds
    assert state.level("kappa") >= KEPT_KAPPA_BITS and state.level("tags") >= KEPT_TAG_BITS
    improved = Planner(AliceRules(code=code, round_bits=22_000), state)
    assert next(plans(improved, state)).draft.net_key_bits > TAG_KEY_BITS
