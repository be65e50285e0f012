"""The header of a NumPy array, read without loading the array."""

import math
import tokenize
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from qke.common.files.text import file_error

NPY_MAGIC = b"\x93NUMPY"


@dataclass(frozen=True)
class ArrayHeader:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran_order: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf"


def read_array_header(path: Path, file: IO[bytes]) -> ArrayHeader:
    """Leaves the file at the array's first element."""
    try:
        # numpy warns of headers from Python 2, which it reads well.
        with warnings.catch_warnings(action="ignore"):
            if npy_format.read_magic(file) == (1, 0):
                shape, fortran_order, dtype = npy_format.read_array_header_1_0(file)
            else:
                shape, fortran_order, dtype = npy_format.read_array_header_2_0(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
        raise file_error(path, "not a readable NumPy array; save it again with numpy") from None
    return ArrayHeader(shape, dtype, fortran_order)
