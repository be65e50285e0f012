"""The page's hold on a link: as a watcher, as the channel's operator, and as two applications."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed

from qke.cli.link_folder import key_client
from qke.common.delivery.client import credentials_in
from qke.common.errors import PeerError, QkeError
from qke.common.protocol import wire
from qke.common.protocol.messages import Conditions
from qke.common.settings import Address
from qke.common.transport import sockets, tls

PARTIES = ("alice", "bob")
_PATIENCE = 5.0
_LARGEST_FRAME = 1 << 10


@dataclass(frozen=True)
class Addresses:
    channel: Address
    apis: dict[str, Address]
    monitors: dict[str, Address]


class RemoteLink:
    """A service that fails to answer raises QkeError. The next call tries it again."""

    def __init__(self, folder: Path, addresses: Addresses) -> None:
        self.apps = {role: key_client(folder, role, addresses.apis[role]) for role in PARTIES}
        operator = credentials_in(folder / "operator", "operator")
        tls.own_holder(operator, "operator")
        self._tls = tls.context(operator, server=False)
        self._addresses = addresses
        self._channel: ClientConnection | None = None
        self._turn = asyncio.Lock()

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        self._http = aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=_PATIENCE))
        async with self._http, self.apps["alice"], self.apps["bob"]:
            try:
                yield
            finally:
                self._hang_up()

    async def state(self, role: str) -> dict[str, Any]:
        address = self._addresses.monitors[role]
        try:
            async with self._http.get(f"http://{address}/state", allow_redirects=False) as response:
                state = await response.json()
        except (aiohttp.ClientError, TimeoutError, ValueError):
            raise QkeError(f"{address}: nothing answers") from None
        if not isinstance(state, dict) or state.get("role") != role:
            raise QkeError(f"{address} is not {role}'s monitor; check the address")
        return state

    async def conditions(self, changes: Conditions) -> dict[str, float]:
        """Make these changes, if any, and return what is then in force."""
        address = self._addresses.channel
        async with self._turn:
            try:
                async with asyncio.timeout(_PATIENCE):
                    if self._channel is None:
                        self._channel = await sockets.dial(
                            address, self._tls, "channel", _LARGEST_FRAME
                        )
                    await self._channel.send(wire.encode(changes))
                    return wire.decode(await self._channel.recv()).message.model_dump()
            except (PeerError, ConnectionClosed, TimeoutError) as error:
                self._hang_up()
                cause = error if isinstance(error, PeerError) else "nothing answers"
                raise QkeError(f"{address}: {cause}") from None

    async def draw(self, master: str, number: int, size: int) -> list[dict[str, bytes]]:
        """Alice's copy and Bob's, each from that party's own key API."""
        slave = "bob" if master == "alice" else "alice"
        keys = {master: await self.apps[master].take(number, size)}
        keys[slave] = await self.apps[slave].get(keys[master])
        return [keys[role] for role in PARTIES]

    def _hang_up(self) -> None:
        if self._channel:
            self._channel.transport.abort()
        self._channel = None
