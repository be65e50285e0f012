"""Keeping key without an ε out of the pools. No I/O.

For `require_epsilon`, a *switch* moves such key aside, or back, and loses none of it. For a link
whose `improved` key has an ε, a *purge* erases it from the preshared key. Both are part of a
greeting's refill, so the two stores stay in step, and draws and rounds need not tell key apart.
"""

from qke.common.errors import PeerError
from qke.common.keys import commit
from qke.common.keys.state import (
    APPLICATION_POOLS,
    POOLS,
    Area,
    Pool,
    PoolBits,
    Purge,
    Store,
    StoreState,
    Switch,
)

# κ stays. Before a round with an ε uses any, a purge has cleaned it.
_WITHHELD: dict[Pool, Area] = {
    "tags": "withheld tags",
    "alice": "withheld alice",
    "bob": "withheld bob",
}


def areas(state: StoreState) -> list[tuple[Area, int]]:
    """Each with the bits that it holds, from offset 0."""
    return [(area, state.withheld.of(pool)) for pool, area in _WITHHELD.items()]


def without_epsilon(store: Store, state: StoreState) -> PoolBits:
    """The bits in the pools that have none."""
    counts: dict[str, int] = {}
    for pool in POOLS:
        level = state.level(pool)
        counts[pool] = level - commit.bits_with_epsilon(store, pool, state.heads[pool], level)
    return PoolBits(**counts)


def plan(store: Store, state: StoreState, is_required: bool) -> Switch | None:
    """Bob's decision. The two stores agree, and no round is pending."""
    if is_required == state.requires_epsilon:
        return None
    bits = state.withheld
    if is_required:
        bits = without_epsilon(store, state).model_copy(update={"kappa": 0})
    return Switch(requires_epsilon=is_required, heads=state.summary().heads, bits=bits)


def apply(store: Store, state: StoreState, switch: Switch) -> None:
    _spend_to(store, state, switch.heads)
    # Each party goes by its own record of where its key came from.
    if state.pending or switch != plan(store, state, switch.requires_epsilon):
        raise PeerError("a switch of require_epsilon that does not fit this store")
    for pool, area in _WITHHELD.items():
        if not switch.requires_epsilon:
            _give_back(store, state, pool, area, switch.bits.of(pool))
        elif switch.bits.of(pool):
            _withhold(store, state, pool, area)
    store.waiting.withhold(switch.requires_epsilon)
    state.requires_epsilon, state.erase_withheld = switch.requires_epsilon, False
    state.withheld = switch.bits if switch.requires_epsilon else PoolBits()


def erase(store: Store, state: StoreState, bits: int) -> None:
    """Only in a refill: a party that erased alone could never follow the other's switch back."""
    if bits != state.withheld.total():
        raise PeerError("an erasure of withheld key that does not fit this store")
    for area in _WITHHELD.values():
        store.erase_from(area, 0)
    state.withheld, state.erase_withheld = PoolBits(), False


def describe(switch: Switch) -> str:
    bits = f"{switch.bits.total():,} bits without an ε"
    if switch.requires_epsilon:
        return f"require_epsilon is in force, and withholds {bits}"
    return f"neither party sets require_epsilon now, so {bits} are back in use"


def purge(store: Store, state: StoreState, planned: Purge) -> None:
    _spend_to(store, state, planned.heads)
    if state.pending or planned.bits != without_epsilon(store, state):
        raise PeerError("a purge of key without an ε that does not fit this store")
    for pool in POOLS:
        if count := planned.bits.of(pool):
            _withhold(store, state, pool, "purged")
            _give_back(store, state, pool, "purged", count if pool in APPLICATION_POOLS else 0)


def _spend_to(store: Store, state: StoreState, heads: PoolBits) -> None:
    for pool, tail in state.tails.items():
        commit.spend_to(store, state, pool, min(heads.of(pool), tail))


def _withhold(store: Store, state: StoreState, pool: Pool, area: Area) -> None:
    """Move the pool's bits without an ε to `area`, and write the others back without gaps.

    They start again at the pool's head. That offset counts the bits spent, so it must not move.
    """
    offset, aside, kept = state.heads[pool], 0, 0
    for length, origin in store.origins_of(pool, offset, state.level(pool)):
        bits, offset = store.read(pool, offset, length), offset + length
        if origin.has_epsilon:
            store.write("sorting", kept, bits, origin)
            kept += length
        else:
            store.write(area, aside, bits, origin)
            aside += length
    store.erase_from(pool, state.heads[pool])
    state.tails[pool] = state.heads[pool]
    _give_back(store, state, pool, "sorting", kept)


def _give_back(store: Store, state: StoreState, pool: Pool, area: Area, count: int) -> None:
    offset = 0
    for length, origin in store.origins_of(area, 0, count):
        commit.append(store, state, pool, store.read(area, offset, length), origin)
        offset += length
    store.erase_from(area, 0)
