"""Running an aiohttp application inside a service."""

import asyncio
import json
import logging
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, cast

from aiohttp import web
from pydantic import ValidationError

from qke.common.errors import InputError
from qke.common.settings import Address
from qke.common.transport.sockets import binding
from qke.common.transport.tls import watch

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
# aiohttp logs a traceback for each malformed request.
_SILENT = logging.Logger("qke.http", logging.CRITICAL + 1)


def json_error(status: int, message: str) -> web.Response:
    return web.json_response({"message": message}, status=status)


def bad_request(error: ValidationError) -> InputError:
    problem = error.errors()[0]
    place = ".".join(map(str, problem["loc"])) or "the request"
    return InputError(f"{place}: {problem['msg']}")


class _Connection(web.RequestHandler):
    """Makes JSON of aiohttp's own errors, some of which never pass through a middleware."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        watch(cast(asyncio.Transport, transport))

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: Any
    ) -> Any:
        plain = resp.status >= 400 and resp.content_type != "application/json"
        if plain and isinstance(resp, web.Response):
            resp.content_type, resp.text = "application/json", json.dumps({"message": resp.reason})
        return await super().finish_response(request, resp, start_time)


@asynccontextmanager
async def serve_http(
    app: web.Application, address: Address, setting: str, tls: ssl.SSLContext | None = None
) -> AsyncIterator[None]:
    loop, runner = asyncio.get_running_loop(), web.AppRunner(app, shutdown_timeout=1)
    await runner.setup()

    def accept() -> _Connection:
        assert runner.server
        return _Connection(runner.server, loop=loop, access_log=_SILENT, logger=_SILENT)

    try:
        with binding(address, setting):
            listener = await loop.create_server(accept, address.interface, address.port, ssl=tls)
        try:
            yield
        finally:
            listener.close()
    finally:
        await runner.cleanup()
