"""A service's log on standard output: one readable line an event, or one JSON object."""

import contextlib
import functools
import json
import logging
import re
import threading
import time
import traceback
from collections.abc import Iterator
from typing import TextIO

from qke.common.protocols import PROTOCOLS
from qke.common.report import RoundReport

# asyncio says these when frames follow a peer that has died, which the link reports itself.
_LATE_WRITES = ("socket.send() raised exception.", "SSL connection is closed")


class Log:
    def __init__(self, service: str, log_format: str, stream: TextIO | None = None) -> None:
        self._service = service
        self._stream = stream
        self._as_json = log_format == "json"
        self._problems: dict[str, str] = {}
        self._holder = 0
        self._held: list[str] | None = None

    def event(self, event: str, message: str, **fields: object) -> None:
        seconds, milliseconds = divmod(time.time_ns() // 10**6, 1000)
        now = f"{_date(seconds)}.{milliseconds:03}Z"
        if self._as_json:
            record = {"time": now, "service": self._service, "event": event, "message": message}
            line = f"{json.dumps(record | fields)}\n"
        else:
            line = f"{now} {self._service}: {message}\n"
        if self._held is not None and self._holder == threading.get_ident():
            self._held.append(line)
        else:
            self._write(line)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """This thread's events share a write, which ends before this does."""
        self._holder, self._held = threading.get_ident(), []
        try:
            yield
        finally:
            lines, self._held = self._held, None
            # A line that the stream cannot encode must not take the others with it.
            for part in ["".join(lines)] if all(map(str.isascii, lines)) else lines:
                self._write(part)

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

    def _write(self, lines: str) -> None:
        # A log that cannot be written must not stop the link.
        with contextlib.suppress(OSError, UnicodeError):
            # One write, so that neither a kill nor another thread can part a line from its end.
            print(lines, end="", file=self._stream, flush=True)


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
