"""Where a round's new key goes: Bob decides, as he stages it. No I/O."""

from dataclasses import dataclass

from qke.common.keys.state import TAG_KEY_BITS, Pool, PoolBits, StoreState

RESERVE_GOAL = 128 * TAG_KEY_BITS
# `original` leaves this much, from which `improved` builds both up again in a few rounds.
KEPT_KAPPA_BITS = 1 << 14
KEPT_TAG_BITS = RESERVE_GOAL // 2
# In each of the applications' pools: 512 keys of 256 bits.
_STOCKED_BITS = 1 << 17


@dataclass(frozen=True)
class KappaGoal:
    needed: int  # for one full round
    wanted: int  # for as many as can be in flight


NO_KAPPA = KappaGoal(0, 0)


def allot(key_bits: int, kappa_bits: int, state: StoreState, goal: KappaGoal) -> PoolBits:
    """Replace the κ just spent, refill the reserve, raise κ, and give applications the rest.

    κ is replaced first, or a link with one preshared bit could be left with none.
    """

    def level(pool: Pool) -> int:
        return state.level(pool) + state.incoming(pool)

    def up_to(target: int, present: int, spare: int) -> int:
        return max(0, min(target - present, spare))

    kappa_level = level("kappa") - state.pledged_kappa()
    spare = key_bits - kappa_bits
    tags = up_to(RESERVE_GOAL, level("tags") - state.pledged_tags() - TAG_KEY_BITS, spare)
    growth = up_to(goal.needed, kappa_level, spare - tags)
    # More κ makes the link faster, so it gets all that the applications do not seem to need.
    ways = 1 if min(level("alice"), level("bob")) >= _STOCKED_BITS else 2
    growth += up_to(goal.wanted, kappa_level + growth, (spare - tags - growth) // ways)
    rest = spare - tags - growth
    # Level the two masters' pools, so that new key follows the demand.
    alice = up_to((level("alice") + level("bob") + rest) // 2, level("alice"), rest)
    return PoolBits(tags=tags, kappa=kappa_bits + growth, alice=alice, bob=rest - alice)
