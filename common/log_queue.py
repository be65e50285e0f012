"""A bounded queue between a service and its log, so that a reader who stalls cannot stop it."""

import os
import select
import threading
from collections.abc import Callable

MOST_BYTES = 4 << 20


class LogQueue:
    """A thread writes the lines. `confess` gives the line that says how many were dropped."""

    def __init__(self, descriptor: int, confess: Callable[[int], bytes]) -> None:
        self.dropped = 0
        self._descriptor, self._confess = descriptor, confess
        self._queued = bytearray()
        self._unwritten = 0  # bytes: those queued, and those that the thread holds
        self._confessed = 0
        self._is_behind = False
        # Reentrant, since a signal's handler may log.
        self._changed = threading.Condition(threading.RLock())
        threading.Thread(target=self._write_for_ever, name="log", daemon=True).start()

    def put(self, lines: bytes, patience: float = 0.0) -> None:
        """Waits up to `patience` for the write, unless the reader is behind already."""
        with self._changed:
            if self._unwritten and self._unwritten + len(lines) > MOST_BYTES:
                self.dropped += lines.count(b"\n")
                return
            self._queued += lines
            self._unwritten += len(lines)
            self._changed.notify_all()
            if patience and not self._is_behind:
                self._is_behind = not self.drain(patience)

    def drain(self, patience: float | None) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self._unwritten, patience)

    def _write_for_ever(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queued)
                lines, self._queued = self._queued, bytearray()
            lost = self._write(memoryview(lines))
            with self._changed:
                self._unwritten -= len(lines)
                self._is_behind &= self._unwritten > 0
                self.dropped += lost
                if not lost and self.dropped > self._confessed:
                    confession = self._confess(self.dropped - self._confessed)
                    self._confessed = self.dropped
                    self._queued += confession
                    self._unwritten += len(confession)
                self._changed.notify_all()

    def _write(self, rest: memoryview) -> int:
        """Returns the lines that a full disk or a closed pipe has lost."""
        while rest:
            try:
                # Not through sys.stdout, whose lock a blocked write would hold at the exit.
                rest = rest[os.write(self._descriptor, rest) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])
            except OSError:
                break
        return bytes(rest).count(b"\n")
