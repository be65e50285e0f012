import io
import zipfile

import numpy as np
import pytest
from scipy import sparse

from qke.common.codes.limits import DECODER_LIMITS
from qke.common.files.matrices import arrays
from support.matrix_files import MATRIX, assert_reads, assert_refused, saved_by


def npz(**contents):
    return saved_by(np.savez, **contents)


def header_only(shape):
    fields = {"descr": "|u1", "fortran_order": False, "shape": shape}
    return saved_by(np.lib.format.write_array_header_1_0, fields)


def zipped(name, content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [bool, np.uint8, ">i4", np.float16, np.float64])
def test_npy_in_pieces(path, dtype, order, monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_CELLS", 5)
    content = saved_by(np.save, MATRIX.astype(dtype, order=order))
    assert assert_reads(path, content).format == "NumPy .npy"


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "bsr"])
@pytest.mark.parametrize("dtype", [bool, np.int64, np.float32])
def test_sparse_npz(path, form, dtype):
    matrix = sparse.csr_array(MATRIX.astype(dtype)).asformat(form)
    assert_reads(path, saved_by(sparse.save_npz, matrix))


def test_dense_npz(path):
    assert_reads(path, saved_by(np.savez_compressed, E1=MATRIX.T, H=MATRIX.astype(np.uint8)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (saved_by(np.save, 2 * MATRIX), r"H\[0, 0\] is 2"),
        (saved_by(np.save, MATRIX * np.nan), r"H\[0, 0\] is nan"),
        (saved_by(np.save, MATRIX[0]), "not a two-dimensional array"),
        (saved_by(np.save, sparse.csr_array(MATRIX)), "scipy.sparse.save_npz"),
        (saved_by(np.save, MATRIX)[:-1], "cut off"),
        (saved_by(np.save, MATRIX) * 2, "more data follows"),
        (header_only((5, 10**9)), "1,000,000,000 columns"),
        (header_only((32_400, 64_800)), "cells and the limit is 400,000,000 for a dense file"),
        (zipped("H.npy", header_only((10**5, 10**5))), "10,000,000,000 cells"),
        (zipped("xl/workbook.xml", ""), "a spreadsheet or a zip archive; save it as CSV"),
        (npz(H=2 * MATRIX), r"H\[0, 0\] is 2"),
        (npz(H=MATRIX.astype(object)), "not a two-dimensional array of numbers"),
        (npz(H=MATRIX)[:-30], "damaged"),
        (npz(A=MATRIX, B=MATRIX), "neither a sparse matrix nor an array H"),
        (npz(format="coo", shape=[9, 10**9], data=[1]), "1,000,000,000 columns"),
        (npz(format="coo", shape=[1, 2], data=[1, 1], row=[0, 0], col=[1, 1]), "is 2"),
        (npz(format="csr", shape=[1, 2], data=[1], indices=[7], indptr=[0, 1]), "damaged"),
        (npz(format="csr", shape=[2, 2], data=[1], indices=[0], indptr=[0, 10**8, 0]), "damaged"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_wrong_file_names_the_cause(path, content, cause):
    assert_refused(path, content, cause, DECODER_LIMITS)
