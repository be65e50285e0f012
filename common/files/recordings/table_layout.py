"""Finds a table's header below any title, its delimiter, and the columns that matter."""

import csv
import re
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, islice
from pathlib import Path

from qke.common.files.recordings import spellings
from qke.common.files.recordings.column_choice import ColumnChoice
from qke.common.files.recordings.column_names import (
    QUBIT_ROLES,
    VALUE_ROLES,
    Column,
    name_columns,
)
from qke.common.files.recordings.column_selection import HeaderError, Selection
from qke.common.files.recordings.spellings import (
    BARE_KETS,
    BASES,
    BITS,
    DOUBLE,
    FLAGS,
    LOST,
    STATES,
    Party,
)
from qke.common.files.recordings.value_parsing import (
    is_in,
    is_title,
    meaning,
    parse_bit,
    parse_number,
    plain,
    spelling,
)
from qke.common.files.text import COMMENT_MARK, file_error

SEARCHED_LINES = 1000
LONGEST_HEADER = 10_000
_SEARCHED_CHARACTERS = 200_000
# Rows of up to so many bits look like a table, and longer ones like a string of bits.
WIDEST_TABLE_OF_BITS = 7
# Where one column is all there is, a comma is a decimal comma.
_ONE_COLUMN = "\x1f"
_DELIMITERS = (";", "\t", ",", "|", " ")
_REMEMBERED_HEADERS = 20


@dataclass(frozen=True)
class Layout:
    """`columns` maps the roles to be read to positions. `line` is the header's.

    Columns of unknown meaning are read too, under made-up roles, and `unknown` has their names.
    """

    line: int
    delimiter: str
    names: list[str]
    columns: dict[str, int]
    has_bases: bool = True
    used: dict[str, str] = field(default_factory=dict)
    ignored: tuple[str, ...] = ()
    unknown: dict[str, str] = field(default_factory=dict)
    is_shared: bool = False  # with the other party's bits

    @property
    def value_positions(self) -> set[int]:
        return {at for role, at in self.columns.items() if role in VALUE_ROLES}


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    columns: list[Column]

    def with_role(self, *roles: str) -> list[Column]:
        return [column for column in self.columns if column.role in roles]

    @property
    def is_prose(self) -> bool:
        return self.delimiter == " " and not all(column.role for column in self.columns)


def is_blank_or_comment(line: str) -> bool:
    text = line.strip("\"' \t\xa0,;|")
    return not text or bool(re.match(COMMENT_MARK, line.lstrip('" \t')))


def find_layout(
    path: Path, lines: list[str], party: Party | None, choice: ColumnChoice, *, is_sifted: bool
) -> Layout | None:
    """The layout of the table that starts with these lines, or None if they show no table.

    `is_sifted` is the user's word that the file holds sifted bits, whatever it looks like.
    """
    start = lines[: bisect(list(accumulate(map(len, lines))), _SEARCHED_CHARACTERS)]
    header, candidates = _fitting_header(path, start, party, choice)
    if header is None and not candidates:
        header = _stated_header(start, party, choice)
    if header is None and not choice.columns and (layout := _bare_states(lines)):
        return layout
    # No row fits. The reader of the rows will say what is wrong with the first.
    named = (each for each in reversed(candidates) if each.with_role("basis", "state"))
    header = header or next((each for each in named if not each.is_prose), None)
    if header is None and (unnamed := _unknown_header(start, party, choice)):
        header = unnamed if not is_sifted or unnamed.with_role("intensity") else None
    if header is None:
        return None
    sample = [_split(line, header.delimiter) for _, line in _data_lines(lines, header.line)]
    try:
        selection = Selection(header.columns, sample, party, choice)
        if not (selection.has_bases or is_sifted):
            selection.check_no_hidden_basis()
    except HeaderError as error:
        raise file_error(path, str(error), header.line) from None
    unknown = {f"column {each.position}": each for each in selection.unknown}
    return Layout(
        header.line,
        header.delimiter,
        [column.name for column in header.columns],
        {role: column.position for role, column in (selection.used | unknown).items()},
        selection.has_bases,
        {role: _label(column) for role, column in selection.used.items()},
        tuple(map(_label, selection.ignored)),
        {role: _label(column) for role, column in unknown.items()},
        selection.has_both_parties,
    )


def _label(column: Column) -> str:
    return column.name.strip() or f"column {column.position + 1}"


def _data_lines(lines: list[str], skipped: int = 0) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(lines[skipped:], skipped + 1):
        if not is_blank_or_comment(line):
            yield number, line[:LONGEST_HEADER]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    while cells and not plain(cells[-1]):
        cells.pop()
    return cells


def _fitting_header(
    path: Path, lines: list[str], party: Party | None, choice: ColumnChoice
) -> tuple[_Header | None, list[_Header]]:
    """A title may hold the words of a header, so a header counts once a row below it fits it."""
    candidates: list[_Header] = []
    for number, line in enumerate(lines, 1):
        if len(line) > LONGEST_HEADER:
            break
        if not is_blank_or_comment(line):
            for candidate in reversed(candidates):
                if _fits(candidate, line, party):
                    for above, text in _data_lines(lines[: candidate.line - 1]):
                        if _fits(candidate, text, party):
                            cause = f"data above the header of line {candidate.line}"
                            raise file_error(path, f"{cause}; move the header up", above)
                    return candidate, candidates
        # The reading with the most roles is tried first, and spaces divide names last.
        readings = reversed(_readings(line, number, party, choice))
        known = [each for each in readings if each.with_role(*QUBIT_ROLES)]
        known.sort(key=lambda each: len({column.role for column in each.columns} - {None}))
        candidates = (candidates + known)[-_REMEMBERED_HEADERS:]
    return None, candidates


