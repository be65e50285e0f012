"""Stuck stretches: runs of one value that chance cannot give (NIST SP 800-90B, 4.4.1).

A buffer that was only partly filled leaves one in the bits, and a dead arm one in the bases.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qke.common.security.health.chance import evidence_needed
from qke.common.security.health.signals import Column, Signals
from qke.common.spans import Span, Spans

NOT_SECRET = "and key from those is not secret; check the format and the equipment"
_VALUES = {
    "bits": ("0", "1"),
    "bases": ("Z", "X"),
    "intensities": ("the signal's", "below the signal's"),
}
# A run is found by whole bytes, and its ends must tell nothing of the bits that are kept.
_MARGIN_ROWS = 64
# A dead detector still has dark counts, so runs this many least lengths apart are one stretch.
_JOINING_DISTANCE = 4


@dataclass(frozen=True)
class Stuck:
    column: str
    value: str
    rows: Spans
    unit: str

    @property
    def words(self) -> str:
        start, stop = next(iter(self.rows))
        more = f", and in {len(self.rows) - 1:,} more places" * (len(self.rows) > 1)
        place = f"{self.unit} {start + 1:,} to {stop:,}{more}"
        return f"has {self.column} that are stuck at {self.value} in {place}"


def stuck_stretches(signals: Signals) -> list[Stuck]:
    return [
        Stuck(column.name, name, Spans(signals.original(*run) for run in runs), signals.unit)
        for column in signals.columns.values()
        for value, name in enumerate(_VALUES[column.name])
        if (runs := list(_runs(column, value)))
    ]


def stuck_rows(stuck: list[Stuck]) -> Spans:
    return Spans(span for each in stuck for span in each.rows)


def describe(stuck: list[Stuck]) -> str:
    """The words for the largest, or none."""
    return max(stuck, key=lambda each: each.rows.size).words if stuck else ""


def _runs(column: Column, value: int) -> Iterator[Span]:
    chance = column.share if value else 1 - column.share
    if column.name == "bits":
        chance = 0.5
    elif column.name == "intensities":
        # Their shares among the detections follow the loss, which may change.
        chance = (1 + chance) / 2
    if not 0 < chance < 1:
        return
    data = np.frombuffer(column.packed.data, np.uint8, len(column.values) // 8)
    least = math.ceil(evidence_needed(len(_VALUES) * len(data)) / (-8 * math.log(chance)))
    edges = np.flatnonzero(np.diff(data == 255 * value, prepend=False, append=False))
    runs = edges.reshape(-1, 2)
    runs = runs[runs[:, 1] - runs[:, 0] >= least]
    is_apart = runs[1:, 0] - runs[:-1, 1] > _JOINING_DISTANCE * least
    for group in np.split(runs, np.flatnonzero(is_apart) + 1) if len(runs) else ():
        yield 8 * int(group[0, 0]) - _MARGIN_ROWS, 8 * int(group[-1, 1]) + _MARGIN_ROWS
