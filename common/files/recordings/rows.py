"""Splits a table into columns of text, a block at a time, and keeps each row's line number.

pyarrow reads a block in which every line is one full row. A block with ragged rows or with line
breaks inside cells goes through the csv module, which is slower but tells where each row began.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
from numpy.typing import NDArray

from qke.common.files.recordings.table_layout import Layout
from qke.common.files.text import COMMENT_MARK, file_error, may_hold_comments, stream_lines

LONGEST_ROW = 100_000
_COMMENT_LINE = re.compile(rf'\n[ \t]*(?:{COMMENT_MARK}[^\n]*|"{COMMENT_MARK}[^\n"]*"[^\n]*)')


@dataclass(frozen=True)
class Rows:
    """Rows that are not empty. `cells` has an array of strings for each role of the layout."""

    cells: dict[str, pa.Array]
    lines: NDArray[np.int64]


def read_rows(path: Path, layout: Layout) -> Iterator[Rows]:
    return split_rows(path, layout, stream_lines(path, LONGEST_ROW))


def split_rows(path: Path, layout: Layout, blocks: Iterable[tuple[int, str]]) -> Iterator[Rows]:
    unfinished = ""
    for line, block in blocks:
        if line <= layout.line:
            *skipped, block = block.split("\n", layout.line - line + 1)
            line += len(skipped)
        line -= unfinished.count("\n")
        block = _tidy(unfinished + block, layout.delimiter)
        rows, unfinished = _read_regular(block, line, layout), ""
        if rows is None:
            rows, unfinished = _read_irregular(path, block, line, layout)
        yield rows
        end = line + block.count("\n") if unfinished else 0
    if unfinished:
        raise file_error(
            path, "a quotation mark is never closed; remove it", end - unfinished.count("\n")
        )


def trimmed(cells: pa.Array) -> pa.Array:
    return pc.utf8_trim(cells, "\"' \t\xa0")


def _tidy(block: str, delimiter: str) -> str:
    """Empty the comment lines, and make one space of each gap if spaces divide the columns."""
    if may_hold_comments(block):
        block = _COMMENT_LINE.sub("\n", "\n" + block)[1:]
    if delimiter != " ":
        return block
    codes = np.frombuffer(("\n" + block).replace("\t", " ").encode(), np.uint8)
    follows_gap = (codes[:-1] == ord(" ")) | (codes[:-1] == ord("\n"))
    kept: NDArray[np.uint8] = codes[1:][~(follows_gap & (codes[1:] == ord(" ")))]
    return kept.tobytes().decode().replace(" \n", "\n")


def _read_regular(block: str, line: int, layout: Layout) -> Rows | None:
    if block.count('"') % 2:
        return None
    data = block.encode()
    line_count = block.count("\n")
    first_row = block.lstrip("\n").partition("\n")[0]
    width = len(layout.names) if '"' in first_row else first_row.count(layout.delimiter) + 1
    if width <= max(layout.columns.values()):
        return None
    names = [str(position) for position in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            arrow_csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != line_count:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    if any(_is_filled(surplus).any() for surplus in columns[len(layout.names) :]):
        return None
    filled = np.zeros(line_count, np.bool_)
    for column in columns:
        filled |= _is_filled(column)
        if filled.all():
            break
    cells = {role: columns[position].filter(filled) for role, position in layout.columns.items()}
    return Rows(cells, line + np.flatnonzero(filled))


def _is_filled(cells: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(pc.binary_length(trimmed(cells))).astype(np.bool_)


def _read_irregular(path: Path, block: str, line: int, layout: Layout) -> tuple[Rows, str]:
    """Also gives the lines of a last row that the block cuts off inside a quoted cell."""
    width = len(layout.names)
    unpadded = re.sub(f'" +(?=[{layout.delimiter}\n])', '"', block)
    source = io.StringIO(unpadded)
    reader = csv.reader(source, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
    cells: dict[str, list[str]] = {role: [] for role in layout.columns}
    lines, lines_read, unfinished = [], 0, ""
    try:
        for row in reader:
            if len(row) > width and "".join(row[width:]).strip():
                raise file_error(
                    path,
                    f"the row has {len(row)} cells and the header {width}; name every column, "
                    "and quote a cell that holds the delimiter",
                    line + lines_read,
                )
            if "".join(row).strip():
                lines.append(line + lines_read)
                for role, position in layout.columns.items():
                    cells[role].append(row[position] if position < len(row) else "")
            lines_read = reader.line_num
    except csv.Error:
        if source.read(1):
            raise file_error(
                path, "a quotation mark is misplaced or never closed; remove it", line + lines_read
            ) from None
        unfinished = block.split("\n", lines_read)[-1]
    arrays = {role: pa.array(column, pa.string()) for role, column in cells.items()}
    return Rows(arrays, np.array(lines, np.int64)), unfinished
