"""Alice's state machine for one connection: greet Bob, then keep rounds in flight. No I/O."""

from typing import Literal

from qke.alice.planning.planner import Plan, Planner
from qke.alice.rounds import run_round
from qke.common.errors import PeerError, StoreError
from qke.common.keys import recovery, refill, standing
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocol import wire
from qke.common.protocol.messages import Files, Finished, Hello, Welcome
from qke.common.protocol.result import RoundResult
from qke.common.protocol.session import Session
from qke.common.protocol.world import Notice, ToPeer, World

Phase = Literal["greeting", "aligning", "planning", "resting", "finished"]
# What Alice may start in each phase. Only a new greeting brings the key that ends a rest.
_MAY: dict[Phase, tuple[Literal["align", "plan", "stop"], ...]] = {
    "greeting": (),
    "aligning": ("align", "stop"),
    "planning": ("align", "plan", "stop"),
    "resting": (),
    "finished": (),
}


class AliceSession(Session):
    def __init__(self, world: World, planner: Planner) -> None:
        super().__init__(world, planner.rules)
        self._planner = planner
        self._plans: dict[int, Plan] = {}
        self._phase: Phase = "greeting"
        state = world.store.state
        self._secret = bytes.fromhex(state.secret)
        self._hello = Hello(
            nonce=world.randomness.token(16),
            ledger=state.summary(),
            tags=[bytes.fromhex(pending.alice_tag) for pending in state.pending],
            least_kappa=planner.kappa_to_ask_for,
            require_epsilon=planner.rules.require_epsilon,
            standing=standing.announce(state),
            pool_capacity_bits=self._capacity,
        )
        self._tags_greeted = 0
        self.latest_round = state.last_attempt
        world.emit(ToPeer(wire.encode(wire.sealed(self._hello, self._secret, b""))))

    def advance(self, channel_is_up: bool) -> None:
        source = self._planner.source
        if "align" in _MAY[self._phase]:
            self._align_if_wanted()
        if "plan" in _MAY[self._phase] and (channel_is_up or not source.uses_channel):
            self._start_rounds()
        if "stop" in _MAY[self._phase] and not self.rounds:
            self._finish_or_rest()

    def _align_if_wanted(self) -> None:
        source = self._planner.source
        source.advance(self.world, self._connection, is_idle=not self.rounds)
        if source.wants_alignment and not self.rounds:
            self._phase = "aligning"
            round = self._new_round(self.latest_round + 1)
            self._run(round, source.align(round))

    def _start_rounds(self) -> None:
        world, planner = self.world, self._planner
        while not planner.source.wants_alignment:
            in_flight = self._plans.values()
            plan = planner.next(world.store.state, in_flight, world.randomness, world.clock())
            if plan is None:
                break
            round = self._new_round(self.latest_round + 1)
            self._plans[round.number] = plan
            self._run(round, run_round(round, plan, planner))

    def _finish_or_rest(self) -> None:
        if not (done := self._planner.done):
            return self._rest_if_short()
        self._phase = "finished"
        if self._planner.source.has_end:
            self.world.emit(ToPeer(wire.encode(Finished(reason=done.reason, detail=done.detail))))
        self.world.emit(done)

    def _rest_if_short(self) -> None:
        store, state = self.world.store, self.world.store.state
        if reason := self._planner.wants_greeting:
            raise PeerError(reason)
        if not (shortage := self._planner.shortage(state)):
            return
        has_spent = state.heads["tags"] > self._tags_greeted
        if has_spent and state.level("tags") < TAG_KEY_BITS and not refill.is_stranded(store):
            raise PeerError("the reserve of tag keys has run out, and a new greeting refills it")
        if not self._planner.is_endless:
            raise StoreError(shortage)
        self._phase = "resting"
        self.world.emit(Notice(shortage, "preshared key"))

    def _open(self, packet: wire.Packet) -> None:
        welcome, store = packet.message, self.world.store
        if self.greeted and isinstance(welcome, Files):
            return self._planner.source.hear(self.world, self._connection, welcome)
        if self.greeted or not isinstance(welcome, Welcome):
            raise PeerError(f"an unexpected {wire.NAMES[type(welcome)]} message")
        recovery.check_link(store.state, welcome.ledger)
        wire.check_seal(welcome, self._secret, self._hello.nonce)
        recovery.check_summaries("alice", self._hello.ledger, welcome.ledger)
        before = store.state
        with store.transaction() as state:
            now = self.world.wall_clock()
            recovery.settle_pending(store, state, welcome.ledger, welcome.last_tag, now)
            if welcome.ledger.refill != state.refill:
                refill.apply(store, state, welcome.ledger.refill)
            recovery.catch_up(store, state, welcome.ledger)
        self._report_recovery(before, welcome)
        if self._hello.require_epsilon and not state.requires_epsilon:
            raise PeerError("a welcome that leaves key without an ε in the pools")
        if standing.needs_purge(store):
            raise PeerError(standing.PURGE_IS_DUE)
        self._tags_greeted = state.heads["tags"]
        self._greeted(self._hello.nonce + welcome.nonce)
        self._phase = "planning"
        self._planner.connected()
        self._align_if_wanted()

    def _ended(self, result: RoundResult) -> None:
        self._plans.pop(result.number, None)
        if result.outcome == "aligned":
            self._phase = "planning"
        self._planner.learn(result)
