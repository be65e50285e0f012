"""The live map of `qke network run --web`: its view of the network, and its controls."""

import asyncio
import contextlib
import itertools
from collections import deque
from typing import Any, NoReturn

from aiohttp import web

from qke.cli.web.server import page_application, parse, serve_application
from qke.common.delivery.client import KeyClient, credentials_in
from qke.common.delivery.requests import MAX_KEYS_A_REQUEST
from qke.common.errors import InputError, QkeError
from qke.common.model import Model
from qke.common.protocol.messages import Conditions
from qke.common.settings import Address
from qke.common.transport.lifetime import first_to_end
from qke.lab.link import Event
from qke.lab.network import NetworkFolder
from qke.node.messages import FAULTS

_POOL_SECONDS, _EVE_SECONDS = 0.5, 3.0
# A full request this often dries a small pool in about ten seconds.
_TRAFFIC_SECONDS = 0.15
_KEYS_SHOWN = 12


class _Traffic(Model):
    master: str
    slave: str
    is_on: bool


class _Eve(Model):
    link: str
    is_on: bool


class NetworkMap:
    def __init__(self, folder: NetworkFolder) -> None:
        self._folder, network = folder, folder.network
        names = (link.name for link in network.links)
        self._channels = [name for name in names if f"{name}/channel" in folder.services]
        self._applications = [
            name
            for name in network.application
            if credentials_in(folder.path / "apps", name).private_key.exists()
        ]
        if len(self._applications) < 2:
            raise InputError(f"the map needs two applications' keys in {folder.path / 'apps'}")
        # The third site ends a line of three, and lies across a ring of four.
        master, slave = self._applications[0], self._applications[:3][-1]
        self._traffic = _Traffic(master=master, slave=slave, is_on=True)
        self._problem = ""
        self._states: list[dict[str, Any]] = []
        self._eve: dict[str, float] = {}
        self._keys: deque[dict[str, Any]] = deque(maxlen=_KEYS_SHOWN)
        self._serials = itertools.count()
        self._clients: dict[tuple[str, str], KeyClient] = {}
        self._open = contextlib.AsyncExitStack()

    def hear(self, event: Event) -> None:
        """A line of a service's log, on any thread. So the map shows any application's keys."""
        if event["event"] == "draw" and "path" in event:
            shown = {
                name: event[name] for name in ("application", "partner", "path", "has_epsilon")
            }
            ids = event["key_IDs"]
            self._keys.appendleft(
                shown | {"serial": next(self._serials), "key_ID": ids[0], "count": len(ids)}
            )

    async def serve(self, listen: Address) -> None:
        async def state(_request: web.Request) -> web.Response:
            return web.json_response(self._view())

        async def eve(request: web.Request) -> web.Response:
            wish = await parse(request, _Eve)
            if wish.link not in self._channels:
                raise InputError("Eve can be put only on a simulated link of this network")
            await self._set_eve(wish.link, float(wish.is_on))
            return await state(request)

        async def traffic(request: web.Request) -> web.Response:
            wish = await parse(request, _Traffic)
            if wish.master == wish.slave or {wish.master, wish.slave} - set(self._applications):
                raise InputError("choose two different applications of this network")
            self._traffic, self._problem = wish, ""
            return await state(request)

        async def draw(_request: web.Request) -> web.Response:
            drawn, collected = await self._send(1)
            (key_id,) = drawn
            copies = {"master": drawn[key_id].hex(), "slave": collected[key_id].hex()}
            return web.json_response({"key_ID": key_id, **copies})

        app = page_application("map.html")
        app.add_routes([web.get("/api/state", state)])
        app.add_routes(web.post(f"/api/{route.__name__}", route) for route in (eve, traffic, draw))
        async with self._open, serve_application(app, listen, "--web-port"):
            await first_to_end(self._watch_pools(), self._watch_eve(), self._keep_sending())

    def _view(self) -> dict[str, Any]:
        network = self._folder.network
        own = {
            (each["site"], each["neighbour"]): each
            for each in self._states
            if each["by"] == each["site"]
        }

        def pool(site: str, neighbour: str) -> dict[str, Any]:
            state = own.get((site, neighbour), {"bits": 0, "capacity_bits": 0, "fault": "cut"})
            sizes = {name: state[name] for name in ("bits", "capacity_bits")}
            return {"from": site, "to": neighbour, "problem": FAULTS.get(state["fault"]), **sizes}

        answering = {site for site, _ in own}
        return {
            "sites": [{"name": site, "is_up": site in answering} for site in network.neighbours],
            "links": [
                {
                    "name": link.name,
                    "pools": [pool(*way) for way in itertools.permutations(link.name.split("-"))],
                    "eve": self._eve.get(link.name),
                    "require_epsilon": link.require_epsilon,
                }
                for link in network.links
            ],
            "applications": self._applications,
            "traffic": self._traffic.model_dump() | {"problem": self._problem},
            "keys": list(self._keys.copy()),
        }

    async def _watch_pools(self) -> NoReturn:
        while True:
            self._states = await self._folder.link_states()
            await asyncio.sleep(_POOL_SECONDS)

    async def _watch_eve(self) -> NoReturn:
        """A channel that restarts, or another operator, may move her."""
        while True:
            for name in self._channels:
                try:
                    await self._set_eve(name, None)
                except QkeError:
                    self._eve.pop(name, None)
            await asyncio.sleep(_EVE_SECONDS)

    async def _set_eve(self, link: str, share: float | None) -> None:
        """With None, only ask."""
        self._eve[link] = (await self._folder.tell_channel(link, Conditions(eve=share)))["eve"]

    async def _keep_sending(self) -> NoReturn:
        while True:
            try:
                if self._traffic.is_on:
                    await self._send(MAX_KEYS_A_REQUEST)
                self._problem = ""
            except QkeError as error:
                self._problem = str(error)
            await asyncio.sleep(_TRAFFIC_SECONDS)

    async def _send(self, number: int) -> tuple[dict[str, bytes], dict[str, bytes]]:
        """The master's copy and the slave's, each from its own site's node."""
        master, slave = self._traffic.master, self._traffic.slave
        drawn = await (await self._client(master, slave)).take(number)
        return drawn, await (await self._client(slave, master)).get(drawn)

    async def _client(self, caller: str, partner: str) -> KeyClient:
        if (caller, partner) not in self._clients:
            folder = self._folder
            address = folder.address(folder.network.application[caller].site, "api")
            client = KeyClient(address, credentials_in(folder.path / "apps", caller), partner)
            self._clients[caller, partner] = await self._open.enter_async_context(client)
        return self._clients[caller, partner]
