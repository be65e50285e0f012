"""Where a sweep's batches run: on local cores, or on a dask.distributed cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait

from qke.common.errors import InputError, QkeError

_CONNECT_SECONDS = 10
_RESUME = "the counts so far are saved, so run the command again to resume"


@dataclass(frozen=True)
class Workers:
    """`count` is asked again now and then, as a cluster can grow and shrink."""

    executor: Executor
    count: Callable[[], int]


@contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    if count == 1:
        threads = ThreadPoolExecutor(1)
        try:
            yield Workers(threads, lambda: 1)
        finally:
            threads.shutdown(cancel_futures=True)
        return
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    with ProcessPoolExecutor(count, context, _live_while, (lifeline,)) as pool, lifeline, held:
        try:
            yield Workers(pool, lambda: count)
        except BrokenExecutor:
            raise QkeError(f"a worker died, perhaps for lack of memory; {_RESUME}") from None


def _live_while(lifeline: Connection) -> None:
    """End this worker when the sweep closes its end of the pipe, as even a killed one does."""

    def watch() -> None:
        wait([lifeline])
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def cluster_workers(address: str) -> Iterator[Workers]:
    """The scheduler gives a lost worker's batches to another."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs dask; install it with pip install 'qke[dask]'"
        ) from None
    # Its own account of a lost connection is a page of tracebacks.
    for logger in ("distributed", "distributed.client"):
        logging.getLogger(logger).setLevel(logging.CRITICAL)
    if address.startswith(("tls:", "wss:")) and not distributed.Security().tls_ca_file:
        raise InputError(f"{address} needs certificates; set distributed.comm.tls in dask's config")
    try:
        # A client that fails on its address hangs at exit, so parse the address first.
        distributed.comm.get_address_host_port(address)
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError:
        raise InputError(f"{address!r} is not an address; write it like tcp://host:8786") from None
    except OSError:
        raise QkeError(f"no dask scheduler answers at {address}; check that it runs") from None
    lost = QkeError(f"lost the dask scheduler at {address}; {_RESUME}")

    def count() -> int:
        if client.status != "running":
            raise lost
        return int(sum(client.nthreads().values()))

    with client:
        try:
            yield Workers(client.get_executor(pure=False), count)
        except (CancelledError, distributed.comm.CommClosedError):
            raise lost from None
        except distributed.KilledWorker:
            raise QkeError(f"workers keep dying; see that each has qke; {_RESUME}") from None
        except (ImportError, RuntimeError):
            raise QkeError(
                "the cluster cannot run a batch; install this version of qke on the scheduler "
                "and on every worker"
            ) from None
