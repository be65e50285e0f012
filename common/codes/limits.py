"""The largest parity-check matrix that qke takes. The entanglement-assisted code is dense."""

from qke.common.errors import InputError

MAX_COLUMNS = 20_000
MAX_ROWS = 100_000
MAX_ONES = 4_000_000
MAX_CELLS = 400_000_000


def check_size(rows: int, columns: int, ones: int) -> None:
    """Refuse a matrix past the limits, before anything is allocated for it."""
    for count, limit, what in (
        (columns, MAX_COLUMNS, "columns"),
        (rows, MAX_ROWS, "rows"),
        (ones, MAX_ONES, "ones"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"the matrix has {count:,} {what} and the limit is {limit:,}; use a smaller code"
            )
