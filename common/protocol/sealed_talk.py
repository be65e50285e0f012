"""Messages that a party must be able to trust at once, before the tags vouch for them. No I/O.

A relay with valid certificates could otherwise have one connection pair or sift a recording as it
likes, learn from what is then disclosed, and let the next connection make key from the same clicks.
"""

import hashlib
from typing import TypeVar

from qke.common.errors import PeerError
from qke.common.protocol import wire
from qke.common.protocol.messages import Sealed, Settled
from qke.common.protocol.round import Round, Steps
from qke.common.protocol.world import Role, ToPeer, World

Heard = TypeVar("Heard", bound=Sealed)


class SealedTalk:
    """Within one round. A seal names the connection, the sender and the message's place."""

    def __init__(self, round: Round) -> None:
        self.round = round
        self._counts = {"alice": 0, "bob": 0}

    def send(self, message: Sealed) -> None:
        self.round.send(wire.sealed(message, *self._seal_of(self.round.world.role)))

    def check(self, message: Heard) -> Heard:
        wire.check_seal(message, *self._seal_of(self.round.world.peer))
        return message

    def expect(self, kind: type[Heard]) -> Steps[Heard]:
        return self.check((yield from self.round.expect(kind)))

    def swap(self, ours: Heard) -> Steps[Heard]:
        """Alice speaks first, so that both transcripts have one order."""
        if self.round.world.role == "alice":
            self.send(ours)
        theirs = yield from self.expect(type(ours))
        if self.round.world.role == "bob":
            self.send(ours)
        return theirs

    def settle(self) -> Steps[None]:
        """End an alignment. Both have then seen the same messages, and neither can still refuse."""
        round, digest = self.round, hashlib.sha256()
        round.outcome = "aborted"
        for frame in round.own_frames:
            digest.update(frame)
        ours = Settled(round=round.number, digest=digest.digest())
        if (yield from self.swap(ours)).digest != ours.digest:
            raise PeerError("an alignment in which a message was altered")
        round.outcome = "aligned"

    def _seal_of(self, sender: Role) -> tuple[bytes, bytes]:
        self._counts[sender] += 1
        place = f"{sender} says {self._counts[sender]}"
        return _secret(self.round.world), self.round.connection + place.encode()


def tell(world: World, connection: bytes, message: Sealed) -> None:
    """Outside any round."""
    sealed = wire.sealed(message, _secret(world), connection + f"{world.role} tells".encode())
    world.emit(ToPeer(wire.encode(sealed)))


def check_told(world: World, connection: bytes, message: Sealed) -> None:
    wire.check_seal(message, _secret(world), connection + f"{world.peer} tells".encode())


def _secret(world: World) -> bytes:
    return bytes.fromhex(world.store.state.secret)
