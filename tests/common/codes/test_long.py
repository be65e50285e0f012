import hashlib

import numpy as np
import pytest
import scipy.sparse

from qke.common.bits import Bits
from qke.common.codes.long import Shape, block_layout, long_code
from qke.common.codes.long_design import load_design
from qke.common.limits import MAX_ROUND_BITS
from support.long_codes import plain_matrix

EXTREMES = [
    Shape(32, 32, 12),
    Shape(32, 32, 32),
    Shape(32, 33, 16),
    Shape(256, 1024, 12),
    Shape(64, 1024, 512),
    Shape(128, 1024, 1024),
]


def test_the_codes_of_this_version_never_change():
    """Parties on different releases must build the same code. If not, raise the version."""
    digest = hashlib.sha256()
    for first_rows in (30, 70, 120, 161, 300, 440, 600):
        code = long_code(Shape(256, 1003, first_rows))
        for part in (code.row_starts, code.row_cuts, code.edge_columns, code.edge_shifts):
            digest.update(part.astype("<i8").tobytes())
    assert (load_design().version, digest.hexdigest()[:32]) == (
        1,
        "b1c9c5c6a9928885a664c97ca6c9da20",
    )


@pytest.mark.parametrize("shape", [Shape(64, 200, 40), *EXTREMES], ids=str)
def test_the_syndrome_is_the_matrix_product_and_extends_by_rows(shape):
    code = long_code(shape)
    bits = np.random.default_rng(1).integers(0, 2, shape.block_bits - 5, np.uint8)
    expected = plain_matrix(code, shape.rows)[:, :-5] @ bits % 2
    parts = [code.syndrome(Bits.pack(bits), 0, 7), code.syndrome(Bits.pack(bits), 7, shape.rows)]
    assert np.array_equal(np.concatenate(parts), expected)


@pytest.mark.parametrize("shape", EXTREMES, ids=str)
def test_every_permitted_shape_is_sparse_with_no_column_twice_in_a_row(shape):
    code = long_code(shape)
    assert len(code.edge_columns) <= 10 * shape.columns
    for columns in np.split(code.edge_columns, code.row_starts[1:-1]):
        assert 0 < len(columns) == len(set(columns))


def test_the_first_rows_have_no_cycle_of_length_four():
    matrix = plain_matrix(long_code(Shape(256, 1024, 161)), 161)
    # By symmetry, one check of each circulant row stands for all.
    overlaps = scipy.sparse.coo_matrix(matrix[::256] @ matrix.T)
    assert overlaps.data[overlaps.col != 256 * overlaps.row].max() == 1


@pytest.mark.parametrize("n", [1, 1025, 32_768, 32_769, 262_144, 262_145, 10**7, MAX_ROUND_BITS])
def test_the_blocks_hold_the_round_with_little_padding(n):
    blocks, lifting, columns = block_layout(n)
    block_bits = Shape(lifting, columns, 12).block_bits
    assert n <= blocks * block_bits <= max(1024, n + blocks * lifting)


@pytest.mark.parametrize(
    "numbers", [(48, 100, 20), (32, 1025, 20), (32, 31, 20), (32, 100, 11), (32, 40, 41)]
)
def test_refuses_other_shapes(numbers):
    with pytest.raises(ValueError):
        Shape(*numbers)
