"""What Alice's and Bob's state machines share: the rounds in flight on one connection."""

from abc import ABC, abstractmethod

from qke.common.defaults import POOL_CAPACITY_BITS
from qke.common.errors import PeerError
from qke.common.keys import commit, refill
from qke.common.keys.state import TAG_KEY_BITS, LastAbort, StoreState
from qke.common.protocol import wire
from qke.common.protocol.doubt import RoundsInDoubt
from qke.common.protocol.messages import (
    Abort,
    Commit,
    Hello,
    Outcomes,
    Ready,
    RoundMessage,
    Tag,
    Unavailable,
    Welcome,
)
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.world import Greeted, Notice, World
from qke.common.report import Reason
from qke.common.settings import Rules


class Stalled(PeerError):
    """The peer has not answered in time."""


class Session(ABC):
    """After a PeerError, call `close` and drop the connection. A new one starts a new session."""

    def __init__(self, world: World, rules: Rules) -> None:
        self.world = world
        self.rounds: dict[int, Round] = {}
        self.greeted = False
        self.latest_round = 0
        self._steps: dict[int, Steps[None]] = {}
        self._timeout = rules.round_timeout
        # As a greeting gives it.
        is_usual = rules.pool_capacity_bits == POOL_CAPACITY_BITS
        self._capacity = None if is_usual else rules.pool_capacity_bits
        self._opened = world.clock()
        self._preamble: list[bytes] = []
        self._in_doubt = RoundsInDoubt(world)

    @abstractmethod
    def _open(self, packet: wire.Packet) -> None:
        """Handle a message that belongs to no round so far."""

    def receive(self, packet: wire.Packet) -> None:
        message = packet.message
        if not isinstance(message, RoundMessage) or message.round > self.latest_round:
            self._open(packet)
        elif message.round in self.rounds:
            self._resume(self.rounds[message.round], packet)
        elif isinstance(message, Ready | Tag | Commit):
            raise PeerError("a tag for a round that has ended")
        # Anything else crossed our abort of its round.

    def receive_from_channel(self, packet: wire.Packet) -> None:
        message = packet.message
        if isinstance(message, Outcomes | Unavailable):
            # A batch that no round waits for belongs to one that was aborted.
            for round in [round for round in self.rounds.values() if round.batch == message.batch]:
                if isinstance(message, Unavailable):
                    self._abort(round, Aborted("channel_lost", message.detail))
                else:
                    self._resume(round, packet)

    def advance(self, channel_is_up: bool) -> None:  # noqa: B027
        """Start what is due. Call it after each input, and at least once a second."""

    def check_deadlines(self) -> None:
        waits = [round.last_active for round in self.rounds.values()]
        oldest = min(waits, default=None) if self.greeted else self._opened
        if oldest is not None and self.world.clock() - oldest > self._timeout:
            raise Stalled(f"no answer for {self._timeout:g} s")

    def lose_channel(self) -> None:
        for round in [round for round in self.rounds.values() if round.batch]:
            self._abort(round, Aborted("channel_lost", "the quantum channel went away"))

    def close(self, error: PeerError | None = None) -> None:
        reason: Reason = "bad_message" if error else "disconnected"
        if isinstance(error, Stalled):
            reason = "timeout"
        for round in list(self.rounds.values()):
            self._end(round, Aborted(reason, str(error or "the connection ended")))

    @property
    def _connection(self) -> bytes:
        """Both parties' nonces."""
        return self._preamble[0]

    def _greeted(self, context: bytes) -> None:
        self.greeted = True
        self._preamble = [context]
        self.world.emit(Greeted(context))

    def _report_recovery(self, before: StoreState, greeting: Hello | Welcome) -> None:
        state, emit = self.world.store.state, self.world.emit
        self._in_doubt.report()
        if state.refill != before.refill:
            emit(Notice(refill.describe(state.refill)))
        if problem := refill.unmatched_files(state, greeting.ledger, self.world.peer):
            emit(Notice(problem, "added key"))
        ours, theirs = (
            bits or POOL_CAPACITY_BITS for bits in (self._capacity, greeting.pool_capacity_bits)
        )
        if ours != theirs:
            problem = (
                f"pool_capacity_bits is {ours:,} here and {theirs:,} at {self.world.peer}; "
                "alice's fills both pools, while each side's own limits its key API, "
                "so set the same in both configs"
            )
            emit(Notice(problem, "capacity"))

    def _new_round(self, number: int) -> Round:
        self.latest_round = number
        self.rounds[number] = Round(number, self.world, self._preamble)
        return self.rounds[number]

    def _run(self, round: Round, steps: Steps[None]) -> None:
        self._steps[round.number] = steps
        self._resume(round, None)

    def _resume(self, round: Round, packet: wire.Packet | None) -> None:
        steps = self._steps[round.number]
        try:
            if packet is None:
                return next(steps)
            round.hear(packet)
            if not isinstance(packet.message, Abort):
                return steps.send(packet.message)
        except StopIteration:
            return self._end(round, None)
        except Aborted as aborted:
            return self._abort(round, aborted)
        self._end(round, Aborted(packet.message.reason, packet.message.detail))
        self._stop_if_tagged(round)

    def _abort(self, round: Round, aborted: Aborted) -> None:
        round.send(Abort(round=round.number, reason=aborted.reason, detail=aborted.detail))
        self._end(round, aborted)
        self._stop_if_tagged(round)

    def _stop_if_tagged(self, round: Round) -> None:
        # Later tags count on this round's offsets, so the stores must meet again first.
        if round.has_spent_tag_keys:
            state = "in doubt" if round.outcome == "in_doubt" else "void"
            raise PeerError(f"round {round.number} is {state}: its tags do not match")
        if round.is_staged:
            raise PeerError(f"an abort of round {round.number}, where its tag was due")

    def _end(self, round: Round, aborted: Aborted | None) -> None:
        del self.rounds[round.number], self._steps[round.number]
        round.count_time()
        # Only Bob's one try at her tag is final. What else ends a stored round may be forged.
        was_tried = self.world.role == "bob" and round.has_spent_tag_keys
        if aborted and round.is_staged and not was_tried:
            round.outcome = "in_doubt"
            self.world.in_doubt[round.number] = round.report, round.unverified_key
        report, result = round.report, round.result(aborted)
        report.outcome, report.finished = result.outcome, result.finished
        report.auth_bits_spent = TAG_KEY_BITS * round.has_spent_tag_keys
        if aborted:
            report.reason, report.detail = aborted.reason, aborted.detail
        if aborted and result.outcome == "aborted":
            now = self.world.wall_clock()
            abort = LastAbort(
                round=round.number, reason=aborted.reason, detail=aborted.detail, time=now
            )
            commit.record_abort(self.world.store, abort, report.totals())
        elif result.outcome == "aligned":
            # Sifting a recording has no tag of its own: the first key's tags cover it.
            self._preamble = round.transcript
        elif result.outcome == "committed":
            del self._preamble[1:]
        self.world.emit(report)
        self._ended(result)

    def _ended(self, result: RoundResult) -> None:  # noqa: B027
        """A hook for the party that plans rounds."""
