"""A service's log on standard output: one readable line an event, or one JSON object."""

import contextlib
import json
from datetime import UTC, datetime
from typing import TextIO

from qke.common.protocol.report import RoundReport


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
            print(line, file=self._stream, flush=True)

    def problem(self, subject: str, message: str) -> None:
        """Said once, however often a retry meets it again."""
        if self._problems.get(subject) != message:
            self._problems[subject] = message
            self.event("problem", message)

    def recovered(self, subject: str, message: str) -> None:
        self._problems.pop(subject, None)
        self.event("connected", message, peer=subject)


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
