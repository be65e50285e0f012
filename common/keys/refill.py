"""Topping up the preshared key at a greeting, from the users' files and the pools. No I/O.

Bob decides and applies a refill, and keeps its record until the next. Alice applies the same record
when she hears of it. Nothing else is spent or committed in between, so the pools stay in step.
"""

from qke.common.errors import PeerError
from qke.common.keys import allotment, commit, withholding
from qke.common.keys.state import (
    APPLICATION_POOLS,
    TAG_KEY_BITS,
    Move,
    Origin,
    Pool,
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
KAPPA_USED_UP = (
    "no round can run: the preshared key is used up, as `original` never replaces it; "
    f"run `improved`, which refills it from the pool, or {ADD_KEY}"
)


def tag_share(bits: int) -> int:
    """Of the users' own key, half pays for tags, and the rest is κ."""
    return bits // (2 * TAG_KEY_BITS) * TAG_KEY_BITS


def is_stranded(state: StoreState) -> bool:
    """Whether only the users' own key can pay for another round's tags."""
    within_reach = state.level("tags") + sum(map(state.level, APPLICATION_POOLS))
    return within_reach < TAG_KEY_BITS and not state.pending


def tags_used_up(state: StoreState) -> str:
    return NO_TAGS_WITH_EPSILON if state.withheld.total() else TAGS_USED_UP


def decide(
    store: Store, state: StoreState, alice: StoreSummary, least_kappa: int, requires_epsilon: bool
) -> None:
    """Bob applies what is due, and records it for Alice."""
    if switch := withholding.plan(store, state, requires_epsilon):
        withholding.apply(store, state, switch)
    due = plan(state, alice, least_kappa)
    if due or switch:
        due = due or Refill(number=state.refill.number + 1, added=[], moves=[])
        apply(store, state, due)
        state.refill = due.model_copy(update={"switch": switch})


def plan(state: StoreState, alice: StoreSummary, least_kappa: int) -> Refill | None:
    """Bob's decision. The two stores agree, and no round is pending."""
    files = [file for file in state.added if file.check in alice.added]
    tags = state.level("tags") + sum(tag_share(file.bits) for file in files)
    kappa = state.level("kappa") + sum(file.bits - tag_share(file.bits) for file in files)
    spare = {pool: state.level(pool) for pool in APPLICATION_POOLS}
    moves: list[Move] = []

    def top_up(target: Pool, level: int, least: int, goal: int) -> None:
        if level + sum(spare.values()) < least:
            return
        for source in sorted(spare, key=spare.__getitem__, reverse=True):
            if bits := min(goal - level, spare[source]):
                offset = state.heads[source] + state.level(source) - spare[source]
                moves.append(Move(source=source, offset=offset, bits=bits, target=target))
                level, spare[source] = level + bits, spare[source] - bits

    # Only enough to go on with: new key brings both back to their usual levels.
    if kappa < least_kappa:
        top_up("kappa", kappa, least_kappa, least_kappa)
    if tags < allotment.RESERVE_GOAL // 8:
        top_up("tags", tags, TAG_KEY_BITS, allotment.RESERVE_GOAL // 4)
    if not (files or moves):
        return None
    return Refill(number=state.refill.number + 1, added=[file.check for file in files], moves=moves)


def apply(store: Store, state: StoreState, refill: Refill) -> None:
    if state.pending or refill.number != state.refill.number + 1:
        raise PeerError("a refill out of order")
    if refill.switch:
        withholding.apply(store, state, refill.switch)
    _adopt_files(store, state, refill.added)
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
    news = [withholding.describe(refill.switch)] if refill.switch else []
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
