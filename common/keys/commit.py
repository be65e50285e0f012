"""Step 11 in the store: how a round's key enters the pools exactly once. No I/O.

Bob stages the key with both tags, and says that he is ready. Alice spends the tag keys, stages the
key and sends her tag. Bob spends them too, checks it, commits and sends his. Alice then commits.
Each is one transaction, and a greeting takes up the steps where a cut left them. κ is spent by the
commit alone, so even a round whose tags differ costs only tag keys.
"""

import hmac

from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.keys.state import (
    POOLS,
    TAG_KEY_BITS,
    LastAbort,
    Origin,
    Pending,
    Pool,
    PoolBits,
    Store,
    StoreState,
)
from qke.common.limits import WINDOW
from qke.common.report import Reason
from qke.common.security.assumptions import Guarantee


def spend_to(store: Store, state: StoreState, pool: Pool, offset: int) -> None:
    if offset > state.tails[pool]:
        raise ValueError(f"the {pool} pool ends before offset {offset}")
    if offset > state.heads[pool]:
        state.heads[pool] = offset
        store.erase_before(pool, offset)


def peek(store: Store, state: StoreState, pool: Pool, skipped: int, count: int) -> Bits:
    """What `take` will give once `skipped` more bits are spent. Nothing made of it may leave."""
    return store.read(pool, state.heads[pool] + skipped, count)


def take(store: Store, state: StoreState, pool: Pool, count: int) -> Bits:
    """The pool's next bits. Use them only once the transaction has ended."""
    bits = peek(store, state, pool, 0, count)
    spend_to(store, state, pool, state.heads[pool] + count)
    return bits


def append(store: Store, state: StoreState, pool: Pool, bits: Bits, origin: Origin) -> None:
    """Only while no round is pending."""
    store.write(pool, state.tails[pool], bits, origin)
    state.tails[pool] += len(bits)


def transfer(store: Store, state: StoreState, source: Pool, target: Pool, count: int) -> None:
    """Move one pool's next bits to the end of another. They keep their origins."""
    for length, origin in store.origins_of(source, state.heads[source], count):
        append(store, state, target, take(store, state, source, length), origin)


def bits_with_epsilon(store: Store, pool: Pool, offset: int, count: int) -> int:
    stretches = store.origins_of(pool, offset, count)
    return sum(length for length, origin in stretches if origin.has_epsilon)


def may_tag_with_epsilon(store: Store) -> bool:
    """Whether any of the tag keys that the rounds in flight will use has one."""
    state = store.state
    in_reach = min(state.level("tags"), WINDOW * TAG_KEY_BITS)
    return state.standing == "has_epsilon" or bool(
        bits_with_epsilon(store, "tags", state.heads["tags"], in_reach)
    )


def stage(
    store: Store,
    state: StoreState,
    origin: Origin,
    totals: dict[str, int],
    name: int,
    key: Bits,
    allotment: PoolBits,
    kappa_bits: int,
    tags: tuple[bytes, bytes],
) -> Origin:
    """Store a round's key as pending: behind the end of each pool, where nothing can draw it.

    `name` is the offset at which the round's tag keys end. Both parties know a commit by it.
    """
    is_authenticated = (
        bits_with_epsilon(store, "tags", name - TAG_KEY_BITS, TAG_KEY_BITS) == TAG_KEY_BITS
    )
    origin = origin.model_copy(update={"is_authenticated": is_authenticated})
    if state.requires_epsilon and not origin.has_epsilon:
        raise PeerError("a round whose key would have no ε, though require_epsilon is set")
    if kappa_bits:
        _follow_kappa(store, state, origin, kappa_bits)
    start = 0
    for pool in POOLS:
        part = key[start : start + allotment.of(pool)]
        store.write(pool, state.tails[pool] + state.incoming(pool), part, origin)
        start += len(part)
    state.last_attempt = max(state.last_attempt, origin.round)
    state.pending.append(
        Pending(
            commit=name,
            origin=origin,
            kappa_bits=kappa_bits,
            allotment=allotment,
            alice_tag=tags[0].hex(),
            bob_tag=tags[1].hex(),
            counts=totals,
            epsilon_is_counted=True,
        )
    )
    return origin


