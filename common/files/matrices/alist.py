"""MacKay's alist format: sizes, largest weights, all weights, then where the ones are, twice.

The standard puts the columns first, but many programs put the rows first and the file does not
say which. `_orient` holds the rule that decides.
"""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from qke.common.codes.gf2 import Matrix
from qke.common.codes.limits import MAX_CELLS, Limits
from qke.common.files.matrices.matrix_file import MatrixFile, check_size_in, first_repeat, ones_at
from qke.common.files.matrices.numerals import NumeralReader, Numerals
from qke.common.files.text import create_bytes, file_error

_STATED_ORDER = re.compile(r"[#%]+\s*(rows|columns) first\W*", re.IGNORECASE)


def read_alist(path: Path, limits: Limits, line: int) -> MatrixFile:
    reader = NumeralReader(path, line)
    first_count, second_count = reader.take(2, "its sizes").values.tolist()
    stated = _stated_order(reader)
    rows_first = stated == "rows" or (not stated and _is_long_and_tall(second_count, first_count))
    rows, columns = (first_count, second_count) if rows_first else (second_count, first_count)
    check_size_in(path, limits, rows, columns, 0, line)

    reader.take(2, "its largest weights")
    first_weights = reader.take(first_count, "the end of its weights")
    second_weights = reader.take(second_count, "the end of its weights")
    _check_weights(path, first_weights, second_count)
    _check_weights(path, second_weights, first_count)
    ones, ones_again = int(first_weights.values.sum()), int(second_weights.values.sum())
    check_size_in(path, limits, rows, columns, ones, int(first_weights.lines[0]))
    if ones != ones_again:
        raise file_error(
            path,
            f"these weights add up to {ones_again:,} and those before them to {ones:,}; check "
            "them and the sizes",
            int(second_weights.lines[0]),
        )

    entries = reader.take_rest()
    entries = entries[entries.values != 0]
    _check_list_lengths(path, entries, Numerals.join([first_weights, second_weights]))
    by_first = _to_matrix(path, entries[:ones], first_weights.values, second_count)
    by_second = _to_matrix(path, entries[ones:], second_weights.values, first_count)
    if disagreeing := np.flatnonzero(np.diff((by_second != by_first.T).indptr)).tolist():
        start = int(by_second.indptr[disagreeing[0]])
        raise file_error(
            path,
            "this list disagrees with the first half of the lists; both halves must give the "
            "same matrix",
            int(entries.lines[min(ones + start, 2 * ones - 1)]),
        )
    found = _orient(path, by_second, _stated_order(reader), line)
    check_size_in(path, limits, found.H.shape[0], found.H.shape[1], ones, line)
    return found


def write_alist(matrix: csr_array, path: Path) -> None:
    """In the standard's order and padded with zeros. `read_matrix` gives the same matrix back."""
    by_row = csr_array(csr_array(matrix) != 0)
    halves = [csr_array(by_row.T).sorted_indices(), by_row.sorted_indices()]
    weights = [np.diff(half.indptr).tolist() for half in halves]
    with create_bytes(path, private=False) as file:

        def write(numbers: list[int]) -> None:
            file.write(" ".join(map(str, numbers)).encode() + b"\n")

        for numbers in (list(map(len, weights)), list(map(max, weights)), *weights):
            write(numbers)
        for half, largest in zip(halves, map(max, weights), strict=True):
            for positions in np.split(half.indices + 1, half.indptr[1:-1]):
                write(positions.tolist() + [0] * (largest - len(positions)))
        # Last and only where needed, because other programs do not expect comments.
        if _evident_order(by_row) != "columns":
            file.write(b"# columns first\n")


def _stated_order(reader: NumeralReader) -> str | None:
    matches = map(_STATED_ORDER.fullmatch, reader.remarks)
    return next((match[1].lower() for match in matches if match), None)


def _is_long_and_tall(rows: int, columns: int) -> bool:
    """Its rank would take too long. Long codes hardly ever have more checks than bits."""
    return rows > columns and rows * columns > MAX_CELLS


def _evident_order(standard: csr_array) -> str | None:
    """What a file puts first, given the matrix that the standard's order makes of it."""
    rows, columns = standard.shape
    if rows <= columns:
        return "columns"
    if _is_long_and_tall(rows, columns):
        return "rows"
    # A tall matrix is meant only if it defines a useful code, and expanding key takes a rate
    # above 1/2. The transpose of an ordinary wide matrix has a rate at or near 0.
    rank = Matrix.from_sparse(standard).rank()
    if 2 * rank < columns:
        return "columns"
    return "rows" if 4 * rank >= 3 * columns else None


def _orient(path: Path, standard: csr_array, stated_order: str | None, line: int) -> MatrixFile:
    order = stated_order or _evident_order(standard)
    if order is None:
        rows, columns = standard.shape
        raise file_error(
            path,
            f"the code could have {columns:,} or {rows:,} bits; add the line '# columns first' "
            f"for {columns:,} or '# rows first' for {rows:,}",
            line,
        )
    other = "rows" if order == "columns" else "columns"
    remedy = f"{'change its remark to' if stated_order else 'add the line'} '# {other} first'"
    matrix = standard if order == "columns" else csr_array(standard.T)
    return MatrixFile(matrix, "alist", f"{order} first", remedy=remedy)


def _check_weights(path: Path, weights: Numerals, size: int) -> None:
    if heavy := weights[weights.values > size]:
        raise file_error(
            path,
            f"a weight of {heavy.values[0]:,} is more than the size, {size:,}; correct it",
            int(heavy.lines[0]),
        )


def _check_list_lengths(path: Path, entries: Numerals, weights: Numerals) -> None:
    """Lists may wrap over lines, so lines count only to locate a wrong total."""
    expected = weights.values[weights.values != 0]
    if len(entries) == expected.sum():
        return
    lines, found = np.unique(entries.lines, return_counts=True)
    shared = min(len(found), len(expected))
    if differing := np.flatnonzero(found[:shared] != expected[:shared]).tolist():
        at = differing[0]
        raise file_error(
            path,
            f"this list has {found[at]} positions and its weight is {expected[at]}; positions "
            "count from 1, and 0 is padding",
            int(lines[at]),
        )
    if len(found) > shared:
        raise file_error(path, "numbers after the last list; remove them", int(lines[shared]))
    raise file_error(
        path,
        f"the file ends after {shared:,} of {len(expected):,} lists; check that it was saved in "
        "full",
        int(lines[-1] if shared else weights.lines[-1]),
    )


def _to_matrix(path: Path, entries: Numerals, weights: NDArray[np.int64], size: int) -> csr_array:
    """The matrix with a row for each list."""
    if outside := entries[entries.values > size]:
        raise file_error(
            path,
            f"position {outside.values[0]:,} is past the size, {size:,}; correct it",
            int(outside.lines[0]),
        )
    owners = np.repeat(np.arange(len(weights)), weights)
    if repeat := first_repeat(owners * size + entries.values - 1):
        raise file_error(
            path,
            f"position {entries.values[repeat[0]]:,} is twice in one list; correct it",
            int(entries.lines[repeat[0]]),
        )
    return ones_at((len(weights), size), owners, entries.values - 1)
