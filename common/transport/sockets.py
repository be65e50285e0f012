"""Websockets between roles: listening, dialling, and dialling again."""

import asyncio
import errno
import logging
import random
import ssl
from collections.abc import Awaitable, Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus
from typing import Any, NoReturn

from websockets.asyncio.client import ClientConnection, connect
from websockets.asyncio.connection import Connection
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.http11 import Request, Response

from qke.common.errors import InputError, PeerError
from qke.common.log import Log
from qke.common.settings import Address
from qke.common.transport import handshake
from qke.common.transport.listener import MOST_OTHERS, Listener
from qke.common.transport.liveness import LiveClient, LiveServer
from qke.common.transport.tls import peer_of, watch

_SHORTEST_RETRY, _LONGEST_RETRY = 0.05, 4.0
_PROXY = "as a proxy does while the service behind it is down"
# The library's own log can quote frames.
_SILENT = logging.Logger("qke.sockets", logging.CRITICAL + 1)
_OPTIONS: dict[str, Any] = {
    "compression": None,  # the payload is random
    "open_timeout": 10,
    "close_timeout": 1,
    "max_queue": 4,
    "write_limit": 1 << 20,
    "logger": _SILENT,
}


def role_of(connection: Connection) -> str:
    return peer_of(connection.transport).role


@contextmanager
def binding(address: Address, setting: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            problem = "the port is taken; stop what is using it, or change"
        else:
            problem = f"{error.strerror or 'no such address here'}; change"
        place = setting if setting.startswith("--") else f"`{setting}` in the config"
        raise InputError(f"cannot listen on {address}: {problem} {place}") from None


async def listen(
    address: Address,
    tls: ssl.SSLContext,
    roles: Collection[str],
    handler: Callable[[ServerConnection], Awaitable[None]],
    max_size: int,
    log: Log,
) -> Listener:
    listener = Listener(MOST_OTHERS)

    def admit(connection: ServerConnection, _request: Request) -> Response | None:
        if role_of(connection) in roles:
            listener.release(connection.transport)
            watch(connection.transport)
            return None
        log.problem("listen", f"refused a certificate with the role {role_of(connection)!r}")
        return connection.respond(HTTPStatus.FORBIDDEN, "This role is not served here.\n")

    start = partial(serve, handler, ssl=tls, process_request=admit, create_connection=LiveServer)
    with binding(address, "listen"):
        return await listener.open(
            address, lambda door: start(sock=door, max_size=max_size, **_OPTIONS)
        )


async def dial(address: Address, tls: ssl.SSLContext, role: str, max_size: int) -> ClientConnection:
    """Connect to a service that proves this role. Raises PeerError with the cause."""
    try:
        with handshake.explained():
            connection = await connect(
                f"wss://{address}/",
                ssl=tls,
                proxy=None,
                happy_eyeballs_delay=0.25,  # a name's first address may lead nowhere
                create_connection=LiveClient,
                max_size=max_size,
                **_OPTIONS,
            )
    except InvalidStatus as refusal:
        if (status := refusal.response.status_code) >= HTTPStatus.INTERNAL_SERVER_ERROR:
            raise PeerError(f"it answers HTTP {status}, {_PROXY}") from None
        raise PeerError("it does not serve our role; check the address") from None
    except WebSocketException:
        raise PeerError(
            f"it hung up during the handshake, {_PROXY}; or it refuses our certificate"
        ) from None
    except ConnectionResetError:
        raise PeerError(f"it hung up at once, {_PROXY}") from None
    except OSError:
        raise PeerError("nothing answers") from None
    if role_of(connection) != role:
        connection.transport.abort()
        raise PeerError(f"its certificate is not {role}'s; check the address")
    watch(connection.transport)
    return connection


async def keep_dialling(
    address: Address,
    tls: ssl.SSLContext,
    role: str,
    handler: Callable[[Connection], Awaitable[None]],
    max_size: int,
    log: Log,
    name: str | None = None,
) -> NoReturn:
    """The log calls the other end `name`, or else by its role."""
    name = name or role
    clock, delay = asyncio.get_running_loop().time, _SHORTEST_RETRY
    while True:
        try:
            connection = await dial(address, tls, role, max_size)
        except PeerError as error:
            log.problem(name, f"waiting for {name} at {address}: {error}")
        else:
            connected = clock()
            async with connection:
                await handler(connection)
            if clock() - connected > 1:
                delay = _SHORTEST_RETRY
        await asyncio.sleep(delay * random.uniform(0.5, 1))
        delay = min(1.3 * delay, _LONGEST_RETRY)
