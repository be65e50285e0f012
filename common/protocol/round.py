"""One party's view of one round.

A round's steps are a generator. It sends with `round.send`, and pauses in `yield from
round.expect(...)` until the session resumes it with the next message.
"""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.keys import commit, standing
from qke.common.keys.state import Origin
from qke.common.limits import MAX_TRANSCRIPT_BYTES
from qke.common.protocol import wire
from qke.common.protocol.batch_bits import fair_coins
from qke.common.protocol.messages import Message, RoundMessage
from qke.common.protocol.result import RoundResult, Signals
from qke.common.protocol.sampling import biased_bits
from qke.common.protocol.terms import Calibration, PaperTerms, Qubits, Raw, Terms
from qke.common.protocol.world import NewKey, ToChannel, ToPeer, World
from qke.common.report import Outcome, Reason, RoundReport, Traffic
from qke.common.security.assumptions import Guarantee
from qke.common.security.sample_counts import SampleCounts

Result = TypeVar("Result")
Expected = TypeVar("Expected", bound=Message)
Steps: TypeAlias = Generator[None, Message, Result]


class Aborted(Exception):
    """An ordinary end of a round without key."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason: Reason = reason
        self.detail = "".join(filter(str.isprintable, detail))[:600]


class Round:
    def __init__(self, number: int, world: World, preamble: list[bytes]) -> None:
        self.number = number
        self.world = world
        self.store = world.store
        self.randomness = world.randomness
        self.connection = preamble[0]  # both parties' nonces
        self.transcript = list(preamble)
        self._preamble_frames = len(preamble)
        self.started = self.last_active = world.clock()
        self.report = RoundReport(number, started=self.started)
        self.outcome: Outcome = "aborted"
        # An alignment has none of the next five.
        self.raw: Raw | None = None
        self.terms: Terms | None = None
        self.signals: Signals | None = None
        self.counts: SampleCounts | None = None
        self.guarantee: Guarantee | None = None
        self.sample_errors: Bits | None = None
        self.sifted_bits = 0
        self.awaited: tuple[type[Message], ...] = ()
        self.batch: bytes | None = None  # while this party depends on the channel
        self.is_staged = False  # its key is in the store, and awaits the commit
        self.has_spent_tag_keys = False
        self.unverified_key: Bits | None = None  # which no store holds
        self._longest_frame = 0
        self._transcript_bytes = sum(map(len, preamble))
        self._stage = Message.stage

    def send(self, message: Message) -> None:
        frame = wire.encode(message)
        self._stage = message.stage
        self.count_time()
        self._record(wire.Packet(message, frame), outgoing=True)
        self.world.emit(ToPeer(frame) if isinstance(message, RoundMessage) else ToChannel(frame))

    def expect(self, *kinds: type[Expected]) -> Steps[Expected]:
        self.awaited = kinds
        self.count_time()
        message = yield
        if not isinstance(message, kinds):
            wanted = " or ".join(wire.NAMES[kind] for kind in kinds)
            raise PeerError(f"a {wire.NAMES[type(message)]} message where {wanted} was due")
        return message

    def begin(self, raw: Raw, terms: Terms) -> None:
        self.raw, self.terms = raw, terms
        self.report.protocol = terms.protocol
        if isinstance(terms, PaperTerms):
            self.report.code, self.report.threshold = terms.code.name, terms.threshold

    def choose_bases(self, qubits: Qubits) -> tuple[Bits, bytes]:
        """1 for X, and the same for the channel. Until `note_measured`, the round depends on it."""
        report, self.batch = self.report, qubits.batch
        report.qubits_sent = report.qubits_prepared = qubits.count
        report.z_basis = qubits.z_basis
        if qubits.z_basis == 0.5:
            return fair_coins(self.randomness, qubits.count)
        bases = biased_bits(self.randomness, 1 - qubits.z_basis, qubits.count)
        return bases, bases.data

    def note_measured(self, qubits: Qubits, sent: int, detected: int) -> None:
        sent, detected = max(sent, qubits.count), min(detected, qubits.count)
        self.signals, self.batch = Signals(sent, qubits.count, detected, qubits.z_basis), None
        self.report.qubits_sent, self.report.qubits_detected = sent, detected

    def note_sifted(self, bits: int) -> None:
        self.sifted_bits = self.report.sifted_bits = bits

    def spend_epsilon(self, guarantee: Guarantee) -> None:
        """Call it before the sample is drawn. The key has this ε, if its tag keys have one."""
        if not commit.may_tag_with_epsilon(self.store):
            return
        self.guarantee = guarantee
        self.report.epsilon = guarantee.epsilon
        self.report.assumptions = list(guarantee.assumptions)
        commit.spend_epsilon(self.store, guarantee)

    @property
    def origin(self) -> Origin:
        return Origin(
            round=self.number,
            protocol=self.terms.protocol if self.terms else "",
            epsilon=self.guarantee.epsilon if self.guarantee else None,
        )

    def note_committed(self, key: Bits, kappa_bits: int, origin: Origin) -> None:
        self.outcome, self.report.key_bits = "committed", len(key)
        if why := standing.why_no_epsilon(origin, self.store.state):
            self.report.withdraw_epsilon(why)
        if kappa_bits:
            self.report.preshared_bits_spent = kappa_bits
        self.world.emit(NewKey(key))

    def result(self, aborted: Aborted | None = None) -> RoundResult:
        return RoundResult(
            self.number,
            self.outcome,
            aborted.reason if aborted else None,
            aborted.detail if aborted else "",
            isinstance(self.terms, Calibration),
            self.signals,
            self.sifted_bits,
            self.counts,
            self._longest_frame,
            self.started,
            self.last_active,
            self.sample_errors,
            self.terms is None,
        )

    @property
    def own_frames(self) -> list[bytes]:
        return self.transcript[self._preamble_frames :]

    def forget_earlier_alignments(self) -> None:
        """No key will come of them, so no tag need cover them. Both parties must do it alike."""
        self.transcript, self._preamble_frames = [self.connection, *self.own_frames], 1
        self._transcript_bytes = sum(map(len, self.transcript))

    def fresh(self) -> bytes:
        """A receipt's nonce. Draw it only once the act is done."""
        return self.randomness.token(16)

    def hear(self, packet: wire.Packet) -> None:
        self.last_active = self.world.clock()
        self._record(packet, outgoing=False)

    def count_time(self) -> None:
        """Charge the time since this round last woke or spoke to its current stage."""
        now = self.world.clock()
        self.report.add_time(self._stage, now - self.last_active)
        self.last_active = now

    def _record(self, packet: wire.Packet, outgoing: bool) -> None:
        message, size = packet.message, len(packet.frame)
        other = "channel"
        if isinstance(message, RoundMessage):
            other = self.world.peer
            self.transcript.append(packet.frame)
            self._transcript_bytes += size
            self._longest_frame = max(self._longest_frame, size)
            if self._transcript_bytes > MAX_TRANSCRIPT_BYTES:
                raise PeerError("more messages than one tag can cover")
        sender, receiver = (self.world.role, other) if outgoing else (other, self.world.role)
        self.report.add_message(
            Traffic(wire.NAMES[type(message)], sender, receiver, size, message.step)
        )
