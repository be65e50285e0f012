"""Getting spent key out of the store's write-ahead log.

A commit costs one sync, and emptying the log three more. So it is emptied before a commit returns,
unless commits come thick and fast: then several share one emptying, a moment later.
"""

import contextlib
import threading
import time
from collections.abc import Callable

from qke.common.errors import StoreError

LONGEST_DELAY = 0.25
_BURST = 16


class Scrubber:
    """Call it only while holding `lock`."""

    def __init__(self, empty_log: Callable[[], None], lock: threading.RLock) -> None:
        self._empty_log = empty_log
        self._lock = lock
        self._credit, self._credited_at = float(_BURST), time.monotonic()
        self._timer: threading.Timer | None = None

    def after_commit(self) -> None:
        now = time.monotonic()
        self._credit = min(_BURST, self._credit + (now - self._credited_at) / LONGEST_DELAY)
        self._credited_at = now
        if self._timer:
            return
        self._credit -= 1
        if self._credit >= 0:
            self._empty_log()
        else:
            self._timer = threading.Timer(LONGEST_DELAY, self.finish)
            self._timer.daemon = True
            self._timer.start()

    def finish(self) -> None:
        """Do now what was put off. If the store has failed, its next commit says so."""
        with self._lock, contextlib.suppress(StoreError):
            timer, self._timer = self._timer, None
            if timer:
                timer.cancel()
                self._empty_log()
