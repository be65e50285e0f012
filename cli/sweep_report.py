"""A sweep's run with a progress bar, and its table."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from qke.common.kernels.cores import core_count
from qke.lab.sweep.counts import Counts, Setting, SweptCode, totals
from qke.lab.sweep.rates import CONFIDENCE, BlockRates, Estimate, Rates
from qke.lab.sweep.runner import Goal, run_sweep
from qke.lab.sweep.sweep_file import Sheet, open_sweep
from qke.lab.sweep.workers import cluster_workers, local_workers

# Between lines of progress, where standard error is a log and not a terminal.
_LOG_SECONDS = 30
_HEADINGS = ("qber", "samples", "R_blk", "p1", "p2", "BER orig", "μ", "BER left", "R_net", "")


def sample(goals: Sequence[Goal], path: Path, arguments: Namespace) -> dict[Setting, Counts]:
    """Bring the file up to the goals, and give all that it then holds."""
    if arguments.scheduler is not None:
        chosen = cluster_workers(arguments.scheduler)
    else:
        chosen = local_workers(arguments.workers or core_count())
    with chosen as workers, open_sweep(path) as writer:
        note_cut_line(path, writer.sheet)
        with _progress(len({goal.setting for goal in goals})) as report:
            run_sweep(goals, arguments.seed, writer, workers, report)
        return totals(writer.sheet.rows)


def note_cut_line(path: Path, sheet: Sheet) -> None:
    if sheet.cut_line:
        print(f"qke: {path}, line {sheet.cut_line}: cut off, so left out", file=sys.stderr)


@contextmanager
def status(text: str) -> Iterator[None]:
    with Console(stderr=True).status(text):
        yield


@contextmanager
def _progress(points: int) -> Iterator[Callable[[float, int], None]]:
    console = Console(stderr=True)
    columns = TextColumn("Sampling"), BarColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=console, transient=True)
    task = bar.add_task("", total=points)
    logged = time.monotonic()
    # The pace is timed from the first outcome, which leaves out the workers' start.
    marks: list[tuple[float, float]] = []

    def report(done: float, workers: int) -> None:
        nonlocal logged
        now = time.monotonic()
        if not marks or (len(marks) == 1 and done > marks[0][1]):
            marks.append((now, done))
        started, done_before = marks[-1]
        text = f"{done / points:.0%} of {points:,} point{'s' * (points > 1)}"
        if not workers:
            text += ", waiting for workers"
        elif done > done_before:
            left = (now - started) * (points - done) / (done - done_before)
            text += f", about {timedelta(seconds=round(min(left, 1e10)))} left"
        bar.update(task, completed=done, description=text)
        if not console.is_terminal and now - logged >= _LOG_SECONDS:
            logged = now
            print(f"Sampling: {text}", file=sys.stderr)

    if console.is_terminal:
        bar.start()
    try:
        yield report
    finally:
        if console.is_terminal:
            bar.stop()


def print_points(points: list[BlockRates]) -> None:
    for code in dict.fromkeys(point.setting.code for point in points):
        rows = [_HEADINGS, *(_cells(point) for point in points if point.setting.code == code)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        has_key = isinstance(code, SweptCode)
        size = "[[{n},{m};{c}]]".format_map(vars(code)) if has_key else f"n = {code.n}"
        print(f"{code.name}  {size}  decoder {points[0].setting.decoder_text}")
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
        print()
    print(f"Brackets hold {CONFIDENCE:.0%} intervals; --json has one for every column.")
    keyed = [point for point in points if isinstance(point, Rates)]
    if any(point.remaining_ber and not point.counts.undetected for point in keyed):
        print("<  no undetected error was seen, so an upper bound on their rate is used.")
    if not all(point.secret for point in keyed):
        print("!  h(qber) ≥ (n − k)/n, so the key is not secret.")
    if len(keyed) < len(points):
        print("The key's columns are empty for a matrix that is too large for making key.")


def _cells(point: BlockRates) -> tuple[str, ...]:
    def value(estimate: Estimate | None, form: str = ".3g") -> str:
        return format(estimate.value, form) if estimate else "–"

    def with_interval(estimate: Estimate, form: str) -> str:
        return f"{estimate.value:{form}} [{estimate.low:{form}}, {estimate.high:{form}}]"

    blocks = (
        f"{100 * point.setting.qber:.6g}%",
        f"{point.counts.samples:,}",
        with_interval(point.r_blk, ".3g"),
        value(point.p1),
    )
    if not isinstance(point, Rates):
        return blocks + ("",) * (len(_HEADINGS) - len(blocks))
    is_bound = point.remaining_ber and not point.counts.undetected
    return (
        *blocks,
        value(point.p2),
        value(point.original_ber),
        value(point.mu, "d"),
        ("<" if is_bound else "") + value(point.remaining_ber, ".1e"),
        with_interval(point.r_net, ".4f"),
        "" if point.secret else "!",
    )
