"""Reads a sweep file, and appends to it in whatever form it was last saved."""

import csv
import fcntl
import io
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

from qke.common.errors import InputError
from qke.common.files.recordings.table_layout import SEARCHED_LINES, is_blank_or_comment
from qke.common.files.recordings.value_parsing import plain
from qke.common.files.text import HEAD_BYTES, detect_encoding, file_error, read_text
from qke.lab.sweep.counts import Row, Setting
from qke.lab.sweep.sweep_format import COLUMNS, KEY_COLUMNS, SETTING_LENGTH, from_cells, to_cells

LIMIT_BYTES = 1 << 28
_HEADER = ",".join(COLUMNS) + "\n"
_ONLY_A_NAME = re.compile(r'"(?:[^"]|"")*(?:"[,;\t|]?"?)?')
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


@dataclass
class Sheet:
    """`cut_line` is the number of a last line that was cut off, and left out of `rows`."""

    names: list[str]
    delimiter: str
    decimal_mark: str = "."
    rows: list[Row] = field(default_factory=list)
    cut_line: int | None = None


class SweepWriter:
    """Keeps the file's encoding, delimiter and columns, so that nothing a user added is lost."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        file.seek(0)
        head = file.read(HEAD_BYTES)
        if _HEADER.encode().startswith(head):
            file.write(_HEADER.encode()[len(head) :])
            file.flush()
        self.sheet = read_sweep(path)
        self._file = file
        self._encoding = detect_encoding(head) or "utf-8"
        self._newline = "\n"
        self._end_with_whole_line()

    def append(self, row: Row) -> None:
        cells = to_cells(row, self.sheet.decimal_mark)
        line = self.sheet.delimiter.join(cells.get(name, "") for name in self.sheet.names)
        self._write(line + self._newline)
        self.sheet.rows.append(row)

    def _end_with_whole_line(self) -> None:
        self._file.seek(0)
        # Latin-1 keeps the length of bytes that are not UTF-8.
        codec = "latin-1" if self._encoding == "utf-8" else self._encoding
        lines = _LINE.findall(self._file.read().decode(codec, "ignore"))
        if self.sheet.cut_line:
            del lines[self.sheet.cut_line - 1 :]
        self._file.truncate(len("".join(lines).encode(codec)))
        self._newline = lines[0][len(lines[0].rstrip("\r\n")) :] or "\n"
        if not lines[-1].endswith(("\r", "\n")):
            self._write(self._newline)

    def _write(self, text: str) -> None:
        self._file.write(text.encode(self._encoding))
        self._file.flush()


@contextmanager
def open_sweep(path: Path) -> Iterator[SweepWriter]:
    """Create the file or resume it. A file that is refused stays as it was."""
    if path.exists() and not path.is_file():
        raise file_error(path, "this is not a regular file; name a .csv file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b")
    except OSError as error:
        raise file_error(path, f"cannot write it ({error.strerror}); check its folder") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise file_error(path, "another sweep is writing it; wait, or use another") from None
        yield SweepWriter(path, file)


def read_sweep(path: Path) -> Sheet:
    # A cut can leave half a character.
    text = read_text(path, LIMIT_BYTES).removesuffix("\ufffd")
    header_line, sheet = _find_header(path, text.split("\n", SEARCHED_LINES)[:SEARCHED_LINES])
    records = [
        (line, cells)
        for line, cells in _records(path, text, header_line, sheet.delimiter)
        # Joined files repeat the header.
        if not (plain(cells[0]) == sheet.names[0] and _names(cells) == sheet.names)
    ]
    if _ONLY_A_NAME.fullmatch(text.rpartition("\n")[2]):
        sheet.cut_line = text.count("\n") + 1
    elif records and _is_cut(records[-1][1], sheet.names):
        sheet.cut_line = records[-1][0]
    records = [(line, cells) for line, cells in records if line != sheet.cut_line]
    places = {column: sheet.names.index(column) for column in COLUMNS}
    if any("," in "".join(cells[places["qber"] :][:1]) for _, cells in records):
        sheet.decimal_mark = ","
    for line, cells in records:
        cells += [""] * (len(sheet.names) - len(cells))
        try:
            named = {column: cells[place] for column, place in places.items()}
            sheet.rows.append(from_cells(named, sheet.decimal_mark))
        except InputError as error:
            raise file_error(path, str(error), line) from None
    _check_no_overlap(path, sheet.rows, [line for line, _ in records])
    return sheet


def _names(cells: list[str]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", plain(cell)) for cell in cells]


def _find_header(path: Path, lines: list[str]) -> tuple[int, Sheet]:
    for number, line in enumerate(lines, 1):
        for delimiter in ",;\t|":
            names = _names(line.split(delimiter))
            if len(set(names) & set(COLUMNS)) < 4:
                continue
            names = _names(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
            for column in COLUMNS:
                if names.count(column) != 1:
                    raise file_error(
                        path,
                        f"the header has {names.count(column)} columns named {column}; a sweep "
                        "file has one, so restore it, or name another file",
                        number,
                    )
            return number, Sheet(names, delimiter)
    raise file_error(path, "no header of a sweep file (code,qber,samples,…); name another file", 1)


def _records(
    path: Path, text: str, header_line: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header that are not empty or comments, with their line numbers."""
    lines = text.split("\n")[header_line:]
    body = "\n".join(
        "" if is_blank_or_comment(line) and '"' not in line else line for line in lines
    )
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    line = header_line + 1
    try:
        for cells in reader:
            following = header_line + reader.line_num + 1
            # A note may span lines, but a quote left open would swallow the rows below it.
            if any(cell.count(delimiter) >= len(COLUMNS) - 1 and "\n" in cell for cell in cells):
                raise csv.Error
            if not is_blank_or_comment(delimiter.join(cells)):
                yield line, cells
            line = following
    except csv.Error:
        raise file_error(path, "a quotation mark is never closed; remove it", line) from None


def _is_cut(cells: list[str], names: list[str]) -> bool:
    """Whether the row starts as a sweep's rows do, and stops before its last column is whole."""
    ours = {
        name: cells[place].strip() if place < len(cells) else ""
        for place, name in enumerate(names)
        if name in COLUMNS
    }
    if not any(ours[name] for name in KEY_COLUMNS):
        ours = {name: cell for name, cell in ours.items() if name not in KEY_COLUMNS}
    values = list(ours.values())
    filled = values.index("") if "" in values else len(values)
    # A closing remark is not a row, and must not be dropped as one.
    if filled < 2 or not values[1][0].isdigit() or any(values[filled:]):
        return False
    last = next(reversed(ours))
    return filled < len(values) or (last == "setting" and len(values[-1]) < SETTING_LENGTH)


def _check_no_overlap(path: Path, rows: list[Row], lines: list[int]) -> None:
    spans: defaultdict[tuple[Setting, int], list[tuple[int, int, int]]] = defaultdict(list)
    for row, line in zip(rows, lines, strict=True):
        spans[row.setting, row.seed].append((row.first_sample, line, row.end))
    for stream in spans.values():
        for (_, earlier, end), (start, line, _) in pairwise(sorted(stream)):
            if start < end:
                raise file_error(
                    path,
                    f"the row counts the same samples as line {earlier}; delete one of them, and "
                    "give sweeps that are to be joined different seeds",
                    line,
                )
