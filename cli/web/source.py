"""The demo's Alice, who is restarted whenever the page chooses another source."""

import asyncio
from collections.abc import Mapping, Sequence

from qke.common.transport.lifetime import first_to_end
from qke.lab.link import LocalLink, Processes, ServiceFailed


class SourceSwitch:
    def __init__(
        self, link: LocalLink, flags: Mapping[str, Mapping[str, Sequence[str]]], source: str
    ) -> None:
        """`flags` holds, for each source, Alice's and those of any service to restart with her."""
        self.roles = set(flags[source])
        self.source = source
        self.failure: str | None = None  # why she stopped with this source
        self._link = link
        self._flags = flags
        self._chosen = asyncio.Event()
        self._was_switched = False

    def choose(self, source: str) -> None:
        if source != self.source or self.failure:
            self.source, self.failure, self._was_switched = source, None, True
            self._chosen.set()

    async def run(self) -> None:
        """Until Alice is stopped from outside."""
        while True:
            self._chosen.clear()
            try:
                await self._run_until_chosen()
            except ServiceFailed as failure:
                # Bad flags end the command. A choice on the page must not take the page away.
                if not self._was_switched:
                    raise
                if not self._chosen.is_set():
                    self.failure = str(failure)
                    await self._chosen.wait()
            if not self._chosen.is_set():
                return

    async def _run_until_chosen(self) -> None:
        with Processes() as services:
            for role, flags in self._flags[self.source].items():
                services.spawn(role, role, f"--config={self._link.config(role)}", *flags)
            await first_to_end(services.finish("alice"), self._chosen.wait())
            await asyncio.to_thread(services.stop, *self.roles)
