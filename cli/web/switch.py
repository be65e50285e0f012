"""The demo's Alice and Bob, who are restarted whenever the page chooses another mode."""

import asyncio

from qke.cli.web.comparison import Comparison
from qke.cli.web.link import PARTIES
from qke.cli.web.modes import Mode, Modes
from qke.common.protocols import GENERAL_PROTOCOL, PROTOCOLS
from qke.common.transport.lifetime import first_to_end
from qke.lab.link import LocalLink, Processes, ServiceFailed


class Switch:
    def __init__(self, link: LocalLink, modes: Modes) -> None:
        self.mode = modes.first
        self.failure: str | None = None  # why they stopped in this mode
        self.comparison: Comparison | None = None  # while their key is unverified
        self.has_run = False  # once the flags have proved good
        self._link = link
        self._modes = modes
        self._chosen = asyncio.Event()
        self._qubit_protocol = self.mode.protocol

    def choose_source(self, source: str) -> None:
        self._choose(Mode(GENERAL_PROTOCOL if source == "decoy" else self._qubit_protocol, source))

    def choose_protocol(self, protocol: str) -> None:
        self._qubit_protocol = protocol
        takes_pulses = PROTOCOLS[protocol].bounds_each_basis
        self._choose(Mode(protocol, self.mode.source if takes_pulses else "qubit"))

    async def run(self) -> None:
        """Until Alice is stopped from outside."""
        while True:
            self._chosen.clear()
            try:
                await self._run_until_chosen(self.mode)
            except ServiceFailed as failure:
                # Bad flags end the command. Nothing later may take the page away.
                if not self.has_run:
                    raise
                if not self._chosen.is_set():
                    self.failure = str(failure)
                    await self._chosen.wait()
            if not self._chosen.is_set():
                return

    def _choose(self, mode: Mode) -> None:
        if mode != self.mode or self.failure:
            self.mode, self.failure, self.has_run = mode, None, True
            self._chosen.set()

    async def _run_until_chosen(self, mode: Mode) -> None:
        self.comparison = None
        await asyncio.to_thread(self._modes.prepare, mode)
        if not PROTOCOLS[mode.protocol].verifies_key:
            self.comparison = Comparison(*map(self._modes.key_file, PARTIES))
        with Processes() as services:
            for role in PARTIES:
                config = f"--config={self._link.config(role)}"
                services.spawn(role, role, config, *self._modes.flags(mode, role))
            await first_to_end(services.finish("alice"), self._chosen.wait())
            await asyncio.to_thread(services.stop, *PARTIES)
