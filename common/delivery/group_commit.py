"""Store work for key delivery. Jobs that wait together share one commit, the costly part."""

import asyncio
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from qke.common.errors import (
    InputError,
    KeysNotFound,
    PeerError,
    QkeError,
    StoreError,
    Unauthorised,
)
from qke.common.keys.store import KeyStore
from qke.common.log import Log

Result = TypeVar("Result")
# A job raises these only before it has changed anything, so they leave the other jobs standing.
_REFUSALS = (InputError, KeysNotFound, Unauthorised, PeerError)
_MOST_TURNS = 8


class _Job(NamedTuple):
    work: Callable[[], Any]
    record: Callable[[Any], object]
    result: asyncio.Future[Any]


class GroupCommit:
    def __init__(self, store: KeyStore, log: Log) -> None:
        self._store = store
        self._log = log
        self._jobs: list[_Job] = []
        self._has_work = asyncio.Event()

    def do(
        self, work: Callable[[], Result], record: Callable[[Result], object]
    ) -> asyncio.Future[Result]:
        """The work's result, once it is on disk and `record` has logged it.

        If cancelled, the work is over or never runs.
        """
        result: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._jobs.append(_Job(work, record, result))
        self._has_work.set()
        return result

    async def run(self) -> None:
        while await self._has_work.wait():
            await self._linger()
            self._has_work.clear()
            jobs, self._jobs = [job for job in self._jobs if not job.result.done()], []
            try:
                # On the event loop: a thread would wait for the GIL after each short statement.
                outcomes = self._commit(jobs)
            except StoreError as error:
                for job in jobs:
                    settle(job.result, error)
                raise
            with self._log.together():
                for job, outcome in zip(jobs, outcomes, strict=True):
                    if not isinstance(outcome, QkeError):
                        job.record(outcome)
                    settle(job.result, outcome)

    async def _linger(self) -> None:
        """Let the loop turn while jobs come. Clients that are served together return together."""
        for _ in range(_MOST_TURNS):
            before = len(self._jobs)
            # A request takes three turns from its socket to the queue.
            for _turn in range(3):
                await asyncio.sleep(0)
            if len(self._jobs) == before:
                return

    def _commit(self, jobs: list[_Job]) -> list[object]:
        outcomes: list[object] = []
        with self._store.one_commit():
            for job in jobs:
                try:
                    outcomes.append(job.work())
                except _REFUSALS as refusal:
                    outcomes.append(refusal)
        return outcomes


def settle(result: asyncio.Future[Result], outcome: Result | QkeError) -> None:
    """Nothing happens if the caller has given up."""
    if result.done():
        return
    if isinstance(outcome, QkeError):
        result.set_exception(outcome)
    else:
        result.set_result(outcome)
