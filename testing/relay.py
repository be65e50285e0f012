"""A relay between Alice and Bob. It holds both their certificates, so it reads every message."""

import contextlib
from collections.abc import Awaitable, Callable

from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed

from qke.common.errors import PeerError, QkeError
from qke.common.limits import MAX_LINK_FRAME
from qke.common.log import Log
from qke.common.settings import Address, AliceConfig, BobConfig
from qke.common.transport import sockets, tls
from qke.common.transport.lifetime import first_to_end
from qke.common.transport.listener import Listener

# From a frame's sender, receiver and bytes: what arrives, if anything.
Meddler = Callable[[str, str, bytes], Awaitable[bytes | None]]


class Relay:
    def __init__(self, alice: AliceConfig, bob: BobConfig, meddle: Meddler, log: Log) -> None:
        self.connections = 0
        self._as_alice = tls.context(alice, server=False)
        self._as_bob = tls.context(bob, server=True)
        self._bob, self._meddle, self._log = bob.listen, meddle, log
        self._ends: dict[str, Connection] = {}

    async def listen(self, address: Address) -> Listener:
        return await sockets.listen(
            address, self._as_bob, ["alice"], self._attend, MAX_LINK_FRAME, self._log
        )

    async def send(self, receiver: str, frame: bytes) -> None:
        with contextlib.suppress(KeyError, ConnectionClosed):
            return await self._ends[receiver].send(frame)
        raise QkeError("Alice and Bob are not connected just now")

    async def cut(self) -> None:
        for end in self._ends.values():
            end.transport.abort()

    async def _attend(self, alice: Connection) -> None:
        with contextlib.suppress(PeerError, ConnectionClosed):
            async with await sockets.dial(self._bob, self._as_alice, "bob", MAX_LINK_FRAME) as bob:
                self.connections += 1
                self._ends = ends = {"alice": alice, "bob": bob}
                await first_to_end(
                    self._carry(ends, "alice", "bob"), self._carry(ends, "bob", "alice")
                )

    async def _carry(self, ends: dict[str, Connection], sender: str, receiver: str) -> None:
        while True:
            frame = await ends[sender].recv(decode=False)
            if (arriving := await self._meddle(sender, receiver, frame)) is not None:
                # The other direction may still hold the receiver's last words.
                with contextlib.suppress(ConnectionClosed):
                    await ends[receiver].send(arriving)
