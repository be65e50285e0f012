"""Which rows of a table are lost, public or double clicks, by their flags and their values."""

import numpy as np
from numpy.typing import NDArray

from qke.common.files.recordings.column_names import VALUE_ROLES
from qke.common.files.recordings.rows import Rows
from qke.common.files.recordings.spellings import DOUBLE, FLAG_NOTATIONS, LOST, Party
from qke.common.files.recordings.table_layout import Layout
from qke.common.files.recordings.word_columns import CellError, WordColumn, matches
from qke.common.files.text import quoted

Mask = NDArray[np.bool_]
_COUNTS = ("detected", "clicks")
_ADVICE = "write 0 or 1, or leave the column out with --columns ignore=NAME"


class RowMarks:
    def __init__(self, layout: Layout, party: Party | None) -> None:
        self._layout, self._is_alices = layout, party == "alice"
        self._flags = {
            role: WordColumn(f"flag {quoted(layout.used[role])}", notations, _ADVICE, _ADVICE)
            for role, notations in FLAG_NOTATIONS.items()
            if role in layout.columns
        }
        # With entangled pairs Alice misses photons too. Her rows then need numbers, or Bob's
        # beside them. A pulse that she sent always has a state.
        roles = layout.columns
        has_pairs = layout.has_bases and "intensity" not in roles
        self._measures = party != "alice" or (has_pairs and (layout.is_shared or "index" in roles))
        self.has_lost_values = False
        self.detected = 0  # so far, with the public rows

    def read(self, rows: Rows) -> tuple[Mask, Mask]:
        """The rows to keep, and the double clicks among them, which no other mark can drop."""
        flags = {
            role: flag.decode(flag.encode(rows.cells[role])) for role, flag in self._flags.items()
        }
        none = np.zeros(len(rows.lines), np.uint8)
        is_double, is_lost = flags.get("double", none) > 0, flags.get("lost", none) > 0
        for role in flags.keys() & _COUNTS:
            is_double, is_lost = is_double | (flags[role] > 1), is_lost | (flags[role] == 0)
        losing = [role for role in flags if role in ("lost", *_COUNTS)]
        if self._is_alices and is_lost.any():
            raise CellError(
                int(is_lost.argmax()),
                f"{quoted(self._layout.used[losing[0]])} marks a row of Alice's to be left out, "
                "which only Bob's file can do; if his does, add --columns alice.ignore=NAME, and "
                "otherwise remove such rows from both files",
            )
        values = rows.cells[next(role for role in VALUE_ROLES if role in rows.cells)]
        if self._measures and (is_odd := matches(values, LOST | DOUBLE)).any():
            is_double |= matches(values, DOUBLE)
            # Where a flag tells of detections, a -1 in a detected row is an error.
            if not losing:
                self.has_lost_values = True
                is_lost |= is_odd
        is_detected = is_double | ~is_lost
        self.detected += int(np.count_nonzero(is_detected))
        kept = is_detected & (flags.get("disclosed", none) == 0)
        if not (self._layout.has_bases or kept.all()):
            raise CellError(
                int(kept.argmin()),
                "a row to be left out, but sifted bits match row by row; add the basis column, "
                "or remove such rows from both files",
            )
        return kept, is_double & kept
