"""A run's progress on standard error: a live bar on a terminal, and plain lines elsewhere."""

import sys
import threading
import time

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from qke.common.monitoring.summary import Summary

_SECONDS_BETWEEN_LINES = 2.0
_SLOW_SECONDS = 5.0


class RunProgress:
    def __init__(self) -> None:
        console = Console(stderr=True)
        self._bar = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=24),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
            disable=not sys.stderr.isatty(),
        )
        self._task = self._bar.add_task("", total=None)
        self._timer = threading.Timer(0, print)
        self._said = ""
        self._said_at = 0.0

    def __enter__(self) -> "RunProgress":
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *_error: object) -> None:
        self._timer.cancel()
        if not self._bar.disable:
            self._bar.stop()

    def say(self, activity: str) -> None:
        self._timer.cancel()
        self.show_on_terminal(activity)
        if self._bar.disable and activity != self._said:
            print(activity, file=sys.stderr, flush=True)
            self._said, self._said_at = activity, time.monotonic()

    def show_on_terminal(self, activity: str) -> None:
        self._bar.update(self._task, description=activity)

    def say_if_slow(self, activity: str) -> None:
        """Off a terminal, a quick refusal is then the only line."""
        self.show_on_terminal(activity)
        if self._bar.disable:
            self._timer = threading.Timer(_SLOW_SECONDS, self.say, [activity])
            self._timer.start()

    def show(self, summary: Summary, rounds: int | None) -> None:
        done, total, unit = summary.rounds, rounds, "rounds"
        if summary.recorded_bits:
            done, total, unit = summary.used_bits, summary.recorded_bits, "sifted bits"
        self.count(done, total, unit)

    def count(self, done: int, total: int | None, unit: str) -> None:
        self._bar.update(self._task, completed=done, total=total)
        is_due = done == total or time.monotonic() - self._said_at > _SECONDS_BETWEEN_LINES
        if done and total and (is_due or not self._bar.disable):
            self.say(f"{done:,} of {total:,} {unit}")
