"""A matrix written out in full: CSV, numpy.savetxt, rows of digits, or a literal in brackets."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qke.common.codes.gf2 import Indices
from qke.common.codes.limits import Limits
from qke.common.files.matrices.matrix_file import (
    ONLY_BITS,
    MatrixFile,
    check_dense_size_in,
    ones_at,
)
from qke.common.files.matrices.numerals import LONGEST_LINE, number_or_nan
from qke.common.files.text import file_error, quoted, stream_lines, without_comments

_PADDING = "\"' \t\xa0"
# `H = [`, `H = np.array([` or a bare bracket.
LITERAL = re.compile(r"\s*(?:\w{1,64}\s*=\s*)?(?:[\w.]{1,64}\(\s*)?\[")
_END_OF_LITERAL = re.compile(r"[\s,]*(?:dtype=[\w.]+)?[\s);]*")
_BRACKET = re.compile(r"([][;\n])")
_LABEL = re.compile(r"[^\W\d][\w .-]*\d+")
_COLUMN_NAME = re.compile(r"\D*\d+")
_DIGITS = re.compile(r"\w+")
_DECIMAL_COMMAS = re.compile(r"(?:[01],0+(?:e[+-]?0+)?\s+)+[01],0+(?:e[+-]?0+)?", re.IGNORECASE)

Rows = Iterator[tuple[int, list[str]]]


def read_dense_text(
    path: Path, limits: Limits, line: int, header: str, sizes: tuple[int, ...]
) -> MatrixFile:
    """`line` is that of the first row. Above it stand `header`, or else perhaps `sizes`."""
    lines = _lines(path, line)
    first = next(lines)
    notes: tuple[str, ...] = ()
    if literal := LITERAL.match(first[1]):
        rows = _literal_rows(path, (line, first[1][literal.end() - 1 :]), lines)
    else:
        rows, notes = _table_rows(path, first, lines, header)
    columns: list[Indices] = []
    width = ones = 0
    for number, cells in rows:
        width = width or len(cells)
        if width == 1:
            break
        check_dense_size_in(path, limits, len(columns) + 1, len(cells), ones, number)
        columns.append(np.flatnonzero(_bits(path, cells, number)))
        if len(cells) != width:
            raise file_error(
                path, f"this row has {len(cells):,} entries and the first has {width:,}", number
            )
        ones += len(columns[-1])
    if len(columns) < 2:
        # Far more likely a recording, or a matrix that was flattened.
        raise file_error(
            path, "this is a single row or column of bits; give a matrix with one check a line"
        )
    check_dense_size_in(path, limits, len(columns), width, ones)
    if sizes and sorted(sizes) != sorted((len(columns), width)):
        raise file_error(
            path,
            f"the matrix is {len(columns):,} × {width:,}, which are not the sizes above it; check "
            "that it was saved in full",
        )
    owners = np.repeat(np.arange(len(columns)), list(map(len, columns)))
    matrix = ones_at((len(columns), width), owners, np.concatenate(columns))
    return MatrixFile(matrix, "dense text", notes=notes)


def _lines(path: Path, first: int) -> Iterator[tuple[int, str]]:
    for start, block in stream_lines(path, LONGEST_LINE):
        for number, text in enumerate(without_comments(block).split("\n"), start):
            if number >= first and text.strip(_PADDING + ",;|"):
                yield number, text


def _table_rows(
    path: Path, first: tuple[int, str], rest: Iterator[tuple[int, str]], header: str
) -> tuple[Rows, tuple[str, ...]]:
    delimiter = _delimiter(first[1].strip(_PADDING))
    cells = _split(first[1], delimiter)
    names = [name.strip(_PADDING) for name in _split(header, delimiter)]
    # pandas and R number the rows under an empty name, and R's write.table under none.
    is_numbered = len(cells) > 1 and (
        (len(names) == len(cells) and not names[0] and all(names[1:]))
        or (names == [f"V{at}" for at in range(1, len(cells))])
    )
    is_named = delimiter != "" and _is_label(cells[0])
    labels = int(is_numbered or is_named)
    # An emptied column at either end would pass for padding.
    lacks_one = len(names) > len(cells) or (len(names) == len(cells) and not cells[0].strip())
    if lacks_one and len(names) > 2 and all(map(_COLUMN_NAME.fullmatch, names)):
        raise file_error(path, f"this row lacks one of the {len(names):,} named columns", first[0])

    def rows() -> Rows:
        yield first[0], cells[labels:]
        for number, text in rest:
            row = _split(text, delimiter)
            if is_named and not _is_label(row[0]):
                # So the first row's was no label, but a wrong entry.
                _bits(path, cells, first[0])
            yield number, row[labels:]

    return rows(), ("the first column is read as the rows' labels",) * labels


def _is_label(cell: str) -> bool:
    return not cell.strip(_PADDING) or bool(_LABEL.fullmatch(cell.strip(_PADDING)))


def _delimiter(row: str) -> str | None:
    """None stands for spaces, and the empty string for a run of digits."""
    if _DIGITS.fullmatch(row.rstrip(",;")):
        return ""
    for delimiter in ";|":
        if delimiter in row.rstrip(";"):
            return delimiter
    return "," if "," in row.rstrip(",") and not _DECIMAL_COMMAS.fullmatch(row) else None


def _split(row: str, delimiter: str | None) -> list[str]:
    # A spreadsheet may pad the rows with empty cells.
    row = row.rstrip(_PADDING + ",;|")
    return list(row.lstrip(_PADDING)) if delimiter == "" else row.split(delimiter)


def _literal_rows(path: Path, first: tuple[int, str], rest: Iterator[tuple[int, str]]) -> Rows:
    """In MATLAB a semicolon or a line ends a row. In Python only its own bracket does."""
    depth, closed = 0, False
    cells: list[str] = []
    pending: tuple[int, str] | None = first
    while pending:
        number, text = pending
        continued = text.rstrip().endswith("...") and depth < 2
        pieces = _BRACKET.split(text.rstrip().removesuffix("...") if continued else text + "\n")
        for piece in pieces:
            if closed:
                if not _END_OF_LITERAL.fullmatch(piece):
                    raise file_error(path, "more follows the matrix; keep only H", number)
            elif piece not in ("[", "]", ";", "\n"):
                cells += piece.replace(",", " ").split()
            elif piece != "\n" or depth < 2:
                if cells:
                    yield number, cells
                    cells = []
                depth += (piece == "[") - (piece == "]")
                closed = not depth
        pending = next(rest, None)
    if not closed:
        raise file_error(path, "a bracket is never closed; check that it was saved in full")


def _bits(path: Path, cells: list[str], line: int) -> NDArray[np.bool_]:
    """A row has few spellings, so each is parsed once."""
    values = {cell: number_or_nan(_plain(cell)) for cell in set(cells)}
    if wrong := {cell for cell, value in values.items() if value not in (0, 1)}:
        at, cell = next((at, cell) for at, cell in enumerate(cells, 1) if cell in wrong)
        shown = quoted(cell.strip(_PADDING)) if cell.strip(_PADDING) else "empty"
        raise file_error(path, f"entry {at:,} is {shown}; {ONLY_BITS}", line)
    return np.fromiter(map(values.__getitem__, cells), np.bool_, len(cells))


def _plain(cell: str) -> str:
    return cell.strip(_PADDING).replace(",", ".")
