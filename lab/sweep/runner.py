"""Runs a sweep: hands out batches, and counts their outcomes in the order of their samples.

A point's counts are thus those of its first N samples, whichever worker was quickest.
"""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass

from qke.common.decoding.layered import LANES
from qke.common.decoding.sum_product import ITERATIONS
from qke.lab.sweep.counts import Counts, Row, Setting, rounded_qber
from qke.lab.sweep.sampling import Batch, Outcome, Subject, simulate
from qke.lab.sweep.sweep_file import SweepWriter
from qke.lab.sweep.workers import Workers

_LARGEST_BATCH = 1 << 14
# Blocks times the ones of H: a few seconds, if every block fails at the usual iteration limit.
_BATCH_EDGES = 1 << 24
_SAVE_SECONDS = 1.0


@dataclass(frozen=True)
class Goal:
    """Sample a point until either limit is reached."""

    subject: Subject
    decoder: str
    qber: float
    samples: int
    max_errors: int | None = None
    iterations: int = ITERATIONS

    @property
    def setting(self) -> Setting:
        return Setting(self.subject.code, self.decoder, rounded_qber(self.qber), self.iterations)


class _Point:
    def __init__(self, goal: Goal, seed: int, earlier: list[Row]) -> None:
        self.running: deque[Future[Outcome]] = deque()
        self._goal, self._setting, self._seed = goal, goal.setting, seed
        self._max_errors = goal.max_errors or math.inf
        self._counts = sum((row.counts for row in earlier), Counts())
        self._handed_out = self._counts.samples
        self._next_sample = self._first_unsaved = max((row.end for row in earlier), default=0)
        self._unsaved = Counts()
        self._saved_at = time.monotonic()

    @property
    def progress(self) -> float:
        counts = self._counts
        return min(1, max(counts.samples / self._goal.samples, counts.errors / self._max_errors))

    @property
    def wants_batch(self) -> bool:
        """Not if the batches that are running are likely to bring the errors that are missing."""
        expected_errors = self._handed_out * self._counts.errors / max(1, self._counts.samples)
        return self._handed_out < self._goal.samples and not (
            self.running and expected_errors >= self._max_errors
        )

    def next_batch(self) -> Batch:
        """Batches grow by a quarter, so that little is wasted past the last error."""
        subject = self._goal.subject
        edges = max(subject.H1.nnz, subject.code.n)
        affordable = _BATCH_EDGES * ITERATIONS // (edges * max(self._goal.iterations, ITERATIONS))
        size = min(self._handed_out // 4, affordable, _LARGEST_BATCH)
        # The fast decoder takes as long for one block as for all its lanes.
        least = LANES if self._goal.decoder == "fast" else max(1, min(affordable, LANES))
        size = max(least, size - size % LANES)
        size = min(size, self._goal.samples - self._handed_out)
        batch = Batch(subject, self._setting, self._seed, self._next_sample, size)
        self._next_sample += size
        self._handed_out += size
        return batch

    def collect(self, writer: SweepWriter) -> None:
        while self.running and self.running[0].done() and self.progress < 1:
            counts = self.running.popleft().result().counts(self._max_errors - self._counts.errors)
            self._counts += counts
            self._unsaved += counts
        if self.progress == 1 or time.monotonic() - self._saved_at >= _SAVE_SECONDS:
            self.save(writer)

    def save(self, writer: SweepWriter) -> None:
        row = Row(self._setting, self._seed, self._first_unsaved, self._unsaved)
        if row.counts.samples:
            self._first_unsaved, self._unsaved, self._saved_at = row.end, Counts(), time.monotonic()
            writer.append(row)


def run_sweep(
    goals: Sequence[Goal],
    seed: int,
    writer: SweepWriter,
    workers: Workers,
    report: Callable[[float, int], None],
) -> None:
    """Add what the file lacks. `report` gets the points done, with fractions, and the workers."""
    earlier: defaultdict[Setting, list[Row]] = defaultdict(list)
    for row in writer.sheet.rows:
        if row.seed == seed:
            earlier[row.setting].append(row)
    distinct = {goal.setting: goal for goal in goals}
    points = [_Point(goal, seed, earlier[setting]) for setting, goal in distinct.items()]
    waiting = deque(point for point in points if point.progress < 1)
    active: list[_Point] = []
    worker_count, counted_at = workers.count(), time.monotonic()
    done = sum(point.progress for point in points)
    report(done, worker_count)
    try:
        while waiting or active:
            if time.monotonic() - counted_at >= _SAVE_SECONDS:
                worker_count, counted_at = workers.count(), time.monotonic()
            # Twice the workers, so that none idles while its outcome travels.
            for _ in range(2 * max(1, worker_count) - len(_unfinished(active))):
                if point := _neediest(active, waiting):
                    point.running.append(workers.executor.submit(simulate, point.next_batch()))
            if not any(point.running[0].done() for point in active if point.running):
                wait(_unfinished(active), _SAVE_SECONDS, FIRST_COMPLETED)
            for point in active:
                done -= point.progress
                point.collect(writer)
                done += point.progress
            active = [point for point in active if point.progress < 1]
            report(done, worker_count)
    finally:
        for point in active:
            point.save(writer)


def _unfinished(points: list[_Point]) -> list[Future[Outcome]]:
    return [future for point in points for future in point.running if not future.done()]


def _neediest(active: list[_Point], waiting: deque[_Point]) -> _Point | None:
    """A second batch of one point may prove needless, so a new point goes before it."""
    if waiting and all(point.running for point in active):
        active.append(waiting.popleft())
    wanting = [point for point in active if point.wants_batch]
    return min(wanting, key=lambda point: len(point.running), default=None)
