"""Where a round's new key goes."""

import pytest

from qke.common.keys.allotment import RESERVE_GOAL, KappaGoal, allot
from qke.common.keys.state import TAG_KEY_BITS, PoolBits, StoreState

STOCKED = 1 << 17


@pytest.mark.parametrize(
    ("alice", "bob", "wanted", "expected"),
    [
        (0, 0, 10**6, PoolBits(kappa=1400, alice=200, bob=200)),
        (STOCKED - 1, 10 * STOCKED, 10**6, PoolBits(kappa=1400, alice=400)),
        (STOCKED, STOCKED, 10**6, PoolBits(kappa=1800)),
        (STOCKED, STOCKED, 5600, PoolBits(kappa=1600, alice=100, bob=100)),
    ],
    ids=["empty pools", "one pool is low", "both are stocked", "κ has nearly enough"],
)
def test_kappa_takes_all_of_the_gain_only_while_applications_have_key(alice, bob, wanted, expected):
    levels = {"tags": RESERVE_GOAL + TAG_KEY_BITS, "kappa": 5000, "alice": alice, "bob": bob}
    state = StoreState(link="", role="bob", secret="", tails=levels)

    assert allot(1800, 1000, state, KappaGoal(needed=1000, wanted=wanted)) == expected
