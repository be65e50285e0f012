"""Finds a table's header below any title, its delimiter, and the columns that matter."""

import csv
import re
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from qke.common.files.recordings.value_parsing import (
    is_title,
    parse_basis,
    parse_bit,
    parse_state,
    plain,
)
from qke.common.files.text import COMMENT_MARK, file_error, quoted

SEARCHED_LINES = 1000
_LONGEST_HEADER = 10_000
# Where one column is all there is, a comma is a decimal comma.
_ONE_COLUMN = "\x1f"
_DELIMITERS = (";", "\t", ",", "|", " ")
# Names for each role, the plainest first: `bit` wins over a `value` column beside it.
_NAMES = {
    "bit": ("bit bits", "bitvalue rawbit keybit siftedbit siftedbits", "value outcome result key"),
    "basis": ("basis bases", "base basischoice measurementbasis measbasis"),
    "state": ("state states polarization polarisation pol", "symbol detector"),
    "index": (
        "index idx indices",
        "pulse pulseid pulseindex pulsenumber slot timeslot timetag seq sequence qubitindex",
        "id",
    ),
}


@dataclass(frozen=True)
class Layout:
    """`columns` maps the roles bit, basis, state and index to positions. `line` is the header's."""

    line: int
    delimiter: str
    names: list[str]
    columns: dict[str, int]

    @property
    def has_bases(self) -> bool:
        return "basis" in self.columns or "state" in self.columns

    def split(self, line: str) -> list[str]:
        return _split(line, self.delimiter)


def is_blank_or_comment(line: str) -> bool:
    text = line.strip("\"' \t\xa0,;|")
    return not text or bool(re.match(COMMENT_MARK, line.lstrip('" \t')))


def find_layout(path: Path, lines: list[str]) -> Layout | None:
    """The layout of the table that starts with these lines, or None if they show no table.

    A title may hold the words of a header, so a header counts once a row below it fits it.
    """
    candidates: list[Layout] = []
    for number, line in enumerate(lines, 1):
        if len(line) > _LONGEST_HEADER:
            break
        if not is_blank_or_comment(line):
            for candidate in reversed(candidates):
                if layout := _fit(candidate, line):
                    _check_header(path, layout, lines)
                    return layout
        candidates += _read_as_header(line, number)
    if layout := _bare_states(lines):
        return layout
    # No row fits. The reader of the rows will say what is wrong with the first.
    for candidate in reversed(candidates):
        roles = candidate.columns.keys()
        is_prose = candidate.delimiter == " " and len(roles) < len(candidate.names)
        if {"bit", "basis"} <= roles and not is_prose:
            return _keep(candidate, "bit", "basis")
        if "state" in roles and not is_prose:
            return _keep(candidate, "state")
        if "basis" in roles and not is_prose:
            raise file_error(
                path, "the header has no bit column; name that column 'bit'", candidate.line
            )
    return None


def check_no_hidden_basis(path: Path, layout: Layout, lines: list[str]) -> None:
    """Refuse to take bits as sifted if a column of unknown name might hold their bases."""
    rows = [layout.split(line) for line in lines[layout.line :] if not is_blank_or_comment(line)]
    for position, name in enumerate(layout.names):
        values = {plain(row[position]) for row in rows if position < len(row)} - {""}
        is_basis_like = len(values) == 2 or {parse_basis(value) for value in values} == {0, 1}
        if is_basis_like and position not in layout.columns.values():
            raise file_error(
                path,
                f"no column is named basis; if {quoted(name)} is it, rename it, and if the bits "
                "are already sifted, choose the format 'text'",
                layout.line,
            )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True))
    while cells and not plain(cells[-1]):
        cells.pop()
    return cells


def _simplified(name: str) -> str:
    """'Alice's Bit (0/1)' and 'bit_bob' are both 'bit'."""
    return re.sub(r"\(.*\)|\[.*\]|(?:alice|bob)(?:['’]s)?|[\W_]", "", name.lower())


def _positions(names: list[str], role: str) -> list[int]:
    simplified = [_simplified(name) for name in names]
    for tier in _NAMES[role]:
        if found := [at for at, name in enumerate(simplified) if name in tier.split()]:
            return found
    return []


def _read_as_header(line: str, number: int) -> list[Layout]:
    """The reading that names the most roles, if any does."""
    is_error_value = line.startswith("#") and not is_blank_or_comment(line)
    if is_error_value or not re.search("[a-zA-Z]{3}", line):
        return []
    # numpy.savetxt writes its header as a comment.
    line = re.sub(r"^\s*(?:#+|%+|//) *", "", line)
    readings = []
    for delimiter in [each for each in _DELIMITERS if each in line.strip(" ")] or [_ONE_COLUMN]:
        names = _split(line, delimiter)
        columns = {role: found[0] for role in _NAMES if (found := _positions(names, role))}
        if columns.keys() - {"index"}:
            readings.append(Layout(number, delimiter, names, columns))
    return [max(readings, key=lambda reading: len(reading.columns))] if readings else []


def _keep(layout: Layout, *roles: str) -> Layout:
    kept = {role: at for role, at in layout.columns.items() if role in (*roles, "index")}
    return replace(layout, columns=kept)


def _fit(header: Layout, line: str) -> Layout | None:
    """The header with just the roles to read, if this line is a row of its table."""
    row = header.split(line)
    if len(row) > len(header.names) or (header.delimiter == " " and len(row) < len(header.names)):
        return None
    cells = {role: row[at] if at < len(row) else "" for role, at in header.columns.items()}
    has_bit = parse_bit(cells.get("bit", "")) is not None
    if has_bit and "basis" in cells:
        return _keep(header, "bit", "basis") if parse_basis(cells["basis"]) is not None else None
    for role in ("state", "bit", "basis"):
        if parse_state(cells.get(role, "")) is not None:
            # A bit or a basis beside the state is read too, and has to agree with it.
            others = {each: at for each, at in header.columns.items() if each != role}
            return replace(header, columns={**others, "state": header.columns[role]})
    is_prose = header.delimiter == " " and len(cells) < len(header.names)
    return _keep(header, "bit") if has_bit and not is_prose else None


def _check_header(path: Path, layout: Layout, lines: list[str]) -> None:
    for role in layout.columns:
        if len(found := _positions(layout.names, role)) > 1:
            first, second = (quoted(layout.names[at]) for at in found[:2])
            raise file_error(
                path, f"both {first} and {second} could be the {role}; rename one", layout.line
            )
    for number, line in enumerate(islice(lines, layout.line - 1), 1):
        if not is_blank_or_comment(line) and _fit(layout, line):
            raise file_error(
                path, f"data above the header of line {layout.line}; move the header up", number
            )


def _bare_states(lines: list[str]) -> Layout | None:
    """One column of H, V, D and A needs no header."""
    for number, line in enumerate(lines):
        if is_blank_or_comment(line) or is_title(line):
            continue
        if parse_state(line.rstrip(",;")) is None:
            return None
        return Layout(number, ";" if ";" in line else ",", ["state"], {"state": 0})
    return None
