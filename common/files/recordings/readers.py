"""Users' recordings: which reader a file needs."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Literal, get_args

from qke.common.errors import InputError
from qke.common.files.npy import NPY_MAGIC
from qke.common.files.recordings import binary
from qke.common.files.recordings.binary import BitOrder
from qke.common.files.recordings.bit_text import read_bit_text
from qke.common.files.recordings.column_choice import ColumnChoice
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.files.recordings.spellings import Party
from qke.common.files.recordings.table import read_table
from qke.common.files.recordings.table_layout import SEARCHED_LINES, Layout, find_layout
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
    "holds_both_parties",
    "open_recording",
]

RecordingFormat = Literal["auto", "table", "text", "npy", "packed"]

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
# Fewer packed bytes than this could all be 0 or 1 by chance.
_TELLING_BYTES = 8


def open_recording(
    path: Path,
    format: RecordingFormat = "auto",
    bit_order: BitOrder = "big",
    role: Party | None = None,
    columns: str | ColumnChoice | None = None,
) -> Measurements | SiftedBits:
    """Check a whole recording and give its content. `bit_order` matters for packed bytes alone.

    Of a table with both parties' columns, only those of `role` are read. `columns` may be the text
    of `--columns`.
    """
    for value, kind in ((format, RecordingFormat), (bit_order, BitOrder), (role or "bob", Party)):
        if value not in get_args(kind):
            raise InputError(f"{value!r} is not one of {', '.join(get_args(kind))}")
    choice = columns if isinstance(columns, ColumnChoice) else ColumnChoice.parse(columns)
    holds_text = _is_text_file(path, format)
    if holds_text and (layout := _find_layout(path, format, role, choice)):
        return read_table(path, layout, role, choice)
    if chosen := [each for each in choice.columns if each.party in (None, role)]:
        raise file_error(
            path, f"--columns names {chosen[0].name!r}, but the file has no header with that name"
        )
    if holds_text:
        return SiftedBits.of(read_bit_text(path, may_be_table=format == "auto"))
    if format == "packed":
        return binary.open_packed(path, bit_order)
    head = read_head(path)
    if format == "npy" or head.startswith(NPY_MAGIC) or path.suffix.lower() == ".npy":
        return binary.open_npy(path)
    if len(head) >= _TELLING_BYTES and set(head) == {0, 1}:
        return binary.open_byte_per_bit(path)
    return binary.open_packed(path, bit_order)


def holds_both_parties(
    path: Path, format: RecordingFormat, choices: Mapping[Party, ColumnChoice]
) -> bool:
    """Whether Alice and Bob would each read bits of their own from this one file."""
    if not _is_text_file(path, format):
        return False
    hers, his = (_find_layout(path, format, party, choices[party]) for party in get_args(Party))
    return bool(hers and his and not hers.value_positions & his.value_positions)


def _is_text_file(path: Path, format: RecordingFormat) -> bool:
    if format != "auto":
        return format in ("table", "text")
    head = read_head(path)
    return not head.startswith(NPY_MAGIC) and (
        path.suffix.lower() in _TEXT_SUFFIXES or bool(describe_container(head)) or is_text(head)
    )


def is_text(head: bytes) -> bool:
    """Stricter than decoding is: packed bytes can start with a byte-order mark by chance."""
    encoding = detect_encoding(head)
    text = head.decode(encoding, "replace").lstrip("\ufeff") if encoding else "\ufffd"
    return 4 * len(text.encode("ascii", "ignore")) >= 3 * len(text)


def _find_layout(
    path: Path, format: RecordingFormat, role: Party | None, choice: ColumnChoice
) -> Layout | None:
    with closing(stream_text(path)) as pieces:
        lines = next(pieces, "").split("\n", SEARCHED_LINES)
        # The last is the rest of the piece, or a line that the piece may have cut short.
        if len(lines) > SEARCHED_LINES or (len(lines) > 1 and next(pieces, "")):
            lines.pop()
    layout = find_layout(path, lines, role, choice, is_sifted=format == "text")
    has_bases = layout is not None and layout.has_bases
    if format == "table" and not has_bases:
        raise file_error(
            path, "no header names the columns bit and basis, or state; add one above the rows"
        )
    if layout and format == "text" and has_bases:
        raise file_error(
            path, "these are measurements with bases; choose the format 'table'", layout.line or 1
        )
    return layout
