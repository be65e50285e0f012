"""Bringing the two stores back into agreement at the start of a connection. No I/O."""

import hmac

from qke.common.errors import PeerError, StoreError
from qke.common.keys import commit
from qke.common.keys.state import POOLS, Store, StoreState, StoreSummary

START_OVER = "set the link up again with `qke init`"
RESTORED = (
    "is older than it should be, as if restored from a backup, and using it would reuse key; "
    f"put the current store back, or {START_OVER}"
)
_CUT = "the link broke before the tags"
VOID = "void: Bob did not accept Alice's tag for it, or for a round before it"


def check_link(state: StoreState, theirs: StoreSummary) -> None:
    if theirs.link != state.link:
        raise PeerError(
            f"a store from another `qke init` (link {theirs.link}, ours is {state.link}); "
            "give both parties the folders of one init"
        )


def check_summaries(role: str, alice: StoreSummary, bob: StoreSummary) -> None:
    """Find a store that has gone back in time. It lacks a write that always comes first.

    Tag keys prove nothing: Bob spends them on a forged tag too, which Alice knows nothing of.
    """
    refills_ahead = bob.refill.number - alice.refill.number
    # Alice is first to spend from Bob's pool, except in a refill.
    moved = sum(move.bits for move in bob.refill.moves if move.source == "bob" and refills_ahead)
    stale = None
    if (
        alice.last_commit > bob.last_commit
        or alice.heads.alice > bob.heads.alice
        or refills_ahead < 0
    ):
        stale = "bob"
    elif (
        bob.last_commit not in (alice.last_commit, *alice.pending)
        or bob.heads.bob - moved > alice.heads.bob
        or refills_ahead > 1
    ):
        stale = "alice"
    if stale == role:
        raise StoreError(f"this key store {RESTORED}")
    if stale:
        raise PeerError(f"a key store that {RESTORED}")


def resume_pending(
    store: Store, state: StoreState, alice: StoreSummary, tags: list[bytes], now: float
) -> None:
    """Bob tries the tags that Alice repeats for her pending rounds, and discards his others."""
    # First, since a failure later on would undo the spending and give a forger another try.
    _check_heads(state, alice)
    alice_tags = dict(zip(alice.pending, map(bytes.hex, tags), strict=False))
    while state.pending:
        name = state.pending[0].commit
        if name > state.heads["tags"] and name not in alice_tags:
            commit.discard_pending(store, state, "disconnected", _CUT, now)
        # Keys that are spent have had their one try.
        elif name <= state.heads["tags"] or not commit.try_tag(store, state, alice_tags[name]):
            commit.discard_pending(store, state, "authentication", VOID, now)


def settle_pending(
    store: Store, state: StoreState, bob: StoreSummary, bob_tag: bytes, now: float
) -> None:
    """Alice commits what Bob has committed, and voids the rest.

    Bob commits in order, so his last tag vouches for the rounds before it.
    """
    # Or someone could still bring him her tags, and he would commit what she has erased.
    if bob.pending:
        raise PeerError("a welcome from a Bob who has not accepted the greeting; see his log")
    commits = [pending.commit for pending in state.pending]
    settled = commits.index(bob.last_commit) + 1 if bob.last_commit in commits else 0
    if settled and not hmac.compare_digest(state.pending[settled - 1].bob_tag, bob_tag.hex()):
        raise PeerError("a commit whose tag does not match")
    for _ in range(settled):
        commit.commit_oldest(store, state)
    commit.discard_pending(store, state, "authentication", VOID, now)


def catch_up(store: Store, state: StoreState, theirs: StoreSummary) -> None:
    """Spend whatever the other party has spent."""
    _check_heads(state, theirs)
    for pool in POOLS:
        commit.spend_to(store, state, pool, theirs.heads.of(pool))
    commit.count_void(state)


def _check_heads(state: StoreState, theirs: StoreSummary) -> None:
    if any(theirs.heads.of(pool) > state.tails[pool] for pool in POOLS):
        raise PeerError("a ledger that has spent more key than was ever made")
