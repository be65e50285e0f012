"""Users' parity-check matrices. The content of a file decides its format."""

from dataclasses import replace
from pathlib import Path

from qke.common.codes.limits import KEY_LIMITS, Limits, TooLargeError
from qke.common.errors import InputError
from qke.common.files.matrices.alist import read_alist, write_alist
from qke.common.files.matrices.arrays import read_npy, read_npz
from qke.common.files.matrices.circulants import read_qc
from qke.common.files.matrices.csc_json import read_csc_json
from qke.common.files.matrices.dense_text import read_dense_text
from qke.common.files.matrices.detection import detect, unknown_format
from qke.common.files.matrices.market import read_market
from qke.common.files.matrices.matlab import read_matlab
from qke.common.files.matrices.matrix_file import FORMATS, MatrixFile
from qke.common.files.npy import NPY_MAGIC
from qke.common.files.text import file_error, read_head

__all__ = ["read_matrix", "write_alist"]

_BINARY = {
    NPY_MAGIC: read_npy,
    b"PK\x03\x04": read_npz,
    b"MATLAB 5.0 MAT": read_matlab,
    b"MATLAB 7.0 MAT": read_matlab,
    b"MATLAB 7.3 MAT": read_matlab,
}
# Formats that nothing marks but their first numbers, and the endings that confirm them.
_UNMARKED = {
    "alist": ("an alist", ".alist"),
    "qc": ("AFF3CT .qc", ".qc"),
    "dense": ("dense text", ".csv"),
}


def read_matrix(path: Path, limits: Limits = KEY_LIMITS) -> MatrixFile:
    """Its H has uint8 ones and sorted indices."""
    head = read_head(path)
    read = next((read for magic, read in _BINARY.items() if head.startswith(magic)), _read_text)
    found = read(path, limits)
    if found.H.nnz == 0:
        raise file_error(path, "the matrix has no ones; check that it is the right file")
    found.H.sort_indices()
    rows, columns = found.H.shape
    if rows > columns and found.format != "alist":
        note = f"it has more checks than bits; if its columns are the checks, {found.remedy}"
        return replace(found, notes=(*found.notes, note))
    return found


def _read_text(path: Path, limits: Limits) -> MatrixFile:
    start = detect(path)
    try:
        match start.kind:
            case "alist":
                return read_alist(path, limits, start.line)
            case "dense":
                return read_dense_text(path, limits, start.line, start.header, start.sizes)
            case "json":
                return read_csc_json(path, limits, start.line)
            case "market":
                return read_market(path, limits, start.line, start.header)
            case "qc":
                return read_qc(path, limits, start.line)
    except InputError as error:
        name, suffix = _UNMARKED.get(start.kind, ("", ""))
        if not name or path.suffix.lower() == suffix:
            raise
        if not start.goes_on_alike:
            raise unknown_format(path, "these numbers start", start.line) from None
        if isinstance(error, TooLargeError):
            raise
        # The true cause may be that the file has some other format.
        raise InputError(f"{error} (it starts like {name}; {FORMATS})") from None
