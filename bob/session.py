"""Bob's state machine for one connection: answer Alice's greeting, then her proposals. No I/O."""

from qke.bob.acceptance import Policy
from qke.bob.rounds import run_round
from qke.bob.sources import Offer
from qke.common.errors import PeerError, QkeError
from qke.common.keys import recovery, refill, standing
from qke.common.limits import MAX_QUBITS, WINDOW
from qke.common.protocol import wire
from qke.common.protocol.messages import (
    Abort,
    FileDone,
    Finished,
    Hello,
    NextFile,
    Proposal,
    Welcome,
)
from qke.common.protocol.result import RoundResult
from qke.common.protocol.session import Session
from qke.common.protocol.world import Done, Notice, ToPeer, World


class BobSession(Session):
    def __init__(self, world: World, policy: Policy) -> None:
        super().__init__(world, policy.rules)
        self._policy = policy
        self._will_hear_the_end = False

    def advance(self, channel_is_up: bool) -> None:
        if self.greeted:
            self._policy.source.advance(self.world, self._connection, is_idle=not self.rounds)
        # An Alice without a recording waits in silence for her channel.
        is_overdue = self.world.clock() - self._opened > self._timeout
        if self._policy.source.has_end and self.greeted and not self.latest_round and is_overdue:
            self.world.emit(Done("refused", "Alice has offered no recording; give both --raw"))

    def _open(self, packet: wire.Packet) -> None:
        message = packet.message
        if isinstance(message, Hello) and not self.greeted:
            self._welcome(message)
        elif isinstance(message, Proposal) and self.greeted:
            held = sum(round.raw.count for round in self.rounds.values() if round.raw)
            if len(self.rounds) >= WINDOW or held + message.raw.count > MAX_QUBITS:
                raise PeerError("more rounds at once than the limit")
            round = self._new_round(message.round)
            round.hear(packet)
            self._run(round, run_round(round, message, self._policy))
        elif isinstance(message, Offer) and self.greeted and not self.rounds:
            self._will_hear_the_end |= isinstance(message, NextFile)
            round = self._new_round(message.round)
            round.hear(packet)
            self._run(round, self._policy.source.align(round, message))
        elif isinstance(message, Abort) and self.greeted and self._policy.source.has_end:
            # Alice has refused her recording before offering it, and `finished` will say why.
            self.latest_round = message.round
        elif isinstance(message, FileDone) and self.greeted:
            self._policy.source.hear(self.world, self._connection, message)
        elif isinstance(message, Finished) and self.greeted:
            if self._policy.source.has_end:
                self.world.emit(Done(message.reason, message.detail))
        else:
            raise PeerError(f"an unexpected {wire.NAMES[type(message)]} message")

    def _ended(self, result: RoundResult) -> None:
        self._will_hear_the_end |= result.outcome == "aligned"
        # An Alice without a recording never says that she has finished. One who has aligned, or
        # has a series, does once her other rounds have ended.
        if (
            self._policy.source.has_end
            and result.reason == "refused"
            and not self._will_hear_the_end
        ):
            self.world.emit(Done("refused", result.detail))

    def _welcome(self, hello: Hello) -> None:
        store, alice = self.world.store, hello.ledger
        before, nonce = store.state, self.world.randomness.token(16)
        secret = bytes.fromhex(before.secret)

        def answer() -> None:
            state = store.state
            last_tag = bytes.fromhex(state.last_tag)
            welcome = Welcome(
                nonce=nonce,
                ledger=state.summary(),
                last_tag=last_tag,
                pool_capacity_bits=self._capacity,
            )
            self.world.emit(ToPeer(wire.encode(wire.sealed(welcome, secret, hello.nonce))))

        try:
            recovery.check_link(before, alice)
            wire.check_seal(hello, secret, b"")
            recovery.check_summaries("bob", alice, before.summary())
        except QkeError:
            # So that Alice too can name what is wrong.
            answer()
            raise
        is_behind = alice.heads.tags < before.heads["tags"] or alice.refill != before.refill
        with store.transaction() as state:
            recovery.resume_pending(store, state, alice, hello.tags, self.world.wall_clock())
            recovery.catch_up(store, state, alice)
            if not is_behind:
                # A commit that Alice has yet to hear of may have dropped the ε.
                if alice.last_commit == state.last_commit:
                    standing.adopt(state, hello.standing)
                requires = hello.require_epsilon or self._policy.rules.require_epsilon
                keeps = hello.standing == state.standing == "has_epsilon"
                refill.decide(store, state, alice, hello.least_kappa, requires, keeps)
        answer()
        self._report_recovery(before, hello)
        if is_behind:
            # It may be a replay, which must not buy a forger one try after another.
            raise PeerError("a greeting from before the last refill or void round")
        if refill.is_stranded(store):
            self.world.emit(Notice(refill.tags_used_up(store.state), "preshared key"))
        self._greeted(hello.nonce + nonce)
        self._policy.source.connected()
