"""Listening sockets that callers can neither fill nor hold for ever.

asyncio shows a server no connection until its TLS handshake is over, so they are counted here, as
they are accepted.
"""

import asyncio
import contextlib
import math
import os
import resource
import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Self

from qke.common.settings import Address

# For a handshake, for a request from its first byte, or for taking an answer.
PATIENCE = 20.0
MOST_APPLICATIONS, MOST_OTHERS = 512, 128
# The limit on open files under which a service has room for all of those.
_FILES = 1024
_QUEUED = 2048
_DISPLACED_A_TURN = 8
_SWEEP_SECONDS = 1.0


@dataclass
class Caller:
    connection: socket.socket
    since: float
    patience: float
    is_stranger: bool = True  # until it has shown a certificate, or made a request

    def allow(self, seconds: float) -> None:
        """For its next step. Without end while it waits for the service."""
        self.since, self.patience, self.is_stranger = time.monotonic(), seconds, False


class Listener:
    """At the limit, each new caller displaces the oldest stranger, or else the longest idle."""

    def __init__(self, most: int) -> None:
        files, _hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._most = most * files // _FILES if 0 < files < _FILES else most
        self._callers: dict[int, Caller] = {}  # by file descriptor
        self._servers: list[Any] = []
        self._sweeper: asyncio.TimerHandle | None = None
        self._displaced = 0

    async def open(
        self, address: Address, serve: Callable[[socket.socket], Awaitable[Any]]
    ) -> Self:
        """`serve` starts a server of asyncio's kind, once for each of the host's addresses."""
        bound = await asyncio.get_running_loop().create_server(
            asyncio.Protocol, address.interface, address.port, start_serving=False
        )
        with contextlib.closing(bound):
            for each in bound.sockets:
                door = _Door(fileno=os.dup(each.fileno()))
                door.admit = self._admit
                self._servers.append(await serve(door))
                # Past asyncio's queue of 100, a caller in a burst waits a second to be heard.
                door.listen(_QUEUED)
        return self

    def caller(self, transport: asyncio.BaseTransport) -> Caller | None:
        connection = transport.get_extra_info("socket")
        return self._callers.get(connection.fileno()) if connection else None

    def release(self, transport: asyncio.BaseTransport) -> None:
        """It has proved its role, and pings watch it from now on."""
        if caller := self.caller(transport):
            del self._callers[caller.connection.fileno()]

    def close(self) -> None:
        for server in self._servers:
            server.close()
        for descriptor, caller in list(self._callers.items()):
            if caller.patience < math.inf:
                # An answer that is on its way still leaves.
                self._drop(descriptor, socket.SHUT_RD)

    async def wait_closed(self) -> None:
        for server in self._servers:
            await server.wait_closed()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_error: object) -> None:
        self.close()
        await self.wait_closed()

    def _admit(self, accept: Callable[[], tuple[socket.socket, Any]]) -> tuple[socket.socket, Any]:
        if self._displaced == _DISPLACED_A_TURN:
            # The loop has to turn before a dropped connection's descriptor is free.
            self._displaced = 0
            raise BlockingIOError
        connection, address = accept()
        self._callers.pop(connection.fileno(), None)
        if len(self._callers) >= self._most:
            self._drop_overdue()
        if len(self._callers) >= self._most:
            self._displaced += 1
            self._drop(self._least_deserving())
        self._callers[connection.fileno()] = Caller(connection, time.monotonic(), PATIENCE)
        if not self._sweeper:
            self._sweep()
        return connection, address

    def _least_deserving(self) -> int:
        callers = self._callers
        strangers = [descriptor for descriptor, caller in callers.items() if caller.is_stranger]
        # A quarter of the places are theirs, so that a handshake has time to finish.
        if len(strangers) > self._most // 4:
            return strangers[0]
        known = callers.keys() - strangers
        return min(
            known, key=lambda each: (callers[each].patience == math.inf, callers[each].since)
        )

    def _sweep(self) -> None:
        self._drop_overdue()
        loop = asyncio.get_running_loop()
        self._sweeper = loop.call_later(_SWEEP_SECONDS, self._sweep) if self._callers else None

    def _drop_overdue(self) -> None:
        now = time.monotonic()
        for descriptor, caller in list(self._callers.items()):
            if caller.connection.fileno() < 0 or now - caller.since > caller.patience:
                self._drop(descriptor)

    def _drop(self, descriptor: int, how: int = socket.SHUT_RDWR) -> None:
        # Its transport sees the end, and closes it.
        with contextlib.suppress(OSError):
            self._callers.pop(descriptor).connection.shutdown(how)


class _Door(socket.socket):
    admit: Callable[..., tuple[socket.socket, Any]]

    def accept(self) -> tuple[socket.socket, Any]:
        return self.admit(super().accept)
