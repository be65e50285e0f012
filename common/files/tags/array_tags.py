"""Time tags in a NumPy array: records with named fields, a row a click, or two long rows."""

from collections.abc import Generator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qke.common.errors import InputError
from qke.common.files.npy import read_array_header
from qke.common.files.tags.columns import Columns, evident_columns, named_columns
from qke.common.files.tags.tag_file import LARGEST_TIME, Block, TagFile
from qke.common.files.text import file_error, open_bytes

_ROWS_AT_ONCE = 1 << 18
_MOST_COLUMNS = 16


class _Array:
    """Its columns, read a stretch at a time: a memory map would count as memory in use."""

    def __init__(self, path: Path) -> None:
        with open_bytes(path) as file:
            header = read_array_header(path, file)
            self._path, self._start, self._dtype = path, file.tell(), header.dtype
        self.is_whole = path.stat().st_size >= self._start + header.size * header.dtype.itemsize
        self.names: Sequence[str] = header.dtype.names or ()
        self.rows, self.width = header.size, 0
        if self.names and len(header.shape) == 1 and not header.dtype.hasobject:
            self.width = len(self.names)
        elif len(header.shape) == 2 and header.dtype.kind in "iuf":
            self.width, self.rows = sorted(header.shape)
            self._columns_are_whole = (header.shape[0] == self.rows) == header.fortran_order

    def column(self, position: int, start: int, stop: int) -> NDArray[Any]:
        stop = min(stop, self.rows)
        if self.names:
            return self._items(start, stop)[self.names[position]]
        if self._columns_are_whole:
            return self._items(position * self.rows + start, position * self.rows + stop)
        return self._items(start * self.width, stop * self.width)[position :: self.width]

    def _items(self, start: int, stop: int) -> NDArray[Any]:
        size = self._dtype.itemsize
        with open_bytes(self._path) as file:
            file.seek(self._start + start * size)
            data = file.read((stop - start) * size)
        if len(data) < (stop - start) * size or not self.is_whole:
            raise file_error(self._path, "the array is cut short; copy the file again")
        return np.frombuffer(data, self._dtype)


class ArrayTags(TagFile):
    def __init__(self, path: Path, array: _Array, columns: Columns, window: float | None) -> None:
        self._array, self._columns = array, columns
        time, channel = (
            repr(array.names[at]) if array.names else f"column {at + 1}" for at in columns
        )
        super().__init__(path, f"a NumPy array; time from {time}, channel from {channel}", window)

    def _blocks(self) -> Generator[Block, None, None]:
        for start in range(0, self._array.rows, _ROWS_AT_ONCE):
            times, channels = (
                self._array.column(at, start, start + _ROWS_AT_ONCE) for at in self._columns
            )
            if times.ndim != 1 or channels.ndim != 1 or times.dtype.kind not in "iuf":
                raise file_error(self.path, "each row needs one number as its time, and a channel")
            if times.dtype == np.uint64:
                times = np.minimum(times, LARGEST_TIME)
            if times.dtype.kind != "f":
                times = times.astype(np.int64)
            yield Block(times, self._codes(channels), start + np.arange(len(times)))

    def _error(self, cause: str, place: int) -> InputError:
        return file_error(self.path, f"in row {place:,}, counted from 0, {cause}")


def open_array_tags(
    path: Path, stated: Sequence[str], expects_tags: bool, window: float | None
) -> ArrayTags | None:
    array = _Array(path)
    if not 2 <= array.width <= _MOST_COLUMNS:
        return None
    columns = named_columns(array.names, expects_tags=True)
    if not columns and len(stated) == array.width:
        columns = named_columns(stated, expects_tags)
    if not (columns or stated or array.names):
        head = [array.column(at, 0, 1000) for at in range(array.width)]
        columns = evident_columns(np.stack(head, axis=1).astype(np.float64))
    return ArrayTags(path, array, columns, window) if columns else None
