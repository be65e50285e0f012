"""Long quasi-cyclic LDPC codes of any rate, whose syndromes can be extended row by row.

A code is a grid of `lifting` × `lifting` blocks, each zero or a cyclic shift of the identity. Its
first rows are an irregular code tuned for their rate. The further rows serve blocks that fail: each
is the second half of a first row, so its syndrome splits that row into two lighter checks.
"""

import functools
import hashlib
import itertools
from dataclasses import dataclass

import numpy as np

from qke.common.bits import BitArray, Bits, Words, words_for
from qke.common.codes import long_graph
from qke.common.codes.long_design import Profile, load_design
from qke.common.codes.long_graph import Indices
from qke.common.kernels.jit import kernel
from qke.common.kernels.lanes import unvectorised
from qke.common.randomness import Randomness

LIFTINGS = (32, 64, 128, 256)
MIN_ROWS = 12
MIN_COLUMNS = 32
MAX_COLUMNS = 1024


@dataclass(frozen=True)
class Shape:
    """What selects a code. Rows and columns count circulants, of `lifting` bits each."""

    lifting: int
    columns: int
    first_rows: int

    def __post_init__(self) -> None:
        if self.lifting not in LIFTINGS:
            raise ValueError(f"the lifting size must be one of {LIFTINGS}")
        if not MIN_COLUMNS <= self.columns <= MAX_COLUMNS:
            raise ValueError(f"a long code has {MIN_COLUMNS} to {MAX_COLUMNS} columns")
        if not MIN_ROWS <= self.first_rows <= self.columns:
            raise ValueError(f"a long code has from {MIN_ROWS} rows to as many as its columns")

    @property
    def rows(self) -> int:
        """With every row split."""
        return 2 * self.first_rows

    @property
    def block_bits(self) -> int:
        return self.lifting * self.columns


def block_layout(n: int) -> tuple[int, int, int]:
    """(blocks, lifting, columns) for the fewest blocks that hold n bits."""
    blocks = -(-n // (LIFTINGS[-1] * MAX_COLUMNS))
    block_bits = -(-n // blocks)
    lifting = next(size for size in LIFTINGS if size * MAX_COLUMNS >= block_bits)
    return blocks, lifting, max(MIN_COLUMNS, -(-block_bits // lifting))


@dataclass(frozen=True, eq=False)
class LongCode:
    """Check i of a row covers bit (i + shift) mod lifting of the column of each of its edges.

    The edges of first row r run from row_starts[r], and its second half from row_cuts[r].
    """

    shape: Shape
    row_starts: Indices
    row_cuts: Indices
    edge_columns: Indices
    edge_shifts: Indices

    def syndrome(self, bits: Bits, first_row: int, last_row: int) -> BitArray:
        """The checks of rows [first_row, last_row) on one block, padded with zeros."""
        shape = self.shape
        if len(bits) > shape.block_bits or not 0 <= first_row <= last_row <= shape.rows:
            raise ValueError("the bits or the rows lie outside the code")
        # Each column twice, so that any rotation of it is contiguous, and a word to spare.
        size, packed = shape.lifting // 8, np.frombuffer(bits.data, np.uint8)
        columns = np.zeros((shape.columns, size), np.uint8)
        columns.reshape(-1)[: len(packed)] = packed
        doubled = np.hstack((columns, columns, np.zeros((shape.columns, 8), np.uint8)))
        checks = np.empty((last_row - first_row, words_for(shape.lifting)), np.uint64)
        starts = np.concatenate((self.row_starts[:-1], self.row_cuts))[first_row:]
        stops = np.tile(self.row_starts[1:], 2)[first_row:]
        _add_checks(
            doubled.view(np.uint64), starts, stops, self.edge_columns, self.edge_shifts, checks
        )
        unpacked = np.unpackbits(checks.view(np.uint8), 1, shape.lifting, "little")
        return unpacked.reshape(-1)


@kernel
def _add_checks(
    doubled: Words,
    starts: Indices,
    stops: Indices,
    columns: Indices,
    shifts: Indices,
    checks: Words,
) -> None:
    one, last = np.uint64(1), np.uint64(63)
    for row in range(len(checks)):
        for word in range(checks.shape[1]):
            total = np.uint64(0)
            for edge in range(np.uint64(starts[row]), np.uint64(stops[row])):
                column, shift = np.uint64(columns[edge]), np.uint64(shifts[edge])
                at = unvectorised(np.uint64(word) + (shift >> np.uint64(6)))
                total ^= doubled[column, at] >> (shift & last)
                # In two steps, because a shift by 64 is not defined.
                total ^= doubled[column, at + one] << one << last - (shift & last)
            checks[row, word] = total


def build_code(shape: Shape, profile: Profile) -> LongCode:
    """The code of this shape and degree profile. The same on every machine."""
    randomness = Randomness(hashlib.sha256(b"qke long code").digest())
    degrees = profile.column_degrees(shape.columns, shape.first_rows)
    columns = long_graph.deal_rows(degrees, shape.first_rows, randomness)
    edge_rows = np.fromiter(itertools.chain.from_iterable(columns), np.int64)
    edge_columns = np.repeat(np.arange(shape.columns), degrees)
    row_edges = np.argsort(edge_rows, kind="stable")
    row_starts = np.searchsorted(edge_rows[row_edges], np.arange(shape.first_rows + 1))
    shifts = long_graph.choose_shifts(
        degrees,
        np.cumsum([0, *degrees]),
        edge_rows,
        edge_columns,
        row_starts,
        row_edges,
        shape.lifting,
        randomness.words(len(edge_rows)),
    )
    # A row's edges ascend by degree, so alternate ones give each half its share of every degree.
    rows = np.split(row_edges, row_starts[1:-1])
    halved = np.concatenate([half for row in rows for half in (row[0::2], row[1::2])])
    row_cuts = row_starts[1:] - np.diff(row_starts) // 2
    return LongCode(shape, row_starts, row_cuts, edge_columns[halved], shifts[halved])


@functools.lru_cache(maxsize=16)
def long_code(shape: Shape) -> LongCode:
    """The code of this shape under the shipped design."""
    return build_code(shape, load_design().profile(shape.first_rows / shape.columns))
