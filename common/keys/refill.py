"""Topping up the preshared key at a greeting, from the users' files and the pools. No I/O.

Bob decides and applies a refill, and keeps its record until the next. Alice applies the same record
when she hears of it. Nothing else is spent or committed in between, so the pools stay in step.
"""

from dataclasses import dataclass

from qke.common.errors import PeerError
from qke.common.keys import allotment, commit, withholding
from qke.common.keys.state import (
    APPLICATION_POOLS,
    POOLS,
    TAG_KEY_BITS,
    Move,
    Origin,
    Pool,
    PoolBits,
    Purge,
    Refill,
    Store,
    StoreState,
    StoreSummary,
)

PRESHARED = Origin(round=0, protocol="preshared")
ADD_KEY = "stop both parties, and give each the same new random file with `qke preshare add`"
TAGS_USED_UP = (
    f"no round can run: the reserve of tag keys is used up, and so is the pool; {ADD_KEY}"
)
NO_TAGS_WITH_EPSILON = (
    "no round can run: require_epsilon is set, and all key that is left for tags is without an ε, "
    f"so nothing made under it would have one; {ADD_KEY}"
)
_POOL_LACKS_EPSILON = (
    "no round can run: the reserve of tag keys is used up, and the key in the pool has no ε, so "
    f"nothing made under it would have one; {ADD_KEY}"
)
KAPPA_USED_UP = (
    "no round can run: the preshared key is used up, as `original` never replaces it; "
    f"run `improved`, which refills it from the pool, or {ADD_KEY}"
)


def tag_share(bits: int) -> int:
    """Of the users' own key, half pays for tags, and the rest is κ."""
    return bits // (2 * TAG_KEY_BITS) * TAG_KEY_BITS


@dataclass(frozen=True)
class Stock:
    """The key that can pay for rounds: what is preshared, and what a refill could add to it."""

    tags: int
    kappa: int
    spare: int

    @classmethod
    def of(cls, store: Store, needs_epsilon: bool) -> "Stock":
        state = store.state

        def usable(pool: Pool, start: int = 0) -> int:
            start = max(start, state.heads[pool])
            return commit.bits_with_epsilon(store, pool, start, state.tails[pool] - start)

        if not needs_epsilon:
            spare = sum(map(state.level, APPLICATION_POOLS))
            return cls(state.level("tags"), state.level("kappa"), spare)
        spare = sum(map(usable, APPLICATION_POOLS))
        return cls(usable("tags"), usable("kappa", state.kappa_exposed_to), spare)

    @property
    def most_kappa(self) -> int:
        """After a refill that leaves enough for one round's tags."""
        spare = self.spare - max(0, TAG_KEY_BITS - self.tags)
        return self.kappa + spare if spare >= 0 else 0


def is_stranded(store: Store) -> bool:
    """Whether only the users' own key can pay for another round's tags."""
    state = store.state
    if state.pending or state.level("tags") >= TAG_KEY_BITS:
        return False
    stock = Stock.of(store, needs_epsilon=state.standing == "has_epsilon")
    return stock.tags + stock.spare < TAG_KEY_BITS


def tags_used_up(state: StoreState) -> str:
    if state.withheld.total():
        return NO_TAGS_WITH_EPSILON
    has_pool = sum(map(state.level, APPLICATION_POOLS)) >= TAG_KEY_BITS
    return _POOL_LACKS_EPSILON if has_pool and state.standing == "has_epsilon" else TAGS_USED_UP


def key_wanted(store: Store) -> str | None:
    """Why the link waits for the users' own key, if it does."""
    state, abort = store.state, store.state.last_abort
    if is_stranded(store):
        return tags_used_up(state)
    is_latest = abort and abort.round > state.last_round
    return abort.detail if abort and is_latest and abort.reason == "too_little_kappa" else None


def decide(
    store: Store,
    state: StoreState,
    alice: StoreSummary,
    least_kappa: int,
    requires_epsilon: bool,
    keeps_epsilon: bool,
) -> None:
    """Bob applies what is due, and records it for Alice.

    If the link `keeps_epsilon`, no key without one stays in the preshared key, or enters it.
    """
    erased = state.withheld.total() if state.erase_withheld or alice.erase_withheld else 0
    if erased:
        withholding.erase(store, state, erased)
    if switch := withholding.plan(store, state, requires_epsilon):
        withholding.apply(store, state, switch)
    unfit = withholding.without_epsilon(store, state) if keeps_epsilon else PoolBits()
    due = plan(state, alice, least_kappa, unfit)
    if due or switch or erased:
        due = due or Refill(number=state.refill.number + 1, added=[], moves=[])
        apply(store, state, due)
        state.refill = due.model_copy(update={"erased": erased or None, "switch": switch})


