"""A link of running services: three processes on this machine, on free loopback ports."""

import asyncio
import json
import socket
import tempfile
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Self

from qke.common.errors import QkeError
from qke.common.service.setup import Blueprint, Ports, create_link
from qke.lab.launch import Process, launch

Event = dict[str, Any]
_STOP_SECONDS = 3


class ServiceFailed(QkeError):
    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.exit_status = status if status == 2 else 1


def free_ports() -> Ports:
    return Ports(*(reserve_port() for _ in Ports._fields))


def reserve_port() -> int:
    """Left in TIME_WAIT: a service can bind it, and for a minute no one else is handed it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port: int = listener.getsockname()[1]
        with socket.create_connection(("127.0.0.1", port)):
            listener.accept()[0].close()
    return port


class Processes:
    """Services by name. None outlives the `with` block, nor the process that started it."""

    def __init__(self, on_event: Callable[[Event], object] | None = None) -> None:
        """`on_event` gets each line of their logs, one at a time, on another thread."""
        self.processes: dict[str, Process] = {}
        self._endings: dict[str, Future[ServiceFailed | None]] = {}
        self._on_event = on_event
        self._turn = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.stop(*self.processes)

    def spawn(self, name: str, command: str, *flags: str) -> Process:
        as_json = ["--log-format=json"] if self._on_event else []
        process = self.processes[name] = launch(command, [*as_json, *flags])
        readers = ThreadPoolExecutor(2)
        errors = readers.submit(b"".join, process.stderr or ())
        self._endings[name] = readers.submit(self._follow, name, process, errors)
        readers.shutdown(wait=False)
        return process

    def stop(self, *names: str) -> None:
        for name in names:
            self.processes[name].terminate()
        try:
            wait([self._endings[name] for name in names], _STOP_SECONDS)
        finally:
            self.kill(*names)

    def kill(self, *names: str) -> None:
        for name in names:
            self.processes[name].kill()
        for name in names:
            wait([self._endings[name]])
            with self.processes[name]:  # closes its pipes, and reaps it
                pass

    async def finish(self, *names: str) -> None:
        """Wait until these have ended. Raises if they, or others meanwhile, fail."""
        running = {asyncio.wrap_future(ending): name for name, ending in self._endings.items()}
        try:
            while set(names) & set(running.values()):
                ended, _ = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
                for ending in ended:
                    del running[ending]
                    if failure := ending.result():
                        raise failure
        finally:
            for ending in running:
                ending.cancel()

    def hear(self, name: str, line: bytes) -> None:
        if self._on_event and line.startswith(b"{") and line.endswith(b"\n"):
            self._on_event(json.loads(line))

    def _follow(self, name: str, process: Process, errors: Future[bytes]) -> ServiceFailed | None:
        for line in process.stdout or ():
            with self._turn:
                self.hear(name, line)
        self.hear(name, errors.result())
        if not (status := process.wait()):
            return None
        message = errors.result().decode(errors="replace").strip().removeprefix("qke: ")
        return ServiceFailed(message or f"{name} ended with status {status}", status)


class LocalLink(Processes):
    """A new link. Without a `folder`, it has a temporary one until the end of the `with` block."""

    def __init__(
        self,
        settings: Mapping[str, object],
        on_event: Callable[[Event], object] | None = None,
        folder: Path | None = None,
        **blueprint: Any,
    ) -> None:
        super().__init__(on_event)
        self._scratch = None
        if folder is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="qke-link-")
            folder = Path(self._scratch.name)
        self.folder, self.ports = folder, free_ports()
        try:
            create_link(folder, Blueprint(self.ports, settings, **blueprint))
        except BaseException:
            LocalLink.__exit__(self)
            raise

    def __exit__(self, *error: object) -> None:
        try:
            super().__exit__(*error)
        finally:
            if self._scratch:
                self._scratch.cleanup()

    def config(self, role: str) -> Path:
        return self.folder / role / "config.toml"

    def start(self, role: str, *flags: object) -> Process:
        return self.spawn(role, role, f"--config={self.config(role)}", *map(str, flags))

    def start_all(self) -> Self:
        for role in ("channel", "bob", "alice"):
            self.start(role)
        return self
