"""Health, readiness and metrics over plain HTTP. Read-only, and free of secrets."""

from collections.abc import Iterable
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import TYPE_CHECKING, Any, Protocol

from qke.common.settings import Address

if TYPE_CHECKING:
    from prometheus_client.core import Metric


class Watched(Protocol):
    def missing(self) -> list[str]:
        """The connections that the service still lacks."""

    def state(self) -> dict[str, Any]: ...

    def collect(self) -> Iterable["Metric"]:
        """Import the metrics' library here, so that a service with no monitor starts sooner."""


def serve_monitor(address: Address | None, watched: Watched) -> AbstractAsyncContextManager[None]:
    if address is None:
        return nullcontext()
    # Only now, since these are the slowest imports of a service.
    from aiohttp import web
    from prometheus_client import CollectorRegistry, ProcessCollector
    from prometheus_client.exposition import choose_encoder

    from qke.common.transport.http import serve_http

    registry = CollectorRegistry()
    registry.register(watched)
    ProcessCollector(registry=registry)

    async def health(_request: web.Request) -> web.Response:
        return web.json_response({"healthy": True})

    async def ready(_request: web.Request) -> web.Response:
        missing = watched.missing()
        body = {"ready": not missing, "missing": missing}
        return web.json_response(body, status=503 if missing else 200)

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    async def state(_request: web.Request) -> web.Response:
        return web.json_response(watched.state())

    app = web.Application()
    app.add_routes(
        web.get(f"/{route.__name__}", route) for route in (health, ready, metrics, state)
    )
    return serve_http(app, address, "monitor_listen")