def plan(
    state: StoreState, alice: StoreSummary, least_kappa: int, unfit: PoolBits
) -> Refill | None:
    """Bob's decision, without the `unfit` bits. The two stores agree, and no round is pending."""
    files = [file for file in state.added if file.check in alice.added]
    fit = {pool: state.level(pool) - unfit.of(pool) for pool in POOLS}
    tags = fit["tags"] + sum(tag_share(file.bits) for file in files)
    kappa = fit["kappa"] + sum(file.bits - tag_share(file.bits) for file in files)
    spare = {pool: fit[pool] for pool in APPLICATION_POOLS}
    moves: list[Move] = []

    def top_up(target: Pool, level: int, least: int, goal: int) -> None:
        if level + sum(spare.values()) < least:
            return
        for source in sorted(spare, key=spare.__getitem__, reverse=True):
            if bits := min(goal - level, spare[source]):
                offset = state.heads[source] + fit[source] - spare[source]
                moves.append(Move(source=source, offset=offset, bits=bits, target=target))
                level, spare[source] = level + bits, spare[source] - bits

    # Only enough to go on with: new key brings both back to their usual levels.
    if kappa < least_kappa:
        top_up("kappa", kappa, least_kappa, least_kappa)
    if tags < allotment.RESERVE_GOAL // 8:
        top_up("tags", tags, TAG_KEY_BITS, allotment.RESERVE_GOAL // 4)
    purge = None
    if unfit.tags or unfit.kappa or (moves and unfit.total()):
        purge = Purge(heads=state.summary().heads, bits=unfit)
    if not (files or moves or purge):
        return None
    added = [file.check for file in files]
    return Refill(number=state.refill.number + 1, added=added, moves=moves, purge=purge)


def apply(store: Store, state: StoreState, refill: Refill) -> None:
    if state.pending or refill.number != state.refill.number + 1:
        raise PeerError("a refill out of order")
    if refill.erased:
        withholding.erase(store, state, refill.erased)
    if refill.switch:
        withholding.apply(store, state, refill.switch)
    if refill.purge:
        withholding.purge(store, state, refill.purge)
    _adopt_files(store, state, refill.added)
    if refill.added and state.standing != "has_epsilon":
        state.standing = "unsettled"
    for move in refill.moves:
        commit.spend_to(store, state, move.source, min(move.offset, state.tails[move.source]))
        if move.offset != state.heads[move.source] or move.bits > state.level(move.source):
            raise PeerError("a refill from the wrong place in the pool")
        commit.transfer(store, state, move.source, move.target, move.bits)
        state.refilled_bits += move.bits
    state.refill = refill


def describe(refill: Refill) -> str:
    sources = ["the added key, which both parties hold"] if refill.added else []
    if moved := sum(move.bits for move in refill.moves):
        sources.append(f"{moved:,} bits of the pool")
    news = [f"erased {refill.erased:,} withheld bits"] if refill.erased else []
    if refill.switch:
        news.append(withholding.describe(refill.switch))
    if refill.purge and (erased := refill.purge.bits.tags + refill.purge.bits.kappa):
        news.append(f"erased {erased:,} bits of preshared key that had no ε")
    if sources:
        news.append(f"topped up the preshared key with {' and '.join(sources)}")
    return "; ".join(news)


def unmatched_files(ours: StoreState, theirs: StoreSummary, peer: str) -> str | None:
    """What to tell the user of added key that a greeting has left unused."""
    others = set(theirs.added) - set(ours.refill.added)
    if ours.added and others:
        return f"the files of `qke preshare add` differ, so neither is used; {ADD_KEY}"
    if ours.added:
        return f"added key waits until {peer} has the same file from `qke preshare add`"
    if others:
        return f"{peer} has added key; stop this party, and give `qke preshare add` the same file"
    return None


def _adopt_files(store: Store, state: StoreState, checks: list[str]) -> None:
    """Files from before the last of these found no match, and are dropped."""
    waiting, end = {file.check: file for file in state.added}, 0
    for check in checks:
        if not (file := waiting.pop(check, None)):
            raise PeerError("a refill with preshared key that was never added here")
        bits, cut = store.read("added", file.start, file.bits), tag_share(file.bits)
        commit.append(store, state, "tags", bits[:cut], PRESHARED)
        commit.append(store, state, "kappa", bits[cut:], PRESHARED)
        end = max(end, file.start + file.bits)
    store.erase_before("added", end)
    state.added = [file for file in state.added if file.start >= end]
