"""Step 11 at Bob: the tags, and the commit of a round's key. No I/O."""

from collections.abc import Callable

from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.keys import commit
from qke.common.keys.allotment import NO_KAPPA, KappaGoal, allot
from qke.common.keys.state import TAG_KEY_BITS, PoolBits
from qke.common.protocol import wire
from qke.common.protocol.authentication import round_tags
from qke.common.protocol.messages import Commit, Ready, Tag
from qke.common.protocol.round import Aborted, Round, Steps


def verify_and_commit(
    round: Round,
    kappa_bits: int,
    make_key: Callable[[Bits], Bits],
    goal: KappaGoal = NO_KAPPA,
    unverified: Bits | None = None,
) -> Steps[None]:
    store, state = round.store, round.store.state
    # Alice tags rounds in the order in which Bob gets ready, so he knows which bits will serve.
    pledged_tags, pledged_kappa = state.pledged_tags(), state.pledged_kappa()
    lacks_tags = state.level("tags") < pledged_tags + TAG_KEY_BITS
    if lacks_tags or state.level("kappa") < pledged_kappa + kappa_bits:
        raise PeerError("a round that needs more preshared key than there is")
    key = make_key(store.read("kappa", state.heads["kappa"] + pledged_kappa, kappa_bits))
    made = key if unverified is None else unverified
    round.unverified_key = unverified
    with store.transaction() as state:
        ready = Ready(
            round=round.number,
            tag_offset=state.heads["tags"] + pledged_tags,
            kappa_offset=state.heads["kappa"] + pledged_kappa,
            shares=allot(len(key), kappa_bits, state, goal) if key else PoolBits(),
        )
        # These tags stay in the store. Their keys are spent only when a tag of Alice's is tried.
        tag_keys = commit.peek(store, state, "tags", pledged_tags, TAG_KEY_BITS)
        tags = round_tags(tag_keys, [*round.transcript, wire.encode(ready)], key)
        name = ready.tag_offset + TAG_KEY_BITS
        totals = round.report.totals() | {"key_bits": len(made)}
        origin = commit.stage(
            store, state, round.origin, totals, name, key, ready.shares, kappa_bits, tags
        )
    round.is_staged = True
    round.send(ready)

    hers = yield from round.expect(Tag)
    if store.state.pending[0].commit != name:
        raise PeerError("a tag out of order")
    with store.transaction() as state:
        is_genuine = commit.try_tag(store, state, hers.tag.hex())
    round.has_spent_tag_keys = True
    if not is_genuine:
        raise Aborted(
            "authentication",
            "Alice's tag does not match: a message was altered, or the keys differ",
        )
    round.note_committed(made, kappa_bits, origin)
    round.send(Commit(round=round.number, tag=tags[1]))
