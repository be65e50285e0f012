"""A network of real nodes and links on free loopback ports, for testing applications against."""

import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from qke.common.errors import InputError, QkeError
from qke.common.protocol.messages import Conditions
from qke.lab.link import reserve_port
from qke.lab.network import LocalNetwork, NetworkFolder
from qke.lab.network_setup import create_network, parse_links
from qke.testing.endpoint import Endpoint
from qke.testing.link import checked_conditions, small_link
from qke.testing.services import Loop


class RunningNetwork:
    """Use it with `with`, which returns once every link has key, unless `wait` is False.

    `links` is as in "paris-lyon,lyon-nice", and `settings` are each link's, as a RunningLink takes
    them. `timeout` bounds each wait, in seconds. The files in `folder` may be edited before `with`.
    """

    sites: dict[str, Endpoint]

    def __init__(
        self,
        links: str | Sequence[str],
        *,
        wait: bool = True,
        timeout: float = 120.0,
        **settings: object,
    ) -> None:
        pairs, (settings, seed_bits) = parse_links(links), small_link(settings)
        self._wait, self._timeout = wait, timeout
        self._scratch = tempfile.TemporaryDirectory(prefix="qke-network-")
        self._stack = ExitStack()
        self._processes: LocalNetwork | None = None
        self.folder = Path(self._scratch.name)
        self.events: list[dict[str, Any]] = []
        try:
            create_network(self.folder, pairs, settings, seed_bits, iter(reserve_port, None))
        except BaseException:
            self._scratch.cleanup()
            raise

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.callback(self._scratch.cleanup)
            folder, self._loop = NetworkFolder(self.folder), Loop()
            stack.callback(self._loop.close)
            self.sites = {site: Endpoint(**fields) for site, fields in folder.endpoints().items()}
            self._processes = stack.enter_context(LocalNetwork(folder, self.events.append))
            stack.callback(setattr, self, "_processes", None)
            self.start(*folder.services)
            if self._wait:
                self._until(
                    "not every link had key", lambda: not self._loop.run(folder.not_ready())
                )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_error: object) -> None:
        self._stack.close()

    @property
    def services(self) -> list[str]:
        """A node goes by its site's name, and a link's service as in "paris-lyon/alice"."""
        return list(self._running().folder.services)

    def kill(self, *services: str) -> None:
        """With SIGKILL. They stay down until `start`."""
        self._running(*services).kill(*services)

    def start(self, *services: str) -> None:
        """Returns once they listen. Their neighbours may take a moment to reconnect."""
        processes, heard = self._running(*services), len(self.events)
        for name in services:
            if processes.is_up(name):
                raise InputError(f"{name} is running already")
        processes.start(*services)

        def have_started() -> bool:
            news = self.events[heard:]
            return {each["service"] for each in news if each["event"] == "started"} >= {*services}

        self._until("not every service started", have_started)

    def set(self, link: str, **conditions: object) -> None:
        """Change a link's channel until it restarts, as in set("paris-lyon", eve=1)."""
        folder = self._running(f"{link}/channel").folder
        self._loop.run(folder.tell_channel(link, Conditions(**checked_conditions(conditions))))

    def _running(self, *services: str) -> LocalNetwork:
        if not self._processes:
            raise QkeError("this network is not running; use it inside its `with` block")
        for name in set(services) - self._processes.folder.services.keys():
            raise InputError(f"there is no service {name!r}, but {', '.join(self.services)}")
        return self._processes

    def _until(self, complaint: str, condition: Callable[[], bool]) -> None:
        deadline = time.monotonic() + self._timeout
        while not condition():
            self._running().raise_failure()
            if time.monotonic() > deadline:
                raise QkeError(f"{complaint} within {self._timeout:g} s; see `events`")
            time.sleep(0.1)
