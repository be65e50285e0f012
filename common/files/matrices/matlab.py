"""MATLAB's .mat files of versions 6 and 7, through scipy.

scipy's compiled reader trusts the sizes and types in a file: a false one can exhaust the memory or
crash it. So it gets one variable, which is first unpacked within a bound and checked here.
"""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from scipy import sparse
from scipy.io import loadmat

from qke.common.codes.limits import Limits
from qke.common.errors import InputError
from qke.common.files.matrices.matrix_file import (
    MatrixFile,
    binary,
    check_dense_size_in,
    check_size_in,
    too_large,
)
from qke.common.files.text import file_error, open_bytes, quoted

MAX_VARIABLE_BYTES = 1 << 29
_MAX_VARIABLES = 10_000
_FILE_HEADER_BYTES = 128
# Enough for a variable's flags, sizes and name, also when compressed.
_START_BYTES = 1024
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
# The format's numbers for the types of data elements, and for the classes of arrays.
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE, _NUMERIC_CLASSES = 5, range(5, 16)
_COMPLEX_FLAG = 0x800
_DAMAGE = (struct.error, zlib.error, ArithmeticError, LookupError, OSError, TypeError, ValueError)


@dataclass(frozen=True)
class _Variable:
    name: str
    shape: tuple[int, ...]  # empty unless it holds real numbers
    is_sparse: bool
    capacity: int  # of a sparse one, in entries
    size: int  # in bytes, once unpacked
    offset: int


def read_matlab(path: Path, limits: Limits) -> MatrixFile:
    with open_bytes(path) as file:
        header = file.read(_FILE_HEADER_BYTES)
        if header.startswith(b"MATLAB 7."):
            raise file_error(path, "this is an HDF5 file; save it with save(file, 'H', '-v7')")
        try:
            order = _BYTE_ORDERS[header[-4:]]
            variable = _choose(path, list(_variables(file, order)))
            _check_size(path, limits, variable)
            element = _unpack(file, order, variable.offset, variable.size)
            _check_types(element, order, variable)
            with warnings.catch_warnings(action="ignore"):
                loaded = loadmat(io.BytesIO(header + element))[variable.name]
            if not variable.is_sparse:
                check_size_in(
                    path, limits, loaded.shape[0], loaded.shape[1], int(np.count_nonzero(loaded))
                )
                places = np.nonzero(loaded)
                loaded = sparse.coo_array((loaded[places].astype(float), places), loaded.shape)
            matrix = binary(path, loaded, "entry ({}, {})", first=1)
        except InputError:
            raise
        except _DAMAGE:
            raise file_error(
                path, "the MATLAB file is damaged; save it again with save(file, 'H', '-v7')"
            ) from None
    check_size_in(path, limits, matrix.shape[0], matrix.shape[1], matrix.nnz)
    named_H = variable.name.upper() == "H"
    notes = (
        () if named_H else (f"it has no H, so its only matrix, {quoted(variable.name)}, is read",)
    )
    return MatrixFile(matrix, "MATLAB .mat", notes=notes)


def _variables(file: BinaryIO, order: str) -> Iterator[_Variable]:
    offset, end = _FILE_HEADER_BYTES, file.seek(0, io.SEEK_END)
    for _ in range(_MAX_VARIABLES):
        if offset >= end:
            return
        start = _unpack(file, order, offset, _START_BYTES)
        kind, size = struct.unpack_from(f"{order}II", start)
        parts = _parts(start, order)
        flags, capacity = struct.unpack(f"{order}II", next(parts)[1])
        sizes, name = next(parts)[1], bytes(next(parts)[1]).decode("latin-1")
        is_real = kind == _MATRIX and flags & 0xFF in _NUMERIC_CLASSES and not flags & _COMPLEX_FLAG
        shape = struct.unpack(f"{order}{len(sizes) // 4}i", sizes) if is_real else ()
        # MATLAB keeps the data of objects in a variable without a name.
        if name:
            yield _Variable(name, shape, flags & 0xFF == _SPARSE, capacity, 8 + size, offset)
        file.seek(offset + 4)
        offset += 8 + struct.unpack(f"{order}I", file.read(4))[0]
    raise ValueError("too many variables")


def _unpack(file: BinaryIO, order: str, offset: int, most_bytes: int) -> bytes:
    """The start of the variable at `offset`, with its tag."""
    file.seek(offset)
    tag = file.read(8)
    kind, size = struct.unpack(f"{order}II", tag)
    if kind != _COMPRESSED:
        return tag + file.read(min(size, max(0, most_bytes - 8)))
    packed = file.read(min(size, 2 * most_bytes + _START_BYTES))
    # One more, so that zlib goes on to the checksum of a variable that is whole.
    return zlib.decompressobj().decompress(packed, most_bytes + 1)


def _parts(element: bytes, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and data of each part of a variable. Raises struct.error past the last."""
    data, at = memoryview(element), 8
    while True:
        kind, size = struct.unpack_from(f"{order}II", data, at)
        # Up to four bytes share eight with their type and size.
        kind, size, start = (
            (kind & 0xFFFF, kind >> 16, at + 4) if kind >> 16 else (kind, size, at + 8)
        )
        if start + size > len(data) or (start == at + 4 and size > 4):
            raise ValueError("a part is longer than its variable")
        yield kind, data[start : start + size]
        at = start + size + -(start + size) % 8


def _check_types(element: bytes, order: str, variable: _Variable) -> None:
    """Flags, sizes and name; then the values, after two index arrays if it is sparse."""
    parts = _parts(element, order)
    kinds = [next(parts)[0] for _ in range(6 if variable.is_sparse else 4)]
    if len(element) != variable.size or not _NUMBER_TYPES.issuperset(kinds[3:]):
        raise ValueError("the variable is not what its tag says")


def _choose(path: Path, variables: list[_Variable]) -> _Variable:
    for fitting in (
        [each for each in variables if each.name == "H"],
        [each for each in variables if each.name == "h"],
        [each for each in variables if len(each.shape) == 2 and min(each.shape) > 1],
    ):
        if len(fitting) != 1:
            continue
        if len(fitting[0].shape) != 2:
            raise file_error(
                path, f"{fitting[0].name} is not a two-dimensional real matrix; save it as one"
            )
        return fitting[0]
    names = ", ".join(quoted(each.name) for each in variables[:8]) + ", …" * (len(variables) > 8)
    raise file_error(
        path,
        f"cannot tell which variable is the matrix (found {names or 'none'}); name it H, outside "
        "any struct or cell",
    )


def _check_size(path: Path, limits: Limits, variable: _Variable) -> None:
    rows, columns = variable.shape
    if variable.is_sparse:
        check_size_in(path, limits, rows, columns, variable.capacity)
    else:
        check_dense_size_in(path, limits, rows, columns, 0)
    numbers = 2 * variable.capacity + columns if variable.is_sparse else rows * columns
    if variable.size > 8 * numbers + _START_BYTES:
        raise ValueError("the variable is larger than its matrix can need")
    if variable.size > MAX_VARIABLE_BYTES:
        raise too_large(
            path,
            f"the matrix unpacks to {variable.size:,} bytes and the limit is "
            f"{MAX_VARIABLE_BYTES:,}; save sparse(H)",
        )
