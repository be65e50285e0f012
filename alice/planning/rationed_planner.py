"""`original` with no end in sight: it replaces nothing, so it has to stop short. No I/O."""

from collections.abc import Collection

from qke.alice.planning.planner import Plan, Planner
from qke.alice.planning.shares import RESERVE_GOAL
from qke.alice.planning.sizing import Draft
from qke.common.keys.state import StoreState
from qke.common.randomness import Randomness

# From this much, `improved` builds both up again in a few rounds.
KEPT_KAPPA_BITS = 1 << 14
KEPT_TAG_BITS = RESERVE_GOAL // 2
NOTICE = (
    "original adds nothing to the pool and never replaces preshared key, so the link rests "
    f"once κ is down to {KEPT_KAPPA_BITS:,} bits or the tags' reserve to {KEPT_TAG_BITS:,}; "
    "improved refills both"
)


class RationedPlanner(Planner):
    def next(
        self, state: StoreState, in_flight: Collection[Plan], randomness: Randomness, now: float
    ) -> Plan | None:
        one_block = self._fixed.c if self._fixed else 1
        if _spare_kappa(state) < one_block or state.level("tags") <= KEPT_TAG_BITS:
            return None
        return super().next(state, in_flight, randomness, now)

    def _draft_for(self, room: int, state: StoreState, in_flight: Collection[Plan]) -> Draft | None:
        # Rounds of `original` run one at a time, so no κ is pledged.
        return self._sizing.draft(room, self._errors, _spare_kappa(state), 0)


def _spare_kappa(state: StoreState) -> int:
    return state.level("kappa") - KEPT_KAPPA_BITS
