"""A service's log on standard output: one readable line an event, or one JSON object."""

import contextlib
import json
import logging
import re
import traceback
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import TextIO

from qke.common.report import RoundReport

# asyncio says these when frames follow a peer that has died, which the link reports itself.
_LATE_WRITES = ("socket.send() raised exception.", "SSL connection is closed")


class Log:
    def __init__(self, service: str, log_format: str, stream: TextIO | None = None) -> None:
        self._service = service
        self._stream = stream
        self._as_json = log_format == "json"
        self._problems: dict[str, str] = {}

    def event(self, event: str, message: str, **fields: object) -> None:
        now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        line = f"{now} {self._service}: {message}"
        if self._as_json:
            record = {"time": now, "service": self._service, "event": event, "message": message}
            line = json.dumps(record | fields)
        # A log that cannot be written must not stop the link.
        with contextlib.suppress(OSError, UnicodeError):
            # One write, so that neither a kill nor another thread can part a line from its end.
            print(f"{line}\n", end="", file=self._stream, flush=True)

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
    if report.protocol == "original":
        parts.append(f"{report.key_bits:,} unverified key bits")
    else:
        parts += [f"{passed}/{report.blocks} blocks", f"{report.key_bits:,} key bits"]
    parts.append(f"net {report.net_key_bits:+,}")
    if report.epsilon:
        parts.append(f"ε = {report.epsilon:.2g}")
    return f"{start}: {', '.join(parts)}"
