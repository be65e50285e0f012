"""Running a service until it ends or is told to stop."""

import asyncio
import contextlib
import gc
import os
import signal
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from qke.common.posix import keep_freed_memory

Job = Coroutine[Any, Any, object]
Result = TypeVar("Result")


async def first_to_end(*jobs: Job) -> None:
    """Run the jobs until one returns or raises, then cancel the others and wait for them."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in tasks:
        if task in done:
            task.result()


def run_service(service: Coroutine[Any, Any, Result]) -> Result | None:
    """SIGTERM and SIGINT stop it cleanly, and the result is then None."""
    results: list[Result] = []

    async def serve() -> None:
        results.append(await service)

    async def until_stopped() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
        await first_to_end(serve(), stop.wait())

    # What is loaded by now stays, so the collector need not walk it again and again.
    gc.freeze()
    # Back to prompt collection, since a dead cycle may hold a round's arrays.
    gc.set_threshold(700)
    keep_freed_memory()
    asyncio.run(until_stopped())
    return results[0] if results else None


def survive_hangups(say: Callable[[str], object]) -> None:
    """A closed terminal sends SIGHUP, and so do tools that expect a service to reload."""

    def notice(*_: object) -> None:
        # The signal may have interrupted a write to the same stream, or the terminal is gone.
        with contextlib.suppress(RuntimeError, OSError):
            say("SIGHUP changes nothing; restart to read the config again, or stop with SIGTERM")

    signal.signal(signal.SIGHUP, notice)


def stop_with_standard_input() -> None:
    """Even a parent that is killed outright closes its end of the pipe."""

    def watch() -> None:
        while os.read(0, 1):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
