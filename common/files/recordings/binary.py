"""Sifted bits that stay on disk: packed bytes, and arrays with an element a bit."""

import os
from pathlib import Path
from typing import Any, Literal

import numpy as np

from qke.common.bits import Bits, bytes_for
from qke.common.files.npy import NPY_MAGIC, ArrayHeader, read_array_header
from qke.common.files.recordings.measurements import SiftedBits
from qke.common.files.text import file_error, open_bytes, read_head

BitOrder = Literal["big", "little"]

_ELEMENTS_AT_ONCE = 1 << 21
_REVERSED_BYTES = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def reverse_each_byte(data: bytes) -> bytes:
    return data.translate(_REVERSED_BYTES)


class _Payload:
    """A file from some offset on. Opened for each read, so there is nothing to close or map."""

    def __init__(self, path: Path, offset: int = 0) -> None:
        self.path = path.absolute()
        self._offset = offset
        with open_bytes(path) as file:
            status = os.fstat(file.fileno())
        self._version = self._version_of(status)
        self.size = status.st_size - offset

    @staticmethod
    def _version_of(status: os.stat_result) -> tuple[int, int, int]:
        return status.st_ino, status.st_size, status.st_mtime_ns

    def read(self, start: int, size: int) -> bytes:
        with open_bytes(self.path) as file:
            file.seek(self._offset + start)
            data = file.read(size)
            # What was checked and noted as used must be what is distilled.
            if self._version_of(os.fstat(file.fileno())) != self._version:
                raise file_error(
                    self.path, "the file changed while in use; let the recording finish first"
                )
        return data


class _PackedFile(SiftedBits):
    def __init__(self, payload: _Payload, bit_order: BitOrder) -> None:
        super().__init__(8 * payload.size)
        self._payload = payload
        self._bit_order = bit_order

    def _read(self, start: int, count: int) -> Bits:
        first_byte, skipped = divmod(start, 8)
        data = self._payload.read(first_byte, bytes_for(skipped + count))
        if self._bit_order == "big":
            data = reverse_each_byte(data)
        return Bits(data, 8 * len(data))[skipped : skipped + count]


class _ArrayFile(SiftedBits):
    def __init__(self, payload: _Payload, dtype: np.dtype[Any]) -> None:
        super().__init__(payload.size // dtype.itemsize)
        self._payload = payload
        self._dtype = dtype
        # A bad element must stop the run before it starts, not in its middle.
        for start in range(0, self.length, _ELEMENTS_AT_ONCE):
            self._read_piece(start, self.length)

    def _read(self, start: int, count: int) -> Bits:
        stop = start + count
        return Bits.join(self._read_piece(at, stop) for at in range(start, stop, _ELEMENTS_AT_ONCE))

    def _read_piece(self, start: int, stop: int) -> Bits:
        count, width = min(_ELEMENTS_AT_ONCE, stop - start), self._dtype.itemsize
        elements = np.frombuffer(self._payload.read(start * width, count * width), self._dtype)
        ones = elements == 1
        if np.count_nonzero(ones) != np.count_nonzero(elements):
            position = start + int(((elements != 0) & ~ones).argmax())
            advice = "; if these are packed bytes, choose the format 'packed'" if width == 1 else ""
            raise file_error(
                self._payload.path,
                f"element {position:,} (counted from 0) is neither 0 nor 1, so correct it{advice}",
            )
        return Bits.pack(ones)


def open_packed(path: Path, bit_order: BitOrder) -> SiftedBits:
    """Eight bits a byte: a bare file, or what numpy.packbits gave saved as .npy."""
    if not read_head(path).startswith(NPY_MAGIC):
        return _PackedFile(_Payload(path), bit_order)
    header, payload = _open_vector(path)
    if header.dtype != np.uint8:
        raise file_error(path, f"an array of {header.dtype} is not packed; choose the format 'npy'")
    return _PackedFile(payload, bit_order)


def open_npy(path: Path) -> SiftedBits:
    header, payload = _open_vector(path)
    return _ArrayFile(payload, header.dtype)


def open_byte_per_bit(path: Path) -> SiftedBits:
    return _ArrayFile(_Payload(path), np.dtype(np.uint8))


def _open_vector(path: Path) -> tuple[ArrayHeader, _Payload]:
    with open_bytes(path) as file:
        header = read_array_header(path, file)
        payload = _Payload(path, file.tell())
    if not header.is_numeric:
        raise file_error(path, "the array does not hold plain numbers; save an array of 0 and 1")
    if header.size == 0:
        raise file_error(path, "the array is empty; check that it is the right file")
    if header.size not in header.shape:
        raise file_error(
            path,
            f"the array has the shape {header.shape}; save sifted bits as one row, or bits and "
            "bases as a CSV table",
        )
    if payload.size != (promised := header.size * header.dtype.itemsize):
        raise file_error(
            path,
            f"the header promises {promised:,} bytes and {payload.size:,} follow; save one whole "
            "array",
        )
    return header, payload
