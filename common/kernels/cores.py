"""Kernels release the GIL, so threads can run them on every core."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
# A link in memory turns this off, as it promises to start no thread.
may_use_threads = ContextVar("may_use_threads", default=True)


def core_count() -> int:
    """Those that this process may use."""
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1


def in_parallel(work: Callable[[Item], object], items: Sequence[Item], threads: int) -> None:
    if threads > 1 and len(items) > 1 and may_use_threads.get():
        list(_pool(os.getpid(), threads).map(work, items))
    else:
        for item in items:
            work(item)


@functools.cache
def _pool(_process: int, threads: int) -> ThreadPoolExecutor:
    """It is kept, with its threads' warm memory. A forked process needs its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix="kernel")
