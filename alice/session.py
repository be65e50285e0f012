"""Alice's state machine for one connection: greet Bob, then keep rounds in flight. No I/O."""

from qke.alice.alignment import align
from qke.alice.planning.planner import Plan, Planner
from qke.alice.rounds import run_round
from qke.common.errors import PeerError, StoreError
from qke.common.keys import recovery, refill
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocol import wire
from qke.common.protocol.messages import Finished, Hello, Welcome
from qke.common.protocol.result import RoundResult
from qke.common.protocol.session import Session
from qke.common.protocol.world import Notice, ToPeer, World


class AliceSession(Session):
    def __init__(self, world: World, planner: Planner) -> None:
        super().__init__(world, planner.rules.round_timeout)
        self._planner = planner
        self._plans: dict[int, Plan] = {}
        self._may_plan = planner.reader is None
        self._finished = False
        state = world.store.state
        self._secret = bytes.fromhex(state.secret)
        self._hello = Hello(
            nonce=world.randomness.token(16),
            ledger=state.summary(),
            tags=[bytes.fromhex(pending.alice_tag) for pending in state.pending],
            least_kappa=planner.least_kappa if planner.rules.protocol == "improved" else 0,
            require_epsilon=planner.rules.require_epsilon,
        )
        self._is_resting = False
        self._tags_greeted = 0
        self.latest_round = state.last_attempt
        world.emit(ToPeer(wire.encode(wire.sealed(self._hello, self._secret, b""))))

    def advance(self, channel_is_up: bool) -> None:
        world, planner = self.world, self._planner
        while self.greeted and self._may_plan and (channel_is_up or planner.reader):
            in_flight = self._plans.values()
            plan = planner.next(world.store.state, in_flight, world.randomness, world.clock())
            if plan is None:
                break
            round = self._new_round(self.latest_round + 1)
            self._plans[round.number] = plan
            self._run(round, run_round(round, plan, planner))
        if self.greeted and not (self.rounds or planner.done or self._is_resting):
            self._rest_if_short()
        if self.greeted and planner.done and not self.rounds and not self._finished:
            self._finished = True
            if planner.reader:
                ending = Finished(reason=planner.done.reason, detail=planner.done.detail)
                world.emit(ToPeer(wire.encode(ending)))
            world.emit(planner.done)

    def _rest_if_short(self) -> None:
        state = self.world.store.state
        if not (shortage := self._planner.shortage(state)):
            return
        has_spent = state.heads["tags"] > self._tags_greeted
        if has_spent and state.level("tags") < TAG_KEY_BITS and not refill.is_stranded(state):
            raise PeerError("the reserve of tag keys has run out, and a new greeting refills it")
        if not self._planner.is_endless:
            raise StoreError(shortage)
        self._is_resting = True
        self.world.emit(Notice(shortage, "preshared key"))

    def _open(self, packet: wire.Packet) -> None:
        welcome, store = packet.message, self.world.store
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
        self._report_recovery(before, welcome.ledger)
        if self._hello.require_epsilon and not state.requires_epsilon:
            raise PeerError("a welcome that leaves key without an ε in the pools")
        self._tags_greeted = state.heads["tags"]
        self._greeted(self._hello.nonce + welcome.nonce)
        if self._planner.reader:
            round = self._new_round(self.latest_round + 1)
            self._run(round, align(round, self._planner.reader, self._planner.rules))

    def _ended(self, result: RoundResult) -> None:
        self._plans.pop(result.number, None)
        self._may_plan |= result.outcome == "aligned"
        self._planner.learn(result)
