"""A run's progress on standard error: a live bar on a terminal, and plain lines elsewhere."""

import sys
import threading
import time
from typing import TYPE_CHECKING

from qke.common.monitoring.summary import Summary

if TYPE_CHECKING:
    from rich.progress import Progress

_SECONDS_BETWEEN_LINES = 2.0
_SLOW_SECONDS = 5.0


def _new_bar() -> "Progress":
    # Only now, since a run off a terminal starts sooner without it.
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    bar = Progress(
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    )
    bar.add_task("", total=None)
    return bar


class RunProgress:
    def __init__(self) -> None:
        self._bar = _new_bar() if sys.stderr.isatty() else None
        self._timer = threading.Timer(0, print)
        self._said = ""
        self._said_at = 0.0

    def __enter__(self) -> "RunProgress":
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *_error: object) -> None:
        self._timer.cancel()
        if self._bar:
            self._bar.stop()

    def say(self, activity: str) -> None:
        self._timer.cancel()
        self.show_on_terminal(activity)
        if not self._bar and activity != self._said:
            print(activity, file=sys.stderr, flush=True)
            self._said, self._said_at = activity, time.monotonic()

    def show_on_terminal(self, activity: str) -> None:
        if self._bar:
            self._bar.update(self._bar.task_ids[0], description=activity)

    def say_if_slow(self, activity: str) -> None:
        """Off a terminal, a quick refusal is then the only line."""
        self.show_on_terminal(activity)
        if not self._bar:
            self._timer = threading.Timer(_SLOW_SECONDS, self.say, [activity])
            self._timer.start()

    def show(self, summary: Summary, rounds: int | None) -> None:
        done, total, unit = summary.rounds, rounds, "rounds"
        if summary.recorded_bits:
            done, total, unit = summary.used_bits, summary.recorded_bits, "sifted bits"
        self.count(done, total, unit)

    def count(self, done: int, total: int | None, unit: str) -> None:
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=done, total=total)
        is_due = done == total or time.monotonic() - self._said_at > _SECONDS_BETWEEN_LINES
        if done and total and (is_due or self._bar):
            self.say(f"{done:,} of {total:,} {unit}")
