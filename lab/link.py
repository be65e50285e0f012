"""A whole link on this machine: the three services as processes, on free loopback ports."""

import asyncio
import contextlib
import json
import os
import socket
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from qke.common.errors import QkeError
from qke.common.service.setup import Ports

Event = dict[str, Any]
_STOP_SECONDS = 3
# A round of a long recording lists thousands of messages on one line.
_LONGEST_LINE = 1 << 26


class ServiceFailed(QkeError):
    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.exit_status = status if status == 2 else 1


def free_ports() -> Ports:
    return Ports(*(_reserve_port() for _ in Ports._fields))


def _reserve_port() -> int:
    """Left in TIME_WAIT: a service can bind it, and for a minute no one else is handed it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port: int = listener.getsockname()[1]
        with socket.create_connection(("127.0.0.1", port)):
            listener.accept()[0].close()
    return port


class LocalLink:
    """Use it with `async with`. No process outlives it, nor the process that made it."""

    def __init__(
        self, folder: Path, flags: Mapping[str, Sequence[str]], on_event: Callable[[Event], object]
    ) -> None:
        """`folder` is from `create_link`. `flags` names the services to run."""
        self.processes: dict[str, asyncio.subprocess.Process] = {}
        self._folder = folder
        self._flags = flags
        self._on_event = on_event
        self._readers: dict[str, asyncio.Task[None]] = {}

    async def __aenter__(self) -> "LocalLink":
        try:
            for role in self._flags:
                await self._start(role)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_error: object) -> None:
        for process in self.processes.values():
            with contextlib.suppress(ProcessLookupError):
                process.terminate()
        try:
            if self._readers:
                await asyncio.wait(self._readers.values(), timeout=_STOP_SECONDS)
        finally:
            for process in self.processes.values():
                with contextlib.suppress(ProcessLookupError):
                    process.kill()
        await asyncio.gather(*self._readers.values(), return_exceptions=True)
        await asyncio.gather(*(process.wait() for process in self.processes.values()))

    async def finish(self) -> None:
        """Wait until Alice has done her rounds, or without her until all have ended.

        Raises if any service fails first.
        """
        running, alice = set(self._readers.values()), self._readers.get("alice")
        while running and (alice is None or alice in running):
            ended, running = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            for reader in ended:
                reader.result()

    async def _start(self, role: str) -> None:
        # -P keeps the user's own modules, in the current folder, from shadowing a library's.
        command = [sys.executable, "-P", "-m", "qke", role, "--supervised", "--log-format", "json"]
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("QKE_") or name == "QKE_CACHE_DIR"
        }
        pipe = asyncio.subprocess.PIPE
        process = self.processes[role] = await asyncio.create_subprocess_exec(
            *command,
            f"--config={self._folder / role / 'config.toml'}",
            *self._flags[role],
            stdin=pipe,
            stdout=pipe,
            stderr=pipe,
            env=environment,
            limit=_LONGEST_LINE,
            start_new_session=True,  # Ctrl-C reaches this process alone, which stops them
        )
        self._readers[role] = asyncio.create_task(self._read(role, process))

    async def _read(self, role: str, process: asyncio.subprocess.Process) -> None:
        async def read_log(lines: asyncio.StreamReader) -> None:
            async for line in lines:
                if line.startswith(b"{") and line.endswith(b"\n"):
                    self._on_event(json.loads(line))

        if process.stdout and process.stderr:
            _, complaint = await asyncio.gather(read_log(process.stdout), process.stderr.read())
            if status := await process.wait():
                message = complaint.decode(errors="replace").strip().removeprefix("qke: ")
                raise ServiceFailed(message or f"{role} ended with status {status}", status)
