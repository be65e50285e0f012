"""Step 11 at Alice: the tags, and the commit of a round's key. No I/O."""

import hmac
from collections.abc import Callable

from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.keys import commit
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocol.authentication import round_tags
from qke.common.protocol.messages import Commit, Ready, Tag
from qke.common.protocol.round import Aborted, Round, Steps


def seal_and_commit(
    round: Round, kappa_bits: int, make_key: Callable[[Bits], Bits], unverified: Bits | None = None
) -> Steps[None]:
    # Once Bob is ready, he can check the tag after any cut or crash, so it cannot go to waste.
    ready = yield from round.expect(Ready)
    store, state = round.store, round.store.state
    kappa_offset = state.heads["kappa"] + state.pledged_kappa()
    if (ready.tag_offset, ready.kappa_offset) != (state.heads["tags"], kappa_offset):
        raise PeerError("a key made with the wrong part of the preshared key")
    key = make_key(store.read("kappa", kappa_offset, kappa_bits))
    if ready.shares.total() != len(key):
        raise PeerError("shares that do not add up to the key")
    made = key if unverified is None else unverified
    round.unverified_key = unverified
    with store.transaction() as state:
        tags = round_tags(commit.peek(store, state, "tags", 0, TAG_KEY_BITS), round.transcript, key)
        name = state.heads["tags"] + TAG_KEY_BITS
        totals = round.report.totals() | {"key_bits": len(made)}
        origin = commit.stage(
            store, state, round.origin, totals, name, key, ready.shares, kappa_bits, tags
        )
        commit.spend_to(store, state, "tags", name)
    round.is_staged = round.has_spent_tag_keys = True
    round.send(Tag(round=round.number, tag=tags[0]))

    reply = yield from round.expect(Commit)
    if store.state.pending[0].commit != name:
        raise PeerError("a commit out of order")
    if not hmac.compare_digest(reply.tag, tags[1]):
        raise Aborted("authentication", "Bob's tag does not match: a message was altered")
    with store.transaction() as state:
        commit.commit_oldest(store, state)
    round.note_committed(made, kappa_bits, origin)
