"""Matrices in .npz archives: scipy's sparse ones, and a dense array H. Nothing is unpickled."""

import zipfile
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np
from scipy.sparse import coo_array, csr_array, load_npz

from qke.common.codes.limits import MAX_ONES
from qke.common.errors import InputError
from qke.common.files.matrices.numerals import check_size_in
from qke.common.files.npy import ArrayHeader, read_array_header
from qke.common.files.text import file_error, open_bytes

# Two 64-bit coordinates for each one.
_MAX_SPARSE_ARRAY_BYTES = 16 * MAX_ONES
# What zipfile, numpy and scipy raise between them for an archive that is not as it should be.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


def read_npz(path: Path) -> csr_array:
    with open_bytes(path) as file:
        try:
            headers = _read_headers(path, file)
            if {"format", "shape", "data"} <= headers.keys():
                return _read_sparse(path, file, headers)
            return _read_dense(path, file, headers)
        except InputError:
            raise
        except _DAMAGE:
            raise file_error(
                path, "the archive is damaged; save it again with scipy.sparse.save_npz"
            ) from None


def _read_headers(path: Path, file: BinaryIO) -> dict[str, ArrayHeader]:
    headers = {}
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    headers[name.removesuffix(".npy")] = read_array_header(path, member)
    return headers


def _load(file: BinaryIO, name: str) -> np.ndarray:
    file.seek(0)
    with np.load(file, allow_pickle=False) as archive:
        return np.asarray(archive[name])


def _read_sparse(path: Path, file: BinaryIO, headers: dict[str, ArrayHeader]) -> csr_array:
    if headers["shape"].shape != (2,) or not headers["data"].is_numeric:
        raise file_error(path, "this is not a two-dimensional matrix of numbers; save H as one")
    rows, columns = _load(file, "shape").tolist()
    check_size_in(path, rows, columns, headers["data"].size)
    if any(h.size * h.dtype.itemsize > _MAX_SPARSE_ARRAY_BYTES for h in headers.values()):
        raise ValueError("an array is larger than the matrix can need")
    file.seek(0)
    matrix = load_npz(file)
    # scipy's compiled loops trust the indices.
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return _binary(path, coo_array(matrix.astype(np.float64)))


def _read_dense(path: Path, file: BinaryIO, headers: dict[str, ArrayHeader]) -> csr_array:
    names = [name for name in headers if name.upper() == "H" or len(headers) == 1]
    if len(names) != 1:
        raise file_error(
            path,
            "the archive holds neither a sparse matrix nor an array H; save it with "
            "scipy.sparse.save_npz or numpy.savez(file, H=H)",
        )
    header = headers[names[0]]
    if len(header.shape) != 2 or not header.is_numeric:
        raise file_error(
            path,
            "the array is not a two-dimensional array of numbers; save a sparse matrix with "
            "scipy.sparse.save_npz",
        )
    check_size_in(path, header.shape[0], header.shape[1], 0)
    dense = _load(file, names[0])
    check_size_in(path, header.shape[0], header.shape[1], int(np.count_nonzero(dense)))
    positions = np.nonzero(dense)
    return _binary(path, coo_array((dense[positions].astype(np.float64), positions), header.shape))


def _binary(path: Path, matrix: coo_array) -> csr_array:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if wrong := np.flatnonzero(matrix.data != 1)[:1].tolist():
        at = wrong[0]
        raise file_error(
            path,
            f"H[{matrix.row[at]}, {matrix.col[at]}] is {matrix.data[at]:g}; a parity-check matrix "
            "holds only 0 and 1",
        )
    return csr_array(matrix, dtype=np.uint8)
