"""Running an aiohttp application inside a service."""

import logging
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from qke.common.link.sockets import binding
from qke.common.settings import Address

# aiohttp logs a traceback for each malformed request.
_SILENT = logging.Logger("qke.http", logging.CRITICAL + 1)


@asynccontextmanager
async def serve_http(
    app: web.Application, address: Address | None, setting: str, tls: ssl.SSLContext | None = None
) -> AsyncIterator[None]:
    """Serves nothing where the setting is left out."""
    runner = web.AppRunner(app, access_log=None, logger=_SILENT, shutdown_timeout=1)
    await runner.setup()
    try:
        if address:
            with binding(address, setting):
                await web.TCPSite(runner, *address, ssl_context=tls).start()
        yield
    finally:
        await runner.cleanup()
