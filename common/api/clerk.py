"""Store work for key delivery. Jobs that wait together share one commit, the costly part."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from qke.common.errors import PeerError, QkeError, StoreError
from qke.common.keys.draws import KeysNotFound, NotTheRecipient
from qke.common.keys.store import KeyStore

Result = TypeVar("Result")
_Job = tuple[Callable[[], Any], asyncio.Future[Any]]
# A job raises these only before it has changed anything, so they leave the other jobs standing.
_REFUSALS = (KeysNotFound, NotTheRecipient, PeerError)
_PAUSE, _MOST_PAUSES = 0.001, 4


class Clerk:
    def __init__(self, store: KeyStore) -> None:
        self._store = store
        self._jobs: list[_Job] = []
        self._has_work = asyncio.Event()
        self._at_work = asyncio.Lock()

    async def do(self, job: Callable[[], Result]) -> Result:
        """The job's result, once it is on disk. If cancelled, the job is over or never runs."""
        result: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._jobs.append((job, result))
        self._has_work.set()
        try:
            return await result
        except asyncio.CancelledError:
            async with self._at_work:
                raise

    async def run(self) -> None:
        while await self._has_work.wait():
            await linger(lambda: len(self._jobs))
            async with self._at_work:
                self._has_work.clear()
                jobs, self._jobs = [each for each in self._jobs if not each[1].done()], []
                work = asyncio.get_running_loop().run_in_executor(None, self._commit, jobs)
                try:
                    outcomes = await asyncio.shield(work)
                except StoreError as error:
                    for _job, result in jobs:
                        settle(result, error)
                    raise
                except asyncio.CancelledError:
                    await asyncio.gather(work, return_exceptions=True)
                    raise
            for (_job, result), outcome in zip(jobs, outcomes, strict=True):
                settle(result, outcome)

    def _commit(self, jobs: list[_Job]) -> list[object]:
        outcomes: list[object] = []
        with self._store.one_commit():
            for job, _result in jobs:
                try:
                    outcomes.append(job())
                except _REFUSALS as refusal:
                    outcomes.append(refusal)
        return outcomes


async def linger(waiting: Callable[[], int]) -> None:
    """Wait a moment while a queue grows. Clients that are served together return together."""
    for _ in range(_MOST_PAUSES):
        before = waiting()
        await asyncio.sleep(_PAUSE)
        if waiting() == before:
            return


def settle(result: asyncio.Future[Result], outcome: Result | QkeError) -> None:
    """Nothing happens if the caller has given up."""
    if result.done():
        return
    if isinstance(outcome, QkeError):
        result.set_exception(outcome)
    else:
        result.set_result(outcome)
