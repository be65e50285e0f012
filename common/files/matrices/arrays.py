"""Matrices in NumPy's files: .npy, and .npz with a dense or sparse H. Nothing is unpickled."""

import lzma
import zipfile
import zlib
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np
from scipy.sparse import coo_array, csr_array, load_npz

from qke.common.codes.limits import Limits
from qke.common.errors import InputError
from qke.common.files.matrices.matrix_file import (
    MatrixFile,
    binary,
    check_dense_size_in,
    check_size_in,
)
from qke.common.files.npy import ArrayHeader, read_array_header
from qke.common.files.text import file_error, open_bytes

_CHUNK_CELLS = 1 << 20
# What zipfile, numpy and scipy raise between them for an archive that is not as it should be.
_DAMAGE = (
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def read_npy(path: Path, limits: Limits) -> MatrixFile:
    with open_bytes(path) as file:
        return MatrixFile(_read_dense(path, limits, file), "NumPy .npy")


def read_npz(path: Path, limits: Limits) -> MatrixFile:
    with open_bytes(path) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                headers = _read_headers(path, archive)
                if {"format", "shape", "data"} <= headers.keys():
                    return MatrixFile(_read_sparse(path, limits, file, headers), "SciPy .npz")
                name = _dense_name(path, headers)
                with archive.open(f"{name}.npy") as member:
                    return MatrixFile(_read_dense(path, limits, member), "NumPy .npz")
        except InputError:
            raise
        except _DAMAGE:
            raise file_error(
                path, "the archive is damaged; save it again with scipy.sparse.save_npz"
            ) from None


def _read_headers(path: Path, archive: zipfile.ZipFile) -> dict[str, ArrayHeader]:
    headers = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                headers[name.removesuffix(".npy")] = read_array_header(path, member)
    if not headers:
        raise file_error(
            path, "this is a spreadsheet or a zip archive; save it as CSV, or unpack it"
        )
    return headers


def _read_sparse(
    path: Path, limits: Limits, file: BinaryIO, headers: dict[str, ArrayHeader]
) -> csr_array:
    if headers["shape"].shape != (2,) or not headers["data"].is_numeric:
        raise file_error(path, "this is not a two-dimensional matrix of numbers; save H as one")
    # Two 64-bit coordinates for each one. The ones come first, as they name the likelier cause.
    check_size_in(path, limits, 1, 1, headers["data"].size)
    if any(h.size * h.dtype.itemsize > 16 * limits.ones for h in headers.values()):
        raise ValueError("an array is larger than the matrix can need")
    file.seek(0)
    with np.load(file, allow_pickle=False) as archive:
        rows, columns = archive["shape"].tolist()
    check_size_in(path, limits, rows, columns, headers["data"].size)
    file.seek(0)
    return binary(path, load_npz(file))


def _dense_name(path: Path, headers: dict[str, ArrayHeader]) -> str:
    names = [name for name in headers if name.upper() == "H" or len(headers) == 1]
    if len(names) != 1:
        raise file_error(
            path,
            "the archive holds neither a sparse matrix nor an array H; save it with "
            "scipy.sparse.save_npz or numpy.savez(file, H=H)",
        )
    return names[0]


def _read_dense(path: Path, limits: Limits, file: IO[bytes]) -> csr_array:
    """A piece at a time, so that only the ones are held."""
    header = read_array_header(path, file)
    if len(header.shape) != 2 or not header.is_numeric:
        raise file_error(
            path,
            "the array is not a two-dimensional array of numbers; save a sparse matrix with "
            "scipy.sparse.save_npz",
        )
    rows, columns = map(int, header.shape)
    check_dense_size_in(path, limits, rows, columns, 0)
    cells, values, ones = [], [], 0
    for start in range(0, header.size, _CHUNK_CELLS):
        wanted = min(_CHUNK_CELLS, header.size - start) * header.dtype.itemsize
        if len(data := file.read(wanted)) < wanted:
            raise file_error(path, "the array is cut off; check that it was saved in full")
        chunk = np.frombuffer(data, header.dtype)
        with np.errstate(all="ignore"):
            found = np.flatnonzero(chunk)
            values.append(chunk[found].astype(np.float64))
        cells.append(start + found)
        ones += len(found)
        check_size_in(path, limits, rows, columns, ones)
    if file.read(1):
        raise file_error(path, "more data follows the array; save H alone")
    places = np.unravel_index(
        np.concatenate(cells), (rows, columns), "F" if header.fortran_order else "C"
    )
    return binary(path, coo_array((np.concatenate(values), places), (rows, columns)))