def _follow_kappa(store: Store, state: StoreState, origin: Origin, kappa_bits: int) -> None:
    """A round that states an ε must have one in its κ and its tag keys."""
    offset = state.heads["kappa"] + state.pledged_kappa()
    if origin.epsilon and not (
        origin.is_authenticated
        and offset >= state.kappa_exposed_to
        and bits_with_epsilon(store, "kappa", offset, kappa_bits) == kappa_bits
    ):
        raise PeerError("a round that states an ε, with preshared key that has none")
    # If the round is void, this κ stays in the pool. Bob's tag leaves only once it is spent.
    if state.role == "alice" and not origin.is_authenticated:
        state.kappa_exposed_to = max(state.kappa_exposed_to, offset + kappa_bits)


def try_tag(store: Store, state: StoreState, alice_tag: str) -> bool:
    """Bob commits his oldest pending round if this is its tag."""
    pending = state.pending[0]
    # Spent even if the tag is wrong: a forger gets one try at each key.
    spend_to(store, state, "tags", pending.commit)
    if is_genuine := hmac.compare_digest(alice_tag, pending.alice_tag):
        commit_oldest(store, state)
    return is_genuine


def commit_oldest(store: Store, state: StoreState) -> None:
    pending = state.pending.pop(0)
    spend_to(store, state, "kappa", state.heads["kappa"] + pending.kappa_bits)
    for pool in POOLS:
        state.tails[pool] += pending.allotment.of(pool)
    state.last_commit, state.last_tag = pending.commit, pending.bob_tag
    state.last_round = max(state.last_round, pending.origin.round)
    if (
        state.standing == "has_epsilon"
        and pending.allotment.total()
        and not pending.origin.has_epsilon
    ):
        # Both parties have chosen to drop it, or Bob would have refused the round.
        state.standing = "unsettled"
    gain = pending.allotment.total() - pending.kappa_bits - TAG_KEY_BITS
    state.wasted_tag_bits = max(0, state.wasted_tag_bits - max(0, gain))
    if not pending.epsilon_is_counted:
        state.epsilon_sum += pending.origin.epsilon or 0.0
    counts = pending.counts | {"rounds": 1}
    _add(state.totals, {"key_bits": counts["key_bits"]} if pending.is_counted else counts)


def discard_pending(
    store: Store, state: StoreState, reason: Reason, detail: str, now: float
) -> None:
    for pool in POOLS:
        store.erase_from(pool, state.tails[pool])
    for pending in state.pending:
        if not pending.is_counted:
            abort = LastAbort(round=pending.origin.round, reason=reason, detail=detail, time=now)
            _count_abort(state, abort, pending.counts | {"key_bits": 0})
    state.pending.clear()


def count_void(state: StoreState) -> None:
    """Note the tag keys that have bought nothing. Only while no round is pending."""
    wasted = state.heads["tags"] - max(state.last_commit, state.tags_counted or 0)
    # What a store of format 1 has lost, it may have lost to mere cuts.
    if state.tags_counted is not None:
        state.wasted_tag_bits += wasted
    state.tags_counted = state.heads["tags"]
    _add(state.totals, {"rounds_void": wasted // TAG_KEY_BITS})


def spend_epsilon(store: Store, guarantee: Guarantee) -> None:
    """Eve may try again and again, so every attempt counts, whether or not it commits."""
    with store.transaction() as state:
        state.epsilon_sum += guarantee.epsilon
        state.assumptions = list(dict.fromkeys([*state.assumptions, *guarantee.assumptions]))


def record_abort(store: Store, abort: LastAbort, totals: dict[str, int]) -> None:
    with store.transaction() as state:
        _count_abort(state, abort, totals)
        for index, pending in enumerate(state.pending):
            if pending.origin.round == abort.round:
                state.pending[index] = pending.model_copy(update={"is_counted": True})


def _count_abort(state: StoreState, abort: LastAbort, totals: dict[str, int]) -> None:
    state.last_attempt, state.last_abort = max(state.last_attempt, abort.round), abort
    _add(state.totals, totals | {"rounds": 1, "rounds_aborted": 1})
    _add(state.abort_reasons, {abort.reason: 1})


def _add(totals: dict[str, int], counts: dict[str, int]) -> None:
    for name, count in counts.items():
        totals[name] = totals.get(name, 0) + count
