"""The largest parity-check matrices that qke takes."""

from dataclasses import dataclass

from qke.common.errors import InputError

# Of any matrix that is held densely, in a file or in memory.
MAX_CELLS = 400_000_000


class TooLargeError(InputError):
    """A matrix is past a limit, though perhaps well formed."""


@dataclass(frozen=True)
class Limits:
    """`dense` also limits the cells."""

    columns: int
    rows: int
    ones: int
    dense: bool

    def excess(self, rows: int, columns: int, ones: int) -> str | None:
        """The first limit that such a matrix is past, in words."""
        for count, limit, what in (
            (columns, self.columns, "columns"),
            (rows, self.rows, "rows"),
            (ones, self.ones, "ones"),
            (rows * columns * self.dense, MAX_CELLS, "cells"),
        ):
            if count > limit:
                return f"the matrix has {count:,} {what} and the limit is {limit:,}"
        return None

    def check(self, rows: int, columns: int, ones: int) -> None:
        """Refuse a matrix past the limits, before anything is allocated for it."""
        if not (excess := self.excess(rows, columns, ones)):
            return
        if DECODER_LIMITS.excess(rows, columns, ones):
            raise TooLargeError(f"{excess}; use a smaller code")
        raise TooLargeError(f"{excess} {FOR_KEY}; use a smaller code")


FOR_KEY = "for making key, as the paper's construction is dense"
KEY_LIMITS = Limits(columns=20_000, rows=100_000, ones=4_000_000, dense=True)
# Decoding needs only H. The fast decoder holds 32 bytes for each one.
DECODER_LIMITS = Limits(columns=2_000_000, rows=2_000_000, ones=16_000_000, dense=False)
