"""A service's log on standard output: one readable line an event, or one JSON object."""

import contextlib
import functools
import json
import logging
import re
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from typing import TextIO

from qke.common.log_queue import LogQueue
from qke.common.protocols import PROTOCOLS
from qke.common.report import RoundReport

# asyncio says these when frames follow a peer that has died, which the link reports itself.
_LATE_WRITES = ("socket.send() raised exception.", "SSL connection is closed")
_AUDIT_PATIENCE, _SECONDS_TO_CLOSE = 0.05, 1.0


class Log:
    def __init__(self, service: str, log_format: str, stream: TextIO | None = None) -> None:
        self._service = service
        self._stream = stream
        self._as_json = log_format == "json"
        self._problems: dict[str, str] = {}
        self._holder = 0
        self._held: list[str] | None = None
        self._queue: LogQueue | None = None

    @property
    def dropped_lines(self) -> int:
        return self._queue.dropped if self._queue else 0

    def event(self, event: str, message: str, **fields: object) -> None:
        line = self._line(event, message, fields)
        if self._held is not None and self._holder == threading.get_ident():
            self._held.append(line)
        else:
            self._write(line)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """This thread's events share a write, which this awaits unless the reader is behind."""
        self._holder, self._held = threading.get_ident(), []
        try:
            yield
        finally:
            lines, self._held = self._held, None
            if lines:
                self._write("".join(lines), _AUDIT_PATIENCE)

    @contextlib.contextmanager
    def queued(self) -> Iterator[None]:
        """Meanwhile no event waits for a reader who has stalled: if need be, it is dropped."""

        def confess(count: int) -> bytes:
            message = f"{count:,} log line(s) were dropped, as the log did not take them"
            return self._line("problem", message, {"dropped_lines": count}).encode()

        # A stream with no descriptor is in memory, or closed.
        with contextlib.suppress(AttributeError, ValueError):
            self._queue = LogQueue((self._stream or sys.stdout).fileno(), confess)
        try:
            yield
        finally:
            self.drain(_SECONDS_TO_CLOSE)

    def drain(self, patience: float | None = None) -> None:
        """Call it before printing anything that should follow the log."""
        if self._queue:
            self._queue.drain(patience)

    def problem(self, subject: str, message: str, event: str = "problem") -> None:
        """Said once, however often a retry meets it again."""
        if self._problems.get(subject) != message:
            self._problems[subject] = message
            self.event(event, message)

    def recovered(self, subject: str, message: str) -> None:
        self._problems.pop(subject, None)
        self.event("connected", message, peer=subject)

    @contextlib.contextmanager
    def hearing_libraries(self) -> Iterator[None]:
        """Their logs and warnings become events, so that every line has the same format."""
        logging.root.addHandler(handler := _LibraryHandler(self))
        logging.captureWarnings(True)
        try:
            yield
        finally:
            logging.captureWarnings(False)
            logging.root.removeHandler(handler)

    def _line(self, event: str, message: str, fields: dict[str, object]) -> str:
        seconds, milliseconds = divmod(time.time_ns() // 10**6, 1000)
        now = f"{_date(seconds)}.{milliseconds:03}Z"
        if not self._as_json:
            return f"{now} {self._service}: {message}\n"
        record = {"time": now, "service": self._service, "event": event, "message": message}
        return f"{json.dumps(record | fields)}\n"

    def _write(self, lines: str, patience: float = 0.0) -> None:
        stream = self._stream or sys.stdout
        encoding = getattr(stream, "encoding", None) or "utf-8"
        encoded = lines.encode(encoding, "backslashreplace")
        if self._queue:
            return self._queue.put(encoded, patience)
        # A log that cannot be written must not stop the link.
        with contextlib.suppress(OSError):
            # One write, so that neither a kill nor another thread can part a line from its end.
            print(encoded.decode(encoding), end="", file=stream, flush=True)


@functools.lru_cache(maxsize=1)
def _date(seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(seconds))


class _LibraryHandler(logging.Handler):
    def __init__(self, log: Log) -> None:
        super().__init__(logging.WARNING)
        self._log = log

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if text in _LATE_WRITES:
            return
        # A callback's arguments, and an exception's text, could hold bits.
        text = re.sub(r"\(.*\)", "(…)", text.partition("\n")[0])
        if record.exc_info and record.exc_info[0]:
            text += f": {record.exc_info[0].__name__}"
            for frame in traceback.extract_tb(record.exc_info[2], limit=-1):
                text += f" at {frame.filename}:{frame.lineno}"
        self._log.problem(record.name, f"{record.name}: {text}")


def describe(report: RoundReport) -> str:
    start = f"round {report.round}"
    match report.outcome:
        case "aligned" if report.in_series == "join":
            return f"{start}: {report.sifted_bits:,} sifted bits go on to rounds for key"
        case "aligned":
            return f"{start}: the recordings hold {report.sifted_bits:,} sifted bits"
        case "calibrated":
            return f"{start}: calibration, error rate {report.qber:.2%}"
        case "aborted":
            return f"{start}: aborted ({report.reason}): {report.detail}"
        case "in_doubt":
            return f"{start}: in doubt until the link is back: {report.detail}"
    passed = report.blocks - report.blocks_failed_syndrome - report.blocks_failed_check
    parts = [report.code or str(report.protocol), f"error rate {report.qber:.2%}"]
    if not PROTOCOLS[str(report.protocol)].verifies_key:
        parts.append(f"{report.key_bits:,} unverified key bits")
    else:
        parts += [f"{passed}/{report.blocks} blocks", f"{report.key_bits:,} key bits"]
    parts.append(f"net {report.net_key_bits:+,}")
    if report.epsilon:
        parts.append(f"ε = {report.epsilon:.2g}")
    return f"{start}: {', '.join(parts)}"
