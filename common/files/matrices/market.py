"""Matrix Market files of zeros and ones.

scipy's reader takes neither titles nor other separators, and cannot name the line of a repeated
or non-binary entry.
"""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qke.common.codes.limits import Limits
from qke.common.files.matrices.matrix_file import (
    ONLY_BITS,
    MatrixFile,
    check_size_in,
    first_repeat,
    ones_at,
)
from qke.common.files.matrices.numerals import NumeralReader, Numerals
from qke.common.files.text import file_error

BANNER = re.compile(r"%+ *MatrixMarket\b(.*)", re.IGNORECASE)
_KIND = re.compile(
    r"\W+matrix\W+(coordinate|array)\W+(pattern|(?:unsigned-)?integer|real|double)"
    r"\W+(general|symmetric)\W*"
)

Positions = tuple[NDArray[np.int64], NDArray[np.int64]]


def read_market(path: Path, limits: Limits, line: int, banner: str) -> MatrixFile:
    kind = _KIND.fullmatch(banner.lower())
    if not kind:
        raise file_error(
            path,
            "this kind of Matrix Market file cannot hold a parity-check matrix; save it as "
            "'matrix coordinate integer general'",
        )
    dense, has_values, symmetric = kind[1] == "array", kind[2] != "pattern", kind[3] == "symmetric"

    reader = NumeralReader(path, line)
    sizes = reader.take_line("its sizes")
    if len(sizes) != (2 if dense else 3):
        wanted = "rows and columns" if dense else "rows, columns and entries"
        raise file_error(path, f"this line must give the numbers of {wanted}", line)
    height, width, *stated = sizes.values.tolist()
    check_size_in(path, limits, height, width, sum(stated), line)
    if symmetric and height != width:
        raise file_error(path, "a symmetric matrix must be square; write 'general' instead", line)

    body = reader.take_rest()
    if dense:
        cells = height * (height + 1) // 2 if symmetric else height * width
        _check_count(path, len(body), cells, line)
        rows, columns = _dense_ones(path, body, height, symmetric)
    else:
        numbers_per_entry = 3 if has_values else 2
        _check_entry_lines(path, body, numbers_per_entry)
        _check_count(path, len(body) // numbers_per_entry, stated[0], line)
        rows, columns = _listed_ones(path, body, numbers_per_entry, (height, width), symmetric)
    if symmetric:
        mirrored = rows != columns
        rows, columns = np.r_[rows, columns[mirrored]], np.r_[columns, rows[mirrored]]
    check_size_in(path, limits, height, width, len(rows), line)
    return MatrixFile(ones_at((height, width), rows, columns), "Matrix Market")


def _check_count(path: Path, found: int, stated: int, line: int) -> None:
    if found != stated:
        raise file_error(
            path,
            f"this line promises {stated:,} entries and the file has {found:,}; check that it was "
            "saved in full",
            line,
        )


def _check_entry_lines(path: Path, body: Numerals, numbers_per_entry: int) -> None:
    starts = np.flatnonzero(np.diff(body.lines, prepend=0))
    wrong = starts[np.diff(starts, append=len(body)) != numbers_per_entry]
    if wrong.size:
        wanted = "a row, a column and a value" if numbers_per_entry == 3 else "a row and a column"
        raise file_error(path, f"an entry must be {wanted}", int(body.lines[wrong[0]]))


def _is_one(path: Path, values: Numerals) -> NDArray[np.bool_]:
    if wrong := values[values.values > 1]:
        raise file_error(
            path,
            f"an entry is {wrong.values[0]}; {ONLY_BITS}",
            int(wrong.lines[0]),
        )
    return values.values.astype(np.bool_)


def _dense_ones(path: Path, body: Numerals, height: int, symmetric: bool) -> Positions:
    """Cells run down the columns, from the diagonal if the matrix is symmetric."""
    cells = np.flatnonzero(_is_one(path, body))
    if not symmetric:
        return cells % height, cells // height
    column_ends = np.cumsum(np.arange(height, 0, -1))
    columns = np.searchsorted(column_ends, cells, side="right")
    return height - (column_ends[columns] - cells), columns


def _listed_ones(
    path: Path, body: Numerals, step: int, shape: tuple[int, int], symmetric: bool
) -> Positions:
    rows, columns, lines = body.values[::step] - 1, body.values[1::step] - 1, body.lines[::step]
    outside = (rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])
    if outside.any():
        raise file_error(
            path,
            f"the entry is outside the {shape[0]:,} × {shape[1]:,} matrix; rows and columns "
            "count from 1",
            int(lines[outside.argmax()]),
        )
    if symmetric:
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    if repeat := first_repeat(rows * shape[1] + columns):
        again, first = lines[list(repeat)].tolist()
        raise file_error(path, f"the entry repeats that of line {first}; remove one", again)
    kept = _is_one(path, body[2::3]) if step == 3 else slice(None)
    return rows[kept], columns[kept]
