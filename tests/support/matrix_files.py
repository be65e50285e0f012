"""A matrix as each tool writes it, by that tool's own library where there is one."""

import io
import json

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from qke.common.codes.limits import KEY_LIMITS
from qke.common.errors import InputError
from qke.common.files.matrices.readers import read_matrix

# No two rows or columns are alike, so a transposed or shifted reading shows.
MATRIX = np.array(
    [
        [1, 1, 0, 1, 0, 0, 0, 1],
        [0, 1, 1, 0, 1, 0, 1, 1],
        [1, 0, 1, 0, 0, 1, 1, 1],
        [0, 0, 0, 1, 1, 1, 1, 0],
    ]
)


def saved_by(save, *values, **options):
    file = io.BytesIO()
    save(file, *values, **options)
    return file.getvalue()


def mat(compress=True, **variables):
    return saved_by(scipy.io.savemat, variables, do_compression=compress)


def table(rows, delimiter=" ", spell=str):
    return "".join(delimiter.join(map(spell, row)) + "\n" for row in np.asarray(rows).tolist())


def qc(shifts, size):
    return f"{len(shifts[0])} {len(shifts)} {size}\n\n{table(shifts)}"


def csc_json(matrix, size=None, **changes):
    """Ones, or with `size` shifts from 1 to it, as LDPC4QKD stores them. None drops a key."""
    stored = sparse.csc_array(np.array(matrix))
    fields = {
        "n_rows": stored.shape[0],
        "description": "Columns, compressed: see https://example.org/#format, 100% sparse",
        "nzval": size and stored.data.tolist(),
        "n_stored_entries": stored.nnz,
        "metadata": {"tool": "test"},
        "rowval": stored.indices.tolist(),
        "n_columns": stored.shape[1],
        "colptr": stored.indptr.tolist(),
        "qc_expansion_factor": size,
        "format": "COMPRESSED_SPARSE_COLUMN" if size else "BINCSCJSON",
    }
    return json.dumps({key: v for key, v in (fields | changes).items() if v is not None})


def read(path, content, limits=KEY_LIMITS):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_matrix(path, limits)


def assert_reads(path, content, expected=MATRIX):
    found = read(path, content)
    assert isinstance(found.H, sparse.csr_array)
    assert found.H.dtype == np.uint8
    assert found.H.has_canonical_format
    assert found.H.nnz == expected.sum()
    np.testing.assert_array_equal(found.H.toarray(), expected)
    return found


def assert_refused(path, content, cause, limits=KEY_LIMITS):
    with pytest.raises(InputError, match=cause) as refusal:
        read(path, content, limits)
    assert str(refusal.value).startswith(str(path))
    assert "\n" not in str(refusal.value)
    return str(refusal.value)
