"""Step 11 at Bob: the tags, and the commit of a round's key. No I/O."""

import hmac
from collections.abc import Callable

from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.keys import commit
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocol.authentication import round_tags
from qke.common.protocol.messages import (
    Commit,
    Tag,
)
from qke.common.protocol.round import Aborted, NewKey, Round, Steps


def verify_and_commit(
    round: Round, kappa_bits: int, make_key: Callable[[Bits], Bits], unverified: Bits | None = None
) -> Steps[None]:
    header = yield from round.expect(Tag)
    store, report, state = round.store, round.report, round.store.state
    if (header.tag_offset, header.kappa_offset) != (state.heads["tags"], state.heads["kappa"]):
        raise PeerError("a tag made with the wrong part of the preshared key")
    if state.level("tags") < TAG_KEY_BITS or state.level("kappa") < kappa_bits:
        raise PeerError("a tag made with preshared key that does not exist")
    key = make_key(store.read("kappa", header.kappa_offset, kappa_bits))
    made = key if unverified is None else unverified
    with store.transaction() as state:
        # Spent even if the tag is wrong: a forger gets one try at each key.
        tag_keys = commit.take(store, state, "tags", TAG_KEY_BITS)
        alices, ours = round_tags(tag_keys, round.transcript[:-1], header, key)
        genuine = hmac.compare_digest(header.tag, alices) and header.shares.total() == len(key)
        if genuine:
            commit.stage(store, state, report, key, len(made), header.shares, kappa_bits, ours)
            commit.commit_oldest(store, state)
    report.auth_bits_spent = TAG_KEY_BITS
    if not genuine:
        raise Aborted(
            "authentication",
            "Alice's tag does not match: a message was altered, or the keys differ",
        )
    report.committed(len(made), kappa_bits)
    round.world.emit(NewKey(made))
    round.send(Commit(round=round.number, tag=ours))
