"""Websocket connections that tell a slow line from a dead peer, and measure the line.

The library drops a connection whose pong is late, but a ping waits behind any frame that is being
sent. Here both ends ping, and any byte that arrives is a sign of life.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable
from typing import Any, cast

from websockets.asyncio.client import ClientConnection
from websockets.asyncio.connection import Connection
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed
from websockets.frames import Frame

from qke.common.transport.throughput import Throughput

PING_SECONDS = 4.0
# Counted, not timed, so that a host that was itself suspended does not blame its peer.
_SILENT_PINGS = 6


class LiveConnection(Connection):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.throughput = Throughput()
        self.tap: Callable[[bytes, bool], None] | None = None  # each frame, and if it is outgoing
        self.ending = "has ended"
        self._silent_pings = 0
        self._round_trip = math.inf
        self._congested_at = -math.inf
        self._frame_began: float | None = None
        self._frame_bytes = 0
        self._is_timing = False

    def seconds_since_congestion(self) -> float:
        """Since a ping last waited behind a frame that was still moving, in either direction."""
        return self.loop.time() - self._congested_at

    async def keepalive(self) -> None:
        echo: asyncio.Task[None] | None = None
        try:
            while self._silent_pings < _SILENT_PINGS:
                if echo is None or echo.done():
                    echo = asyncio.create_task(self._echo())
                else:
                    await self._nudge()
                # Nothing can arrive while this end is too busy to read.
                self._silent_pings += self.transport.is_reading()
                await asyncio.sleep(PING_SECONDS)
                if not (echo.done() or self._silent_pings):
                    self._congested_at = self.loop.time()
        finally:
            if echo:
                echo.cancel()
        self.ending = f"has ended: nothing arrived for {_SILENT_PINGS * PING_SECONDS:g} s"
        self.transport.abort()

    async def recv(self, *arguments: Any, **options: Any) -> Any:
        message = await super().recv(*arguments, **options)
        if self.tap:
            self.tap(message, False)
        return message

    async def send(self, message: Any, *arguments: Any, **options: Any) -> None:
        if self.tap:
            self.tap(message, True)
        size, began = len(message), self.loop.time()
        await super().send(message, *arguments, **options)
        if self._is_timing or not self.throughput.is_worth_timing(size):
            return

        def arrived(pong: asyncio.Future[float]) -> None:
            self._is_timing = False
            if not pong.cancelled() and pong.exception() is None:
                seconds = self.loop.time() - began
                # Until a ping has found the line empty, the round trip is overrated.
                self.throughput.observe("out", size, seconds - min(self._round_trip, seconds / 2))

        # Buffers hide how far a frame has come, but the pong to a ping behind it tells.
        pong = asyncio.ensure_future(await self.ping())
        pong.add_done_callback(arrived)
        self._is_timing = True

    def data_received(self, data: bytes) -> None:
        self._silent_pings = 0
        if self._frame_began is None:
            self._frame_began, self._frame_bytes = self.loop.time(), 0
        else:
            self._frame_bytes += len(data)
        super().data_received(data)

    def process_event(self, event: Any) -> None:
        if isinstance(event, Frame) and self._frame_began is not None:
            self.throughput.observe("in", self._frame_bytes, self.loop.time() - self._frame_began)
        self._frame_began = None
        super().process_event(event)

    async def _echo(self) -> None:
        with contextlib.suppress(ConnectionClosed):
            self._round_trip = min(self._round_trip, await (await self.ping()))

    async def _nudge(self) -> None:
        """A peer whose frame holds up its own pings still has to hear from this end."""
        # With data waiting to go out, that data is the sign of life, and a write could block.
        if not self.transport.get_write_buffer_size():
            with contextlib.suppress(ConnectionClosed):
                await self.pong()


def live(connection: Connection) -> LiveConnection:
    """Every connection of `sockets` is one, although the library's types do not say so."""
    return cast(LiveConnection, connection)


class LiveClient(ClientConnection, LiveConnection):
    pass


class LiveServer(ServerConnection, LiveConnection):
    pass
