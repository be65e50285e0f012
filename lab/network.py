"""A network's folder, and its nodes and links as processes on this machine."""

import asyncio
import json
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import aiohttp
from websockets.exceptions import ConnectionClosed

from qke.common.defaults import NETWORK_FILE
from qke.common.delivery.client import credentials_in
from qke.common.errors import InputError, PeerError, QkeError
from qke.common.files.config import ConfigFile
from qke.common.limits import MAX_CHANNEL_FRAME
from qke.common.protocol import wire
from qke.common.protocol.messages import Conditions
from qke.common.settings import Address, ChannelConfig
from qke.common.transport import sockets, tls
from qke.lab.link import Event, Processes, ServiceFailed
from qke.node.config import ROLE, NodeConfig
from qke.node.network import check_site, read_network

RESTART_SECONDS = 5
_ANSWER_SECONDS = 5


class NetworkFolder:
    """What `qke network init` made, or one `site`'s part of it."""

    def __init__(self, path: Path, site: str | None = None, checks_files: bool = True) -> None:
        if not (path / NETWORK_FILE).exists():
            raise InputError(
                f"{path} holds no {NETWORK_FILE}; name the folder that `qke network init` made"
            )
        self.path, self.network = path, read_network(path / NETWORK_FILE)
        self.sites = [site] if site else list(self.network.neighbours)
        for name in self.sites if checks_files else ():
            check_site(path / NETWORK_FILE, self.network, name)
        # Each service's command and config: a node by its site, and the rest as "paris-lyon/bob".
        self.services = {name: (ROLE, path / "sites" / name / "config.toml") for name in self.sites}
        for link in self.network.links:
            first, second = (end.site for end in link.ends)
            # A link without a folder is another vendor's, or runs elsewhere.
            if (home := path / "links" / link.name).is_dir():
                for role, host in (("channel", first), ("bob", second), ("alice", first)):
                    if host in self.sites:
                        self.services[f"{link.name}/{role}"] = role, home / role / "config.toml"

    def address(self, site: str, service: str) -> Address:
        """That of a node's "api" or "monitor"."""
        path = self.path / "sites" / site / "config.toml"
        config = ConfigFile(path).load(ROLE, NodeConfig)
        address: Address | None = getattr(config, f"{service}_listen")
        if address is None:
            raise InputError(f"{path} sets no {service}_listen; add it")
        return address.dialled_here

    def endpoints(self) -> dict[str, dict[str, str]]:
        """By site: all that its first application needs to call its node."""
        endpoints: dict[str, dict[str, str]] = {}
        for application in self.network.applications:
            if application.site not in endpoints:
                files = credentials_in(self.path.absolute() / "apps", application.name)
                endpoints[application.site] = {
                    "url": f"https://{self.address(application.site, 'api')}",
                    "sae_id": application.name,
                    "cert": str(files.certificate),
                    "key": str(files.private_key),
                    "ca": str(files.ca),
                }
        return endpoints

    async def tell_channel(self, link: str, changes: Conditions) -> dict[str, Any]:
        """Make these changes, if any, to a simulated link. Returns what is then in force."""
        home = self.path / "links" / link
        config = ConfigFile(home / "channel" / "config.toml").load("channel", ChannelConfig)
        context = tls.context(credentials_in(home / "operator", "operator"), server=False)
        address = config.listen.dialled_here
        try:
            async with (
                asyncio.timeout(_ANSWER_SECONDS),
                await sockets.dial(address, context, "channel", MAX_CHANNEL_FRAME) as channel,
            ):
                await channel.send(wire.encode(changes))
                return wire.decode(await channel.recv()).message.model_dump()
        except (PeerError, ConnectionClosed, TimeoutError):
            raise QkeError(f"the channel of {link} does not answer") from None

    async def link_states(self) -> list[dict[str, Any]]:
        """What each node knows of every link, as its monitor says. Empty for one that is down."""

        async def ask(http: aiohttp.ClientSession, site: str) -> list[dict[str, Any]]:
            try:
                async with http.get(f"http://{self._monitors[site]}/state") as response:
                    return [state | {"by": site} for state in (await response.json())["links"]]
            except (aiohttp.ClientError, TimeoutError, ValueError, KeyError):
                return []

        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_ANSWER_SECONDS)) as http:
            answers = await asyncio.gather(*(ask(http, site) for site in self.sites))
        return [state for answer in answers for state in answer]

    async def not_ready(self) -> list[str]:
        """The links that some node here does not yet know to have key in both directions."""
        ready = Counter(
            frozenset((each["site"], each["neighbour"]))
            for each in await self.link_states()
            if each["bits"] and not each["fault"]
        )
        names = (link.name for link in self.network.links)
        return [name for name in names if ready[frozenset(name.split("-"))] < 2 * len(self.sites)]

    @cached_property
    def _monitors(self) -> dict[str, Address]:
        return {site: self.address(site, "monitor") for site in self.sites}


class LocalNetwork(Processes):
    """Each event's `service` is the name of its process."""

    def __init__(self, folder: NetworkFolder, on_event: Callable[[Event], object]) -> None:
        super().__init__(on_event)
        self.folder = folder
        self._tell = on_event

    def start(self, *names: str) -> None:
        for name in names:
            command, config = self.folder.services[name]
            self.spawn(name, command, f"--config={config}")

    def hear(self, name: str, line: bytes) -> None:
        if line.startswith(b"{") and line.endswith(b"\n"):
            self._tell(json.loads(line) | {"service": name})

    def is_up(self, name: str) -> bool:
        return name in self._endings and not self._endings[name].done()

    def raise_failure(self) -> None:
        """Of a service that has ended by itself, and not by a signal."""
        for name, ending in self._endings.items():
            failure = ending.done() and ending.result()
            if failure and (self.processes[name].returncode or 0) > 0:
                raise ServiceFailed(f"{name}: {failure}", failure.exit_status)

    async def keep_running(self, name: str) -> NoReturn:
        """Start a service, and again whenever it is stopped. One that fails by itself raises."""
        while True:
            self.start(name)
            await asyncio.shield(asyncio.wrap_future(self._endings[name]))
            self.raise_failure()
            self.kill(name)
            message = f"was stopped, and starts again in {RESTART_SECONDS} s"
            self._tell({"service": name, "event": "problem", "message": message})
            await asyncio.sleep(RESTART_SECONDS)
