"""One party's view of one round.

A round's steps are a generator. It sends with `round.send`, and pauses in `yield from
round.expect(...)` until the session resumes it with the next message.
"""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.limits import MAX_TRANSCRIPT_BYTES
from qke.common.protocol import wire
from qke.common.protocol.messages import Message, RoundMessage
from qke.common.protocol.terms import Qubits
from qke.common.protocol.world import ToChannel, ToPeer, World
from qke.common.report import Reason, RoundReport, Traffic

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
        self.report = RoundReport(number, started=world.clock())
        self.awaited: tuple[type[Message], ...] = ()
        self.batch: bytes | None = None  # while this party depends on the channel
        self.is_staged = False  # its key is in the store, and awaits the commit
        self.last_active = self.report.started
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

    def choose_bases(self, qubits: Qubits) -> Bits:
        """1 for X. From here until `note_measured`, the round depends on the channel."""
        report, self.batch = self.report, qubits.batch
        report.qubits_sent = report.qubits_prepared = qubits.count
        report.z_basis = qubits.z_basis
        return self.randomness.coins(1 - qubits.z_basis, qubits.count)

    def note_measured(self, sent: int, detected: int) -> None:
        report, self.batch = self.report, None
        report.qubits_sent = max(sent, report.qubits_prepared)
        report.qubits_detected = min(detected, report.qubits_prepared)

    def fresh(self) -> bytes:
        """A receipt's nonce. Draw it only once the act is done."""
        return self.randomness.token(16)

    def hear(self, packet: wire.Packet) -> None:
        self.last_active = self.world.clock()
        self._record(packet, outgoing=False)

    def count_time(self) -> None:
        """Charge the time since this round last woke or spoke to its current stage."""
        now, seconds = self.world.clock(), self.report.stage_seconds
        seconds[self._stage] = seconds.get(self._stage, 0.0) + now - self.last_active
        self.last_active = now

    def _record(self, packet: wire.Packet, outgoing: bool) -> None:
        message, size = packet.message, len(packet.frame)
        other = "channel"
        if isinstance(message, RoundMessage):
            other = self.world.peer
            self.transcript.append(packet.frame)
            self._transcript_bytes += size
            if self._transcript_bytes > MAX_TRANSCRIPT_BYTES:
                raise PeerError("more messages than one tag can cover")
        sender, receiver = (self.world.role, other) if outgoing else (other, self.world.role)
        self.report.messages.append(
            Traffic(wire.NAMES[type(message)], sender, receiver, size, message.step)
        )
