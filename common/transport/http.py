"""Running an aiohttp application inside a service."""

import asyncio
import json
import logging
import math
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, cast

from aiohttp import web
from pydantic import ValidationError

from qke.common.errors import InputError
from qke.common.settings import Address
from qke.common.transport.listener import MOST_APPLICATIONS, MOST_OTHERS, PATIENCE, Caller, Listener
from qke.common.transport.sockets import binding
from qke.common.transport.tls import watch

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
# aiohttp logs a traceback for each malformed request.
_SILENT = logging.Logger("qke.http", logging.CRITICAL + 1)
_IDLE_SECONDS = 120.0


def json_error(status: int, message: str) -> web.Response:
    headers = {"Retry-After": "1"} if status == 503 else None
    return web.json_response({"message": message}, status=status, headers=headers)


def bad_request(error: ValidationError) -> InputError:
    problem = error.errors()[0]
    place = ".".join(map(str, problem["loc"])) or "the request"
    return InputError(f"{place}: {problem['msg']}")


class _Connection(web.RequestHandler):
    """Gives its caller a deadline for each step, and makes JSON of aiohttp's own errors, some of
    which never pass through a middleware."""

    listener: Listener
    caller: Caller | None = None
    is_answering = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        watch(cast(asyncio.Transport, transport))
        self.caller = self.listener.caller(transport)
        if transport.get_extra_info("ssl_object"):
            self.allow(_IDLE_SECONDS)

    def allow(self, seconds: float) -> None:
        if self.caller:
            self.caller.allow(seconds)

    def data_received(self, data: bytes) -> None:
        if self.caller and self.caller.patience == _IDLE_SECONDS:
            self.allow(PATIENCE)
        super().data_received(data)

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: Any
    ) -> Any:
        plain = resp.status >= 400 and resp.content_type != "application/json"
        if plain and isinstance(resp, web.Response):
            resp.content_type, resp.text = "application/json", json.dumps({"message": resp.reason})
        self.is_answering = False
        self.allow(PATIENCE)
        finished = await super().finish_response(request, resp, start_time)
        self.allow(_IDLE_SECONDS)
        return finished


@asynccontextmanager
async def serve_http(
    app: web.Application, address: Address, setting: str, tls: ssl.SSLContext | None = None
) -> AsyncIterator[None]:
    loop, runner = asyncio.get_running_loop(), web.AppRunner(app, shutdown_timeout=0.5)
    await runner.setup()
    server, listener = runner.server, Listener(MOST_APPLICATIONS if tls else MOST_OTHERS)
    assert server
    new_request = server.request_factory

    def begin_request(head: Any, body: Any, connection: Any, *more: Any) -> web.BaseRequest:
        def wait_for_answer() -> None:
            # The late end of a body that was answered unread must not lift the deadline.
            if connection.is_answering:
                connection.allow(math.inf)

        connection.is_answering = True
        body.on_eof(wait_for_answer)
        return new_request(head, body, connection, *more)

    def accept() -> _Connection:
        connection = _Connection(server, loop=loop, access_log=_SILENT, logger=_SILENT)
        connection.listener = listener
        return connection

    server.request_factory = begin_request
    try:
        with binding(address, setting):
            await listener.open(
                address, lambda door: loop.create_server(accept, sock=door, ssl=tls)
            )
        yield
    finally:
        listener.close()
        await runner.cleanup()
