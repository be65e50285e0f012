"""Users' recordings: which reader a file needs."""

from contextlib import closing
from pathlib import Path
from typing import Literal, get_args

from qke.common.errors import InputError
from qke.common.files.npy import NPY_MAGIC
from qke.common.files.recordings import binary
from qke.common.files.recordings.binary import BitOrder
from qke.common.files.recordings.bit_text import read_bit_text
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.files.recordings.table import read_table
from qke.common.files.recordings.table_layout import (
    SEARCHED_LINES,
    check_no_hidden_basis,
    find_layout,
)
from qke.common.files.text import (
    describe_container,
    detect_encoding,
    file_error,
    read_head,
    stream_text,
)

__all__ = [
    "BitOrder",
    "Measurements",
    "RecordingFormat",
    "SiftedBits",
    "open_recording",
]

RecordingFormat = Literal["auto", "table", "text", "npy", "packed"]

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
# Fewer packed bytes than this could all be 0 or 1 by chance.
_TELLING_BYTES = 8


def open_recording(
    path: Path, format: RecordingFormat = "auto", bit_order: BitOrder = "big"
) -> Measurements | SiftedBits:
    """Check a whole recording and give its content. `bit_order` matters for packed bytes alone."""
    for value, kind in ((format, RecordingFormat), (bit_order, BitOrder)):
        if value not in get_args(kind):
            raise InputError(f"{value!r} is not one of {', '.join(get_args(kind))}")
    if format == "packed":
        return binary.open_packed(path, bit_order)
    head = read_head(path)
    suffix = path.suffix.lower()
    if format == "npy" or (format == "auto" and head.startswith(NPY_MAGIC)):
        return binary.open_npy(path)
    if format != "auto" or suffix in _TEXT_SUFFIXES or describe_container(head) or _is_text(head):
        return _open_text(path, format)
    if suffix == ".npy":
        return binary.open_npy(path)
    if len(head) >= _TELLING_BYTES and set(head) == {0, 1}:
        return binary.open_byte_per_bit(path)
    return binary.open_packed(path, bit_order)


def _is_text(head: bytes) -> bool:
    """Stricter than decoding is: packed bytes can start with a byte-order mark by chance."""
    encoding = detect_encoding(head)
    text = head.decode(encoding, "replace").lstrip("\ufeff") if encoding else "\ufffd"
    return 4 * len(text.encode("ascii", "ignore")) >= 3 * len(text)


def _open_text(path: Path, format: RecordingFormat) -> Measurements | SiftedBits:
    with closing(stream_text(path)) as pieces:
        lines = next(pieces, "").split("\n", SEARCHED_LINES)[:SEARCHED_LINES]
    layout = find_layout(path, lines)
    has_bases = layout is not None and layout.has_bases
    if format == "table" and not has_bases:
        raise file_error(
            path, "no header names the columns bit and basis, or state; add one above the rows"
        )
    if layout is None:
        return SiftedBits.of(read_bit_text(path, may_be_table=format == "auto"))
    if format == "text" and has_bases:
        raise file_error(
            path, "these are measurements with bases; choose the format 'table'", layout.line or 1
        )
    if format == "auto" and not has_bases:
        check_no_hidden_basis(path, layout, lines)
    return read_table(path, layout)
