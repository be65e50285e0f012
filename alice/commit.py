"""Step 11 at Alice: the tags, and the commit of a round's key. No I/O."""

import hmac
from collections.abc import Callable

from qke.alice.planning.shares import NO_KAPPA, KappaGoal, share_out
from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.keys import commit
from qke.common.keys.state import TAG_KEY_BITS, Shares
from qke.common.protocol.authentication import round_tags
from qke.common.protocol.messages import (
    Commit,
    Tag,
)
from qke.common.protocol.round import Aborted, NewKey, Round, Steps


def seal_and_commit(
    round: Round,
    kappa_bits: int,
    make_key: Callable[[Bits], Bits],
    goal: KappaGoal = NO_KAPPA,
    unverified: Bits | None = None,
) -> Steps[None]:
    store, report = round.store, round.report
    kappa_offset = store.state.heads["kappa"] + store.state.pledged_kappa()
    key = make_key(store.read("kappa", kappa_offset, kappa_bits))
    made = key if unverified is None else unverified
    with store.transaction() as state:
        tag_offset = state.heads["tags"]
        tag_keys = commit.take(store, state, "tags", TAG_KEY_BITS)
        shares = share_out(len(key), kappa_bits, state, goal) if key else Shares()
        header = Tag(
            round=round.number, tag_offset=tag_offset, kappa_offset=kappa_offset, shares=shares
        )
        ours, bobs = round_tags(tag_keys, round.transcript, header, key)
        commit.stage(store, state, report, key, len(made), shares, kappa_bits, bobs)
        name = state.pending[-1].commit
    report.auth_bits_spent = TAG_KEY_BITS
    round.send(header.model_copy(update={"tag": ours}))

    reply = yield from round.expect(Commit)
    if store.state.pending[0].commit != name:
        raise PeerError("a commit out of order")
    if not hmac.compare_digest(reply.tag, bobs):
        raise Aborted("authentication", "Bob's tag does not match: a message was altered")
    with store.transaction() as state:
        commit.commit_oldest(store, state)
    report.committed(len(made), kappa_bits)
    round.world.emit(NewKey(made))
