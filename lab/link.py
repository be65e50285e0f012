"""A whole link on this machine: the three services as processes, on free loopback ports."""

import asyncio
import contextlib
import json
import socket
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from qke.common.errors import QkeError
from qke.common.service.setup import Ports
from qke.lab.launch import Process, launch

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
        self.processes: dict[str, Process] = {}
        self._folder = folder
        self._flags = flags
        self._on_event = on_event
        self._readers: dict[str, asyncio.Task[None]] = {}

    async def __aenter__(self) -> "LocalLink":
        try:
            for role, flags in self._flags.items():
                config = f"--config={self._folder / role / 'config.toml'}"
                process = self.processes[role] = launch(role, [config, *flags])
                self._readers[role] = asyncio.create_task(self._read(role, process))
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_error: object) -> None:
        for process in self.processes.values():
            process.terminate()
        try:
            if self._readers:
                await asyncio.wait(self._readers.values(), timeout=_STOP_SECONDS)
        finally:
            for process in self.processes.values():
                process.kill()
        await asyncio.gather(*self._readers.values(), return_exceptions=True)
        for process in self.processes.values():
            with process:  # closes its pipes, and reaps it
                pass

    async def finish(self) -> None:
        """Wait until Alice has done her rounds, or without her until all have ended.

        Raises if any service fails first.
        """
        running, alice = set(self._readers.values()), self._readers.get("alice")
        while running and (alice is None or alice in running):
            ended, running = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            for reader in ended:
                reader.result()

    async def _read(self, role: str, process: Process) -> None:
        async def read_log(lines: asyncio.StreamReader) -> None:
            async for line in lines:
                if line.startswith(b"{") and line.endswith(b"\n"):
                    self._on_event(json.loads(line))

        async with _reading(process.stdout) as log, _reading(process.stderr) as errors:
            _, complaint = await asyncio.gather(read_log(log), errors.read())
        if status := await asyncio.to_thread(process.wait):
            message = complaint.decode(errors="replace").strip().removeprefix("qke: ")
            raise ServiceFailed(message or f"{role} ended with status {status}", status)


@contextlib.asynccontextmanager
async def _reading(pipe: IO[bytes] | None) -> AsyncIterator[asyncio.StreamReader]:
    reader = asyncio.StreamReader(_LONGEST_LINE)
    transport, _ = await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(reader), pipe
    )
    with contextlib.closing(transport):
        yield reader
