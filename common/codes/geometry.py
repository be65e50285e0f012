"""Parity-check matrices from the lines of finite geometries (section III).

The paper leaves the order of rows open, and after splitting c depends on it. The order here
reproduces its Tables II and III.
"""

import numpy as np
from scipy import sparse

from qke.common.codes.field import Field
from qke.common.codes.gf2 import Indices, Sparse
from qke.common.codes.names import CodeName


def parity_checks(name: CodeName) -> Sparse:
    lines = (_euclidean_lines if name.geometry == "EG" else _projective_lines)(name.p, name.s)
    rows, columns = np.repeat(np.arange(len(lines)), lines.shape[1]), lines.ravel()
    if name.kind == 2:
        rows, columns = columns, rows
    columns = _split(columns, rows, name.column_split)
    rows = _split(rows, columns, name.row_split)
    return as_parity_checks(sparse.coo_array((np.ones(len(rows), np.uint8), (rows, columns))))


def as_parity_checks(matrix: Sparse) -> Sparse:
    """Any sparse or dense 0/1 matrix, in the one form that the kernels take."""
    checks = sparse.csr_array(matrix, dtype=np.uint8, copy=True)
    checks.eliminate_zeros()
    checks.sort_indices()
    checks.indptr, checks.indices = checks.indptr.astype(np.int32), checks.indices.astype(np.int32)
    return checks


def _euclidean_lines(p: int, s: int) -> Indices:
    """Lines that miss the origin: the cyclic shifts of each line 1 + βα^j. Point i is α^i."""
    field = Field(p * s)
    directions = field.order // (2**s - 1)
    shifts = np.arange(field.order)[:, None]
    cycles = []
    covered = np.zeros(field.order, bool)
    for j in range(1, directions):
        line = field.line_through_one(j, s)
        # Two points fix a line, so a known difference of exponents means a known cycle.
        if not covered[line[1]]:
            covered[(line[:, None] - line) % field.order] = True
            cycles.append((line + shifts) % field.order)
    return np.concatenate(cycles)


def _projective_lines(p: int, s: int) -> Indices:
    """All lines, sorted: the shifts of each line through (1) and (α^j). Point i is (α^i)."""
    field = Field((p + 1) * s)
    points = field.order // (2**s - 1)
    shifts = np.arange(points)[:, None]
    cycles = []
    covered = np.zeros(points, bool)
    for j in range(1, points):
        if not covered[j]:
            line = np.append(field.line_through_one(j, s), j) % points
            covered[(line[:, None] - line) % points] = True
            cycles.append((line + shifts) % points)
    # In odd dimensions one cycle is short and repeats its lines.
    return np.unique(np.sort(np.concatenate(cycles), axis=1), axis=0)


def _split(owners: Indices, along: Indices, factor: int) -> Indices:
    """Section III C: the t-th one of column (or row) i moves to i·factor + t mod factor."""
    order = np.lexsort((along, owners))
    places = np.empty_like(owners)
    places[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    return owners * factor + places % factor
