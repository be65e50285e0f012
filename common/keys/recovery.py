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
    stale = None
    if alice.last_commit > bob.last_commit or alice.heads.alice > bob.heads.alice:
        stale = "bob"
    elif (
        bob.last_commit not in (alice.last_commit, *alice.pending)
        or bob.heads.bob > alice.heads.bob
    ):
        stale = "alice"
    if stale == role:
        raise StoreError(f"this key store {RESTORED}")
    if stale:
        raise PeerError(f"a key store that {RESTORED}")


def settle_pending(store: Store, state: StoreState, bob: StoreSummary, bob_tag: bytes) -> None:
    """Alice commits what Bob has committed, and voids the rest.

    Bob commits in order, so his last tag vouches for the rounds before it.
    """
    commits = [pending.commit for pending in state.pending]
    settled = commits.index(bob.last_commit) + 1 if bob.last_commit in commits else 0
    if settled and not hmac.compare_digest(state.pending[settled - 1].bob_tag, bob_tag.hex()):
        raise PeerError("a commit whose tag does not match")
    for _ in range(settled):
        commit.commit_oldest(store, state)
    commit.void_pending(store, state)


def catch_up(store: Store, state: StoreState, theirs: StoreSummary) -> None:
    """Spend whatever the other party has spent."""
    if any(theirs.heads.of(pool) > state.tails[pool] for pool in POOLS):
        raise PeerError("a ledger that has spent more key than was ever made")
    for pool in POOLS:
        commit.spend_to(store, state, pool, theirs.heads.of(pool))
