"""A link's three services on a thread of this process, where they start in a moment."""

import asyncio
import contextlib
import io
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

from qke.channel import service as channel
from qke.common.bits import Bits
from qke.common.errors import QkeError
from qke.common.log import Log
from qke.common.monitoring.observer import Observer
from qke.common.report import RoundReport
from qke.lab.party import OpenParty, observed_store, serve_party

Result = TypeVar("Result")


class Loop:
    """An event loop on a thread of its own, so that a test can block, or run another."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="qke", daemon=True)
        self._thread.start()

    def run(self, job: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run_coroutine_threadsafe(job, self._loop).result()

    def close(self) -> None:
        self.run(self._end_all())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _end_all(self) -> None:
        for task in (tasks := asyncio.all_tasks() - {asyncio.current_task()}):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._loop.shutdown_default_executor()


class Service(Log):
    """One of the three, over all its restarts. As its log, it keeps what the service reports."""

    def __init__(self, role: str, config: Any) -> None:
        self.printed = io.StringIO()
        super().__init__(role, "text", self.printed)
        self.role, self.config = role, config
        self.keys: list[Bits] = []
        self.reports: list[RoundReport] = []
        self.observer: Observer | None = None
        self.party: OpenParty | None = None
        self._task: asyncio.Task[None] | None = None
        self._has_started = asyncio.Event()

    @property
    def is_up(self) -> bool:
        return self._task is not None

    def event(self, event: str, message: str, **fields: object) -> None:
        super().event(event, message, **fields)
        if event == "round":
            self.reports.append(RoundReport.from_json(fields))
        elif event == "started":
            self._has_started.set()

    async def start(self) -> None:
        """Returns once it listens."""
        if not self._task:
            self._has_started.clear()
            self._task = asyncio.create_task(self._serve())
            self._task.add_done_callback(lambda _task: self._has_started.set())
            await self._has_started.wait()
            self.check()

    async def stop(self) -> None:
        if task := self._task:
            self._task = None
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError, QkeError):
                await task

    def check(self) -> None:
        """Raise what has ended it."""
        if (task := self._task) and task.done() and not task.cancelled():
            task.result()

    async def _serve(self) -> None:
        if self.role == "channel":
            await channel.serve(self.config, self)
            return
        role: Any = self.role
        keys: Any = self.keys
        with observed_store(role, self.config, self) as self.observer:
            await serve_party(self.config, self.observer, key_out=keys, opened=self._opened)

    def _opened(self, party: OpenParty) -> None:
        self.party = party
        if party.role == "alice":
            party.plans.most_in_flight = 1
