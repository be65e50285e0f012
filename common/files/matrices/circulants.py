"""Quasi-cyclic matrices: AFF3CT's .qc files, and the expansion of any table of shifts."""

from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from qke.common.codes.gf2 import Indices
from qke.common.codes.limits import Limits
from qke.common.files.matrices.matrix_file import MatrixFile, check_size_in, ones_at
from qke.common.files.matrices.numerals import NumeralReader
from qke.common.files.text import file_error


def expand(
    blocks: tuple[int, int], size: int, rows: Indices, columns: Indices, shifts: Indices
) -> csr_array:
    """A block with the shift s has the one of its row r in column (r + s) mod `size`."""
    within = np.arange(size)
    return ones_at(
        (blocks[0] * size, blocks[1] * size),
        (rows[:, None] * size + within).ravel(),
        (columns[:, None] * size + (shifts[:, None] + within) % size).ravel(),
    )


def read_qc(path: Path, limits: Limits, line: int) -> MatrixFile:
    """Block columns, block rows and the circulant size; the shifts; perhaps a puncturing line."""
    reader = NumeralReader(path, line, lowest=-1)
    width, height, size = reader.take(3, "its sizes").values.tolist()
    check_size_in(path, limits, height * size, width * size, 0, line)
    body = reader.take_rest()
    lines, counts = np.unique(body.lines, return_counts=True)
    if uneven := np.flatnonzero(counts != width)[:1].tolist():
        raise file_error(
            path,
            f"this row has {counts[uneven[0]]:,} shifts and line {line} promises {width:,} block "
            "columns; correct it",
            int(lines[uneven[0]]),
        )
    table = body.values.reshape(-1, width)
    shifts, pattern = table[:height], table[height:]
    if len(shifts) < height or len(pattern) > 1 or not np.isin(pattern, (0, 1)).all():
        raise file_error(
            path,
            f"this line promises {height:,} block rows and the file has {len(table):,}; only a "
            "puncturing pattern of 0 and 1 may follow them",
            line,
        )
    rows, columns = np.nonzero(shifts >= 0)
    check_size_in(path, limits, height * size, width * size, len(rows) * size, line)
    matrix = expand((height, width), size, rows, columns, shifts[rows, columns])
    notes = [f"the puncturing pattern of line {last} is not applied" for last in lines[height:]]
    return MatrixFile(matrix, "AFF3CT .qc", notes=tuple(notes))
