"""The page's HTTP server, which lets no other web site read it or operate its controls."""

import ipaddress
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.resources import files
from pathlib import PurePath
from typing import Literal, TypeVar

from aiohttp import web
from pydantic import BaseModel, ValidationError

from qke.cli.web.switch import Switch
from qke.cli.web.watch import Watch
from qke.common.delivery.requests import KEY_SIZE
from qke.common.errors import InputError, QkeError
from qke.common.model import Model
from qke.common.protocol.messages import Conditions
from qke.common.protocols import PROTOCOLS
from qke.common.settings import Address
from qke.common.transport.http import Handler, bad_request, json_error, serve_http

Body = TypeVar("Body", bound=BaseModel)
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class _Busy(Model):
    keep_busy: bool


class _Source(Model):
    source: Literal["qubit", "decoy"]


class _Protocol(Model):
    protocol: str


async def serve_page(watch: Watch, listen: Address, flag: str) -> None:
    """Runs until it is cancelled. `flag` is the one that sets the address."""
    async with watch.link.opened(), serve_application(_application(watch), listen, flag):
        await watch.run()


@asynccontextmanager
async def serve_application(
    app: web.Application, listen: Address, flag: str
) -> AsyncIterator[None]:
    async with serve_http(app, listen, flag):
        shown = listen._replace(host="localhost") if listen.host in ("0.0.0.0", "::") else listen
        print(f"The live page is at http://{shown}/ (Ctrl-C stops it)", flush=True)
        yield


def page_application(index: str) -> web.Application:
    """The pages' files behind the guard. The caller adds its routes under /api."""
    page = {
        file.name: (file.read_bytes(), _TYPES[suffix])
        for file in files("qke.cli.web").joinpath("page").iterdir()
        if (suffix := PurePath(file.name).suffix) in _TYPES
    }

    async def asset(request: web.Request) -> web.Response:
        body, content_type = page[request.path[1:] or index]
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    async def health(_request: web.Request) -> web.Response:
        return web.json_response({"healthy": True})

    async def add_headers(_request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)

    app = web.Application(middlewares=[_guard], client_max_size=1 << 10)
    app.on_response_prepare.append(add_headers)
    app.add_routes(web.get(f"/{name}", asset) for name in ("", *page))
    app.add_routes([web.get("/health", health)])
    return app


def _application(watch: Watch) -> web.Application:
    async def state(_request: web.Request) -> web.Response:
        return web.json_response(watch.view())

    async def conditions(request: web.Request) -> web.Response:
        return web.json_response(await watch.adjust(await parse(request, Conditions)))

    async def busy(request: web.Request) -> web.Response:
        watch.keep_busy = (await parse(request, _Busy)).keep_busy
        return web.json_response({"keep_busy": watch.keep_busy})

    async def source(request: web.Request) -> web.Response:
        chosen = (await parse(request, _Source)).source
        switch("source").choose_source(chosen)
        return web.json_response({"source": chosen})

    async def protocol(request: web.Request) -> web.Response:
        chosen = (await parse(request, _Protocol)).protocol
        if chosen not in PROTOCOLS:
            raise InputError(f"protocol: choose one of {', '.join(PROTOCOLS)}")
        switch("protocol").choose_protocol(chosen)
        return web.json_response({"protocol": chosen})

    def switch(setting: str) -> Switch:
        if not watch.switch:
            raise InputError(
                f"the {setting} is Alice's setting; set it in her config and restart her"
            )
        return watch.switch

    async def draw(_request: web.Request) -> web.Response:
        hers, his = await watch.link.draw("alice", 1, KEY_SIZE)
        (key_id,) = hers
        return web.json_response(
            {"key_ID": key_id, "alice": hers[key_id].hex(), "bob": his[key_id].hex()}
        )

    app = page_application("index.html")
    app.add_routes([web.get("/api/state", state)])
    controls = (conditions, busy, source, protocol, draw)
    app.add_routes(web.post(f"/api/{route.__name__}", route) for route in controls)
    return app


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    host = request.headers.get("Host", "")
    if not _is_fixed_name(host):
        return json_error(403, "open this page at localhost or at an IP address")
    if request.method == "POST":
        # A browser names the site that posts. A program names none, and is no site's tool.
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            return json_error(403, "another site may not operate these controls")
        # A form cannot send this type, and a script elsewhere would need a permit from us.
        if request.content_type != "application/json":
            return json_error(415, "send application/json")
    try:
        return await handler(request)
    except QkeError as error:
        return json_error(400 if isinstance(error, InputError) else 503, str(error))


def _is_fixed_name(host: str) -> bool:
    """Whether no DNS server can point this name here. Any port will do: a container's differs."""
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name.lower() == "localhost"
    return True


async def parse(request: web.Request, kind: type[Body]) -> Body:
    try:
        return kind.model_validate_json(await request.read())
    except ValidationError as error:
        raise bad_request(error) from None
