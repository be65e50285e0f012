"""Turns the rows of a table into measurements, or into sifted bits if it has no bases."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qke.common.bits import BitArray, Bits
from qke.common.errors import InputError
from qke.common.files.recordings import value_parsing
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.files.recordings.rows import Rows, read_rows, trimmed
from qke.common.files.recordings.table_layout import Layout
from qke.common.files.text import file_error, quoted

_PARSERS: dict[str, Callable[[str], int | None]] = {
    "bit": value_parsing.parse_bit,
    "basis": value_parsing.parse_basis,
    "state": value_parsing.parse_state,
}
_ALLOWED = {
    "bit": "0 or 1",
    "basis": "0 or 1, Z or X, or + or x",
    "state": "H, V, D or A",
    "index": "a whole number from 0 to 2^63 − 1, in full",
}
_BAD = -1


def read_table(path: Path, layout: Layout) -> Measurements | SiftedBits:
    state_parts, index_parts, line_parts = [], [], []
    for rows in read_rows(path, layout):
        if len(rows.lines):
            values = _parse(path, rows)
            state_parts.append(_states(path, values, rows))
            if "index" in values:
                index_parts.append(values["index"])
                line_parts.append(rows.lines.astype(np.uint32))
    if not state_parts:
        raise file_error(
            path, "no rows below the header; check that the file was saved in full", layout.line
        )
    states = np.concatenate(state_parts)
    index = np.concatenate(index_parts) if index_parts else None
    index_parts.clear()
    if index is not None and not (index[1:] > index[:-1]).all():
        order = np.argsort(index)
        index, states = index[order], states[order]
        if (repeated := index[1:] == index[:-1]).any():
            value = index[repeated.argmax()]
            first, again = np.sort(np.concatenate(line_parts)[order[index == value]])[:2].tolist()
            raise file_error(
                path, f"index {value} repeats that of line {first}; keep one row a qubit", again
            )
    if not layout.has_bases:
        return SiftedBits.of(Bits.pack(states))
    return Measurements(states & np.uint8(1), states >> np.uint8(1), index)


def _parse(path: Path, rows: Rows) -> dict[str, NDArray[np.int64]]:
    values = {
        role: _parse_indices(column) if role == "index" else _parse_words(column, _PARSERS[role])
        for role, column in rows.cells.items()
    }
    wrong = [(int((each < 0).argmax()), role) for role, each in values.items() if each.min() < 0]
    if wrong:
        # In a stray line of words, the words say more than the cells that it lacks.
        row, role = min(wrong, key=lambda at: (at[0], not rows.cells[at[1]][at[0]].as_py()))
        raise _cell_error(path, role, rows.cells[role][row].as_py(), int(rows.lines[row]))
    return values


def _cell_error(path: Path, role: str, cell: str, line: int) -> InputError:
    if not value_parsing.plain(cell):
        remedy = "fill it in, or list only detected qubits, with an index"
        return file_error(path, f"the {role} is missing; {remedy}", line)
    return file_error(path, f"the {role} is {quoted(cell.strip())}; write {_ALLOWED[role]}", line)


def _states(path: Path, values: dict[str, NDArray[np.int64]], rows: Rows) -> BitArray:
    """Twice the basis, plus the bit."""
    if "state" not in values:
        return (2 * values.get("basis", 0) + values["bit"]).astype(np.uint8)
    states = values["state"]
    for role, implied in (("bit", states & 1), ("basis", states >> 1)):
        if role in values and (differs := values[role] != implied).any():
            raise file_error(
                path,
                f"the {role} contradicts the polarisation (H and D are bit 0, H and V are basis "
                "Z); correct it, or remove one of the columns",
                int(rows.lines[differs.argmax()]),
            )
    return states.astype(np.uint8)


def _parse_words(column: pa.Array, parse: Callable[[str], int | None]) -> NDArray[np.int64]:
    """Each distinct spelling is parsed once."""
    encoded = column.dictionary_encode()
    meanings = map(parse, encoded.dictionary.to_pylist())
    lookup = np.array([_BAD if meaning is None else meaning for meaning in meanings], np.int64)
    return lookup.take(np.asarray(encoded.indices))


def _parse_indices(column: pa.Array) -> NDArray[np.int64]:
    column = trimmed(column)
    try:
        if pc.all(pc.ascii_is_decimal(column)).as_py():
            return np.asarray(column.cast(pa.int64()))
        if pc.all(pc.match_substring_regex(column, r"^\d+[.,]0*$")).as_py():
            digits = pc.ascii_rtrim(pc.ascii_rtrim(column, "0"), ".,")
            return np.asarray(digits.cast(pa.int64()))
        numbers = np.asarray(column.cast(pa.float64()))
        if ((np.abs(numbers) < value_parsing.ROUNDED_FROM) & (numbers == np.floor(numbers))).all():
            return numbers.astype(np.int64)
    except pa.ArrowInvalid:
        pass  # Cell by cell, below, finds which one it is.
    return _parse_words(column, value_parsing.parse_index)