def _readings(line: str, number: int, party: Party | None, choice: ColumnChoice) -> list[_Header]:
    """The line as a header, for each delimiter that it may have."""
    is_error_value = line.startswith("#") and not is_blank_or_comment(line)
    if is_error_value or not (choice.columns or re.search(r"[^\W\d_]", line)):
        return []
    # numpy.savetxt writes its header as a comment.
    line = re.sub(r"^\s*(?:#+|%+|//) *", "", line)
    delimiters = [each for each in _DELIMITERS if each in line.strip(" ")]
    # A name such as 'measured bit' may be a whole header.
    delimiters += [_ONE_COLUMN] if not delimiters or choice.columns else []
    return [
        _Header(number, delimiter, name_columns(_split(line, delimiter), party, choice))
        for delimiter in delimiters
    ]


def _fits(header: _Header, line: str, party: Party | None) -> bool:
    """Whether this line is a row of the header's table."""
    row, width = _split(line, header.delimiter), len(header.columns)
    if len(row) > width or (header.delimiter == " " and len(row) < width):
        return False
    columns = header.columns
    if party and any(each.party in (None, party) for each in header.with_role(*VALUE_ROLES)):
        columns = [each for each in columns if each.party in (None, party)]

    def cells(*roles: str) -> list[str]:
        positions = (column.position for column in columns if column.role in roles)
        return [row[at] if at < len(row) else "" for at in positions]

    values, bases = cells(*VALUE_ROLES), cells("basis")
    if values and bases:
        is_lost = (
            any(spelling(cell) in LOST | DOUBLE for cell in values)
            or any(FLAGS.get(spelling(cell)) == 0 for cell in cells("detected", "clicks"))
            or any(FLAGS.get(spelling(cell)) == 1 for cell in cells("lost", "double"))
        )
        has_value = any(is_in(cell, BARE_KETS, *STATES) for cell in values)
        return is_lost or (has_value and any(is_in(cell, *BASES) for cell in bases))
    if any(is_in(cell, *STATES) and not is_in(cell, BITS) for cell in values):
        return True
    return not header.is_prose and any(is_in(cell, BITS) for cell in values)


def _stated_header(lines: list[str], party: Party | None, choice: ColumnChoice) -> _Header | None:
    """The apparatus file's `columns`, above the first line that has a value for each."""
    columns = name_columns(list(choice.header), party, choice)
    if not any(column.role in VALUE_ROLES for column in columns):
        return None
    for number, line in _data_lines(lines):
        for delimiter in _DELIMITERS:
            cells = _split(line, delimiter)
            if len(cells) == len(columns) and any(
                _is_value(cell) or spelling(cell) in choice.states for cell in cells
            ):
                return _Header(number - 1, delimiter, columns)
    return None


def _unknown_header(lines: list[str], party: Party | None, choice: ColumnChoice) -> _Header | None:
    """The last line of words above the data, if the rows below it have a cell for each word."""
    for number, line in _data_lines(lines):
        below = [text for _, text in islice(_data_lines(lines, number), 5)]
        for header in _readings(line, number, party, choice):
            names = [column.name for column in header.columns]
            rows = [_split(text, header.delimiter) for text in below]
            if len(names) > 1 and _are_names(names) and _are_rows(rows, header):
                return header
        if not re.search(r"[^\W\d_]", line):
            break
    return None


def _is_value(cell: str) -> bool:
    notations = (*BASES, *STATES, *spellings.INTENSITIES)
    return parse_number(spelling(cell)) is not None or is_in(cell, *notations)


def _are_names(cells: list[str]) -> bool:
    return not all(map(_is_value, cells)) and all(parse_bit(cell) is None for cell in cells)


def _are_rows(rows: list[list[str]], header: _Header) -> bool:
    width = len(header.columns)
    if not rows or len(rows[0]) != width or not any(map(_is_value, rows[0])):
        return False
    cells = [plain(cell) for row in rows for cell in row]
    if all(re.fullmatch("[01]*", cell) for cell in cells) and any(cell[1:] for cell in cells):
        return False
    is_bits = all(parse_bit(cell) is not None for cell in cells)
    return not (
        is_bits and (len(rows) < 2 or (header.delimiter == " " and width > WIDEST_TABLE_OF_BITS))
    )


def _bare_states(lines: list[str]) -> Layout | None:
    """One column of states needs no header."""
    words: list[str] = []
    for number, line in _data_lines(lines):
        word = spelling(line.rstrip(",;"))
        if not words:
            if is_title(line) and not (word in LOST or is_in(word, *STATES)):
                continue
            layout = Layout(number - 1, ";" if ";" in line else ",", ["state"], {"state": 0})
        words.append(word)
    states = [word for word in words if word not in LOST]
    if states and states[0] in STATES[0]:
        return layout
    # Other notations share words with bits, so they have to show both bases.
    for notation in (*STATES, BARE_KETS):
        meanings = {meaning(word, notation) for word in set(states)}
        if None not in meanings and {2, 3} <= meanings:
            return layout
    return None
