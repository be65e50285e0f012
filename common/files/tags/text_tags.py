"""Time tags as text: a line a click, with or without a header, plain or compressed."""

import re
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qke.common.errors import InputError
from qke.common.files.recordings.rows import LONGEST_ROW, Rows, split_rows, trimmed
from qke.common.files.recordings.table_layout import (
    LONGEST_HEADER,
    SEARCHED_LINES,
    Layout,
    is_blank_or_comment,
)
from qke.common.files.recordings.value_parsing import parse_number, plain, spelling
from qke.common.files.tags.columns import Columns, evident_columns, named_columns
from qke.common.files.tags.tag_file import Block, Codes, TagFile, Times
from qke.common.files.text import file_error, quoted, stream_lines, stream_text
from qke.common.kernels.jit import kernel

_DELIMITERS = (";", "\t", ",", "|", " ")
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_CUT = "the file may be cut, so copy it again, or remove this line"


class TextTags(TagFile):
    def __init__(self, path: Path, layout: Layout, window: float | None) -> None:
        self._layout = layout
        time, channel = (layout.names[layout.columns[role]] for role in ("time", "channel"))
        super().__init__(path, f"text; time from {time}, channel from {channel}", window)

    def _blocks(self) -> Generator[Block, None, None]:
        layout = self._layout
        form = ord(layout.delimiter), len(layout.names), *layout.columns.values()
        for line, text in stream_lines(self.path, LONGEST_ROW, unpack=True):
            times, channels = _whole_numbers(np.frombuffer(text.encode(), np.uint8), *form)
            if len(times) and line > layout.line:
                yield Block(times, self._codes(channels), line + np.arange(len(times)))
            else:
                for rows in split_rows(self.path, layout, [(line, text)]):
                    if len(rows.lines):
                        yield Block(self._times(rows), self._named_codes(rows), rows.lines)

    def _named_codes(self, rows: Rows) -> Codes:
        channels = rows.cells["channel"].dictionary_encode()
        words, which = channels.dictionary.to_pylist(), np.asarray(channels.indices)
        # Among numbers, a word is a damaged cell, and the click must not be dropped as another's.
        are_numbers = any(_number(word) is not None for word in (*words, *self.channels))
        for at, word in enumerate(words):
            if not plain(word) or (are_numbers and _number(word) is None):
                cause = (
                    f"{quoted(word)}, among numbers; correct it"
                    if plain(word)
                    else f"missing; {_CUT}"
                )
                raise self._error(
                    f"the channel is {cause}", int(rows.lines[np.argmax(which == at)])
                )
        return np.array([self._code(word) for word in words], np.uint8).take(which)

    def _error(self, cause: str, place: int) -> InputError:
        return file_error(self.path, cause, place)

    def _times(self, rows: Rows) -> NDArray[np.int64] | NDArray[np.float64]:
        with suppress(pa.ArrowInvalid):
            return np.asarray(rows.cells["time"].cast(pa.int64()))
        cells = pc.replace_substring(trimmed(rows.cells["time"]), ",", ".")
        for kind in (pa.int64(), pa.float64()):
            with suppress(pa.ArrowInvalid):
                return np.asarray(cells.cast(kind))
        row = int(np.argmin(np.asarray(pc.match_substring_regex(cells, _NUMBER))))
        cell = plain(rows.cells["time"][row].as_py())
        cause = f"the time is missing; {_CUT}"
        if cell:
            cause = f"the time is {quoted(cell)}; write a plain number, with no unit or separator"
        raise self._error(cause, int(rows.lines[row]))


@kernel
def _whole_numbers(
    text: Codes, delimiter: int, width: int, time_at: int, channel_at: int
) -> tuple[Times, Times]:
    """The times and channels of lines that are all plain digits, or else nothing. Taggers write
    such lines, and this reads them four times as fast as a general reader."""
    room = len(text) // (2 * width) + 1
    times, channels = np.empty(room, np.int64), np.empty(room, np.int64)
    row = column = digits = value = 0
    for character in text:
        if 48 <= character <= 57 and digits < 18:
            value, digits = 10 * value + (character - 48), digits + 1
        elif character == 32 and not digits:
            continue
        elif digits and character == (10 if column == width - 1 else delimiter):
            if column == time_at:
                times[row] = value
            elif column == channel_at:
                channels[row] = value
            row, column = (row + 1, 0) if character == 10 else (row, column + 1)
            digits = value = 0
        else:
            return times[:0], channels[:0]
    return times[:row], channels[:row]


def find_tag_layout(path: Path, stated: Sequence[str], expects_tags: bool) -> Layout | None:
    """From the header, or else the `stated` columns, or else the look of the numbers."""
    with closing(stream_text(path, unpack=True)) as pieces:
        head = next(pieces, "").split("\n", SEARCHED_LINES)[:SEARCHED_LINES]
    lines = [line[:LONGEST_HEADER] for line in head]
    data = [(at, line) for at, line in enumerate(lines) if not is_blank_or_comment(line)]
    for at, line in enumerate(lines):
        # numpy.savetxt writes its header as a comment.
        header = re.sub(r"^\s*(?:#+|%+|//) *", "", line)
        for delimiter in _DELIMITERS if re.search(r"[^\W\d_]{2}", header) else ():
            names = _cells(header, delimiter)
            if columns := named_columns(names, expects_tags):
                below = [(number, text) for number, text in data if number > at][:3]
                # A row of units, such as "ps", belongs to the header.
                last = below[0][0] if below and not re.search(r"\d", below[0][1]) else at
                rows = [[*_cells(text, delimiter), *[""] * len(names)] for _, text in below]
                if not rows or any(_number(row[columns[0]]) is not None for row in rows):
                    return _layout(last + 1, delimiter, [quoted(name) for name in names], columns)
    columns = named_columns(stated, expects_tags)
    return _without_header(data, len(stated), columns) if columns or not stated else None


def _without_header(
    data: list[tuple[int, str]], stated_width: int, columns: Columns | None
) -> Layout | None:
    width = stated_width or 2
    for delimiter in _DELIMITERS:
        rows = [(at, _cells(line, delimiter)) for at, line in data]
        numeric = columns[:1] if columns else (0, 1)
        rows = [(at, row) for at, row in rows if _is_row(row, width, *numeric)]
        if 2 * len(rows) <= len(data):
            continue
        if found := columns or evident_columns(
            np.array([[_number(cell) for cell in row] for _, row in rows])
        ):
            names = [f"column {position + 1}" for position in range(width)]
            return _layout(rows[0][0], delimiter, names, found)
    return None


def _layout(line: int, delimiter: str, names: list[str], columns: Columns) -> Layout:
    return Layout(line, delimiter, names, {"time": columns[0], "channel": columns[1]})


def _cells(line: str, delimiter: str) -> list[str]:
    cells = line.split() if delimiter == " " else line.rstrip(f" {delimiter}").split(delimiter)
    return [cell.strip("\"' \t\xa0") for cell in cells]


def _number(cell: str) -> float | None:
    return parse_number(spelling(cell))


def _is_row(cells: list[str], width: int, *numeric: int) -> bool:
    return len(cells) == width and all(_number(cells[at]) is not None for at in numeric)
