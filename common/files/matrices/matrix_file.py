"""What every reader of a matrix file gives, and the checks that they share."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from qke.common.codes.gf2 import Indices, Sparse
from qke.common.codes.limits import KEY_LIMITS, Limits, TooLargeError
from qke.common.files.text import file_error

FORMATS = (
    "qke reads alist, Matrix Market, dense text or CSV, AFF3CT .qc, LDPC4QKD JSON, .npy, .npz "
    "and .mat"
)
ONLY_BITS = "a parity-check matrix holds only 0 and 1"


@dataclass(frozen=True)
class MatrixFile:
    """H as checks × bits. `notes` say what was assumed or left out in reading it."""

    H: csr_array
    format: str
    orientation: str = "rows are checks"
    notes: tuple[str, ...] = ()
    remedy: str = "save its transpose"  # for a wrong orientation


def check_size_in(
    path: Path, limits: Limits, rows: int, columns: int, ones: int, line: int | None = None
) -> None:
    if rows < 1 or columns < 1:
        raise file_error(path, f"a matrix of {rows} × {columns} is empty; check the file", line)
    try:
        limits.check(rows, columns, ones)
    except TooLargeError as error:
        raise too_large(path, str(error), line) from None


def check_dense_size_in(
    path: Path, limits: Limits, rows: int, columns: int, ones: int, line: int | None = None
) -> None:
    check_size_in(path, limits, rows, columns, ones, line)
    if excess := replace(limits, rows=KEY_LIMITS.rows, dense=True).excess(rows, columns, ones):
        raise too_large(path, f"{excess} for a dense file; save it as a sparse matrix", line)


def too_large(path: Path, cause: str, line: int | None = None) -> TooLargeError:
    return TooLargeError(str(file_error(path, cause, line)))


def ones_at(shape: tuple[int, int], rows: Indices, columns: Indices) -> csr_array:
    return csr_array((np.ones(len(rows), np.uint8), (rows, columns)), shape=shape)


def first_repeat(keys: NDArray[np.int64]) -> tuple[int, int] | None:
    """The positions of the first key that comes a second time, and of its first time."""
    order = np.argsort(keys, kind="stable")
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    if not repeats.size:
        return None
    earliest = repeats[order[repeats + 1].argmin()]
    return int(order[earliest + 1]), int(order[earliest])


def binary(path: Path, matrix: Sparse, entry: str = "H[{}, {}]", first: int = 0) -> csr_array:
    """A sparse matrix from a library's loader, checked. `entry` and `first` spell a wrong one.

    Raises ValueError if its indices are damaged: scipy's compiled loops trust them.
    """
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        # scipy leaves this out for a matrix without entries.
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("the index pointers fall")
    with np.errstate(all="ignore"):
        listed = coo_array(matrix.astype(np.float64))
        listed.sum_duplicates()
    listed.eliminate_zeros()
    if wrong := np.flatnonzero(listed.data != 1)[:1].tolist():
        at = wrong[0]
        place = entry.format(listed.row[at] + first, listed.col[at] + first)
        raise file_error(path, f"{place} is {listed.data[at]:g}; {ONLY_BITS}")
    return csr_array(listed, dtype=np.uint8)
