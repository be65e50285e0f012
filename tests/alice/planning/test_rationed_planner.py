import itertools

import pytest

from qke.alice.planning.planner import Planner
from qke.alice.planning.rationed_planner import KEPT_KAPPA_BITS, KEPT_TAG_BITS, RationedPlanner
from qke.common.keys.seeding import RESERVE_BITS
from qke.common.keys.state import TAG_KEY_BITS, Books
from qke.common.randomness import Randomness
from qke.common.report import RoundReport
from qke.common.settings import AliceRules

SAMPLE = {"sample_bits": 10_000, "sample_errors": 50, "qubits_sent": 1, "qubits_detected": 1}


def plans(planner, books):
    """Rounds that all commit, and add no key."""
    planner.judge(RoundReport(1, **SAMPLE), books)
    for number in itertools.count(2):
        if not (plan := planner.next(books, (), Randomness(), now=number)):
            return
        books.heads["kappa"] += plan.draft.kappa_bits
        books.heads["tags"] += TAG_KEY_BITS
        planner.learn(RoundReport(number, outcome="committed", **SAMPLE))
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
    books = Books(link="00", role="alice", secret="00")
    books.tails.update(kappa=KEPT_KAPPA_BITS + spare_kappa, tags=RESERVE_BITS)
    original = AliceRules(protocol="original", code=code, round_bits=22_000)
    assert len(list(plans(RationedPlanner(original, books), books))) == rounds
    assert books.level("kappa") >= KEPT_KAPPA_BITS and books.level("tags") >= KEPT_TAG_BITS
    improved = Planner(AliceRules(code=code, round_bits=22_000), books)
    assert next(plans(improved, books)).draft.net_key_bits > TAG_KEY_BITS
