"""Turns the rows of a table into measurements, or into sifted bits if it has no bases."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qke.common.bits import Bits
from qke.common.errors import InputError
from qke.common.files.recordings import numbering, spellings
from qke.common.files.recordings.column_choice import ColumnChoice
from qke.common.files.recordings.column_names import QUBIT_ROLES
from qke.common.files.recordings.measurements import Detections, Measurements, SiftedBits
from qke.common.files.recordings.row_marks import RowMarks
from qke.common.files.recordings.rows import Rows, read_rows, trimmed
from qke.common.files.recordings.spellings import BITS, STATES, Party
from qke.common.files.recordings.table_layout import Layout
from qke.common.files.recordings.unknown_columns import UnknownColumn
from qke.common.files.recordings.value_parsing import ROUNDED_FROM, parse_index, plain
from qke.common.files.recordings.word_columns import (
    CellError,
    Codes,
    IntensityColumn,
    WordColumn,
)
from qke.common.files.text import file_error, quoted
from qke.common.randomness import Randomness

_BAD_INDEX = -1
# So many bits without a 0 are no chance.
_TELLING_BITS = 32


def read_table(
    path: Path, layout: Layout, party: Party | None, choice: ColumnChoice
) -> Measurements | SiftedBits:
    table = _Table(path, layout, party, choice)
    for rows in read_rows(path, layout):
        if len(rows.lines):
            table.add(rows)
    return table.finish()


class _Table:
    """Gathers the rows that were not lost, a block at a time."""

    def __init__(
        self, path: Path, layout: Layout, party: Party | None, choice: ColumnChoice
    ) -> None:
        self._path, self._layout = path, layout
        self._columns = _word_columns(layout, party != "alice", choice)
        self._marks = RowMarks(layout, party)
        # Of a shared table, the user may see Bob's question and not Alice's.
        may_be_intensity = (
            party != "bob" or layout.is_shared
        ) and "intensity" not in layout.columns
        self._unknown = {
            role: UnknownColumn(name, may_be_intensity) for role, name in layout.unknown.items()
        }
        self._parts: dict[str, list[NDArray[Any]]] = defaultdict(list)
        # Those of the kept rows. A range takes no memory.
        self._lines: list[range | NDArray[np.int64]] = []
        self._randomness = Randomness()

    def add(self, rows: Rows) -> None:
        try:
            kept, is_double = self._marks.read(rows)
        except CellError as error:
            raise file_error(self._path, error.cause, int(rows.lines[error.row])) from None
        is_whole = bool(kept.all())
        lines = rows.lines if is_whole else rows.lines[kept]
        errors = []
        for role, cells in rows.cells.items():
            try:
                if role == "index":
                    self._parts[role].append(_parse_indices(cells, kept))
                elif role in self._columns:
                    if is_double.any() and role != "intensity":
                        cells = self._filled_in(role, cells, kept, is_double)
                    cells = cells if is_whole else cells.filter(kept)
                    self._parts[role].append(self._columns[role].encode(cells))
            except CellError as error:
                errors.append(error)
        if errors:
            # In a stray line of words, the words say more than the cells that it lacks.
            first = min(errors, key=lambda error: (error.row, error.is_empty))
            raise file_error(self._path, first.cause, int(lines[first.row]))
        if self._unknown:
            codes = (self._parts[role][-1] for role in QUBIT_ROLES if role in self._columns)
            states = reduce(
                lambda high, low: 16 * high + low, codes, np.zeros(len(lines), np.int32)
            )
            for role, column in self._unknown.items():
                column.add(rows.cells[role], kept, states, is_timed="index" in rows.cells)
        self._parts["kept"].append(kept)
        self._parts["double"].append(is_double if is_whole else is_double[kept])
        if len(lines):
            is_unbroken = lines[-1] - lines[0] == len(lines) - 1
            self._lines.append(range(lines[0], lines[-1] + 1) if is_unbroken else lines)

    def finish(self) -> Measurements | SiftedBits:
        layout = self._layout
        if not self._parts["kept"]:
            raise self._error("no rows below the header; check that the file was saved in full")
        kept = self._join("kept")
        if not self._lines:
            raise self._error("every row is marked as lost; check what the marks mean")
        for column in self._unknown.values():
            if question := column.question():
                raise self._error(question)
        bits, bases = self._bits_and_bases()
        levels, values = self._intensities()
        index = listed = None
        places = None if kept.all() else np.flatnonzero(kept)
        if "index" in layout.columns:
            listed = self._listed_index(kept)
            index = listed if places is None else listed[places]
            if not _ascends(index):
                is_first = numbering.first_clicks(index)
                if bases is None:
                    is_first[:] = True
                elif levels is not None:
                    # Only detectors fire twice. A pulse has one state and one intensity.
                    is_first[1:] |= np.diff(4 * levels + 2 * bases + bits) != 0
                    levels = levels[is_first]
                if bases is not None:
                    bits, bases = numbering.squash(bits, bases, is_first, self._randomness)
                order = self._sorting_order(index, np.flatnonzero(is_first))
                index, bits = index[is_first][order], bits[order]
                bases = None if bases is None else bases[order]
                levels = None if levels is None else levels[order]
                listed = np.append(listed[listed < 0], np.unique(listed[listed >= 0]))
                places = None if places is None else np.searchsorted(listed, index)
        if bases is None:
            sifted = SiftedBits.of(Bits.pack(bits))
            sifted.columns_used, sifted.columns_ignored = layout.used, layout.ignored
            return sifted
        count, detected = len(kept if listed is None else listed), self._marks.detected
        clocks = (each for column in self._unknown.values() if (each := column.times()) is not None)
        return Measurements(
            bits,
            bases,
            places if index is None else index,
            levels,
            values,
            None if places is None else Detections(count, places, listed, detected),
            layout.used,
            layout.ignored,
            next(clocks, None),
        )

    def _filled_in(
        self, role: str, cells: pa.Array, kept: NDArray[np.bool_], is_double: NDArray[np.bool_]
    ) -> pa.Array:
        """Where a double click names no state or basis, it gets that of a random single click."""
        singles = np.flatnonzero(kept & ~is_double)
        blanks = np.flatnonzero(is_double & ~self._columns[role].knows(cells))
        rows = np.arange(len(cells))
        if len(singles):
            rows[blanks] = singles[self._randomness.words(len(blanks)) % np.uint64(len(singles))]
        return cells.take(rows)

    def _listed_index(self, kept: NDArray[np.bool_]) -> NDArray[np.int64]:
        listed = self._join("index")
        try:
            return listed if _ascends(listed) else numbering.unwrapped(listed)
        except CellError as error:
            row = min(np.count_nonzero(kept[: error.row]), np.count_nonzero(kept) - 1)
            raise self._error(error.cause, int(row)) from None

    def _bits_and_bases(self) -> tuple[Codes, Codes | None]:
        is_double = self._join("double")
        found: dict[str, list[Codes]] = {"bit": [], "basis": []}
        for role in ("state", "bit", "basis"):
            if column := self._columns.get(role):
                values = column.decode(self._join(role))
                if role == "basis" or column.notation is BITS:
                    found["basis" if role == "basis" else "bit"].append(values)
                else:
                    found["bit"].append(values & np.uint8(1))
                    found["basis"].append(values >> np.uint8(1))
        for role, (first, *others) in ((role, each) for role, each in found.items() if each):
            for other in others:
                if (differs := (other != first) & ~is_double).any():
                    raise self._error(
                        f"the {role} contradicts the state (H and D are bit 0, H and V are basis "
                        "Z); correct it, or leave one column out with --columns ignore=NAME",
                        int(differs.argmax()),
                    )
        bits = found["bit"][0]
        if self._layout.has_bases and not found["basis"]:
            raise self._error(
                "states of 0 and 1 alone do not tell the basis; add a basis column, name it with "
                "--columns basis=NAME, or write H, V, D or A"
            )
        if self._marks.has_lost_values and len(bits) >= _TELLING_BITS and bits.all():
            raise self._error("the bits are -1 and 1, but -1 marks a lost qubit; write 0 and 1")
        # Dropping a double click would hide Eve's bright pulses, and so would a bit of her choice.
        bits[is_double] = self._randomness.bits(int(np.count_nonzero(is_double))).unpack()
        return bits, next(iter(found["basis"]), None)

    def _intensities(self) -> tuple[Codes | None, tuple[float, ...] | None]:
        column = self._columns.get("intensity")
        if not isinstance(column, IntensityColumn):
            return None, None
        if column.is_ambiguous:
            raise self._error(
                f"the intensities in {quoted(self._layout.used['intensity'])} are "
                f"{', '.join(sorted(column.words))}, which could be labels or numbers of photons; "
                "write signal, decoy and vacuum, or say which is which, as in --columns "
                "signal=2,decoy=1,vacuum=0"
            )
        return column.decode(self._join("intensity")), column.values

    def _sorting_order(
        self, index: NDArray[np.int64], rows: NDArray[np.int64]
    ) -> NDArray[np.int64]:
        order = np.argsort(index[rows])
        ordered = index[rows][order]
        if (repeated := ordered[1:] == ordered[:-1]).any():
            value = ordered[repeated.argmax()]
            first, again = rows[index[rows] == value][:2].tolist()
            cause = f"index {value} repeats that of line {self._line(first)}; keep one row a qubit"
            raise self._error(cause, again)
        return order

    def _join(self, role: str) -> NDArray[Any]:
        return np.concatenate(self._parts.pop(role))

    def _line(self, row: int) -> int:
        for lines in self._lines:
            if row < len(lines):
                break
            row -= len(lines)
        return int(lines[row])

    def _error(self, cause: str, row: int | None = None) -> InputError:
        line = self._layout.line or None if row is None else self._line(row)
        return file_error(self._path, cause, line)


def _word_columns(layout: Layout, may_lose: bool, choice: ColumnChoice) -> dict[str, WordColumn]:
    gap = "fill it in, or list only detected qubits, with an index"
    if may_lose and layout.has_bases:
        gap = "fill it in, or write -1 as the bit of a lost qubit"
    states: Sequence[spellings.Notation] = STATES if layout.has_bases else ()
    columns = {
        "bit": WordColumn("bit", [BITS, *states], "write 0 or 1", gap),
        "basis": WordColumn("basis", spellings.BASES, "write 0 or 1, Z or X, or + or x", gap),
        "state": WordColumn(
            "state",
            [{**STATES[0], **choice.states}]
            if choice.states
            else [BITS, *STATES, spellings.BARE_KETS],
            f"the apparatus file lists only the channels {', '.join(choice.states)}"
            if choice.states
            else "write H, V, D or A, or the angles 0, 90, 45 or 135, or give other channels their "
            "states in an apparatus file (--apparatus)",
            gap,
        ),
        "intensity": IntensityColumn(choice.levels),
    }
    return {role: column for role, column in columns.items() if role in layout.columns}


def _ascends(index: NDArray[np.int64]) -> bool:
    return bool((index[1:] > index[:-1]).all())


def _parse_indices(cells: pa.Array, kept: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Those of all rows. A lost qubit may have none, as it has no time tag."""
    index = _whole_numbers(trimmed(cells))
    if (wrong := (index < 0) & kept).any():
        row = int(wrong.argmax())
        cell = cells[row].as_py()
        cause = f"is {quoted(cell.strip())}; write a whole number from 0 to 2^63 − 1, in full"
        if not plain(cell):
            cause = "is missing; fill it in"
        raise CellError(int(kept[:row].sum()), f"the index {cause}", not plain(cell))
    return index


def _whole_numbers(cells: pa.Array) -> NDArray[np.int64]:
    try:
        if pc.all(pc.ascii_is_decimal(cells)).as_py():
            return np.asarray(cells.cast(pa.int64()))
        if pc.all(pc.match_substring_regex(cells, r"^\d+[.,]0*$")).as_py():
            digits = pc.ascii_rtrim(pc.ascii_rtrim(cells, "0"), ".,")
            return np.asarray(digits.cast(pa.int64()))
        numbers = np.asarray(cells.cast(pa.float64()))
        if ((np.abs(numbers) < ROUNDED_FROM) & (numbers == np.floor(numbers))).all():
            return numbers.astype(np.int64)
    except pa.ArrowInvalid:
        pass  # Cell by cell, below, finds which one it is.
    encoded = cells.dictionary_encode()
    values = map(parse_index, encoded.dictionary.to_pylist())
    lookup = np.array([_BAD_INDEX if value is None else value for value in values], np.int64)
    return lookup.take(np.asarray(encoded.indices))
