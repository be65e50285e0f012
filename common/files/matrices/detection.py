"""Tells the format of a matrix in text from its first line of numbers."""

import io
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Literal

from qke.common.errors import InputError
from qke.common.files.matrices.dense_text import LITERAL
from qke.common.files.matrices.market import BANNER
from qke.common.files.matrices.matrix_file import FORMATS
from qke.common.files.matrices.numerals import SEPARATORS, number_or_nan
from qke.common.files.text import file_error, quoted, stream_text, without_comments

_SEARCHED_LINES = 100_000
_SEARCHED_WORDS = 64
_SEARCHED_CHARACTERS = 4096
_JSON = re.compile(r'\s*\{\s*(?:["}]|$)')
_OPEN_LITERAL = re.compile(
    LITERAL.pattern + r"[][\s]*(?:$|\.{3}|[01](?:\.0*)?[\s,]|true|false)", re.I
)
_DAMAGED_SIZES = re.compile(r"-?\d\S*( \S+){1,2}")
_PROSE = re.compile(r"[^\W\d]{3}|\d[-:]\d")
_NUMBER = re.compile(r"[-+]?[\d.]+(?:e[-+]?\d+)?|nan?|inf", re.IGNORECASE)

Kind = Literal["alist", "dense", "json", "market", "qc"]
_SIZES: dict[int, Kind] = {2: "alist", 3: "qc"}


@dataclass(frozen=True)
class Start:
    """`header` is the kind of a Matrix Market file, or else the last line of text above `line`."""

    kind: Kind
    line: int
    header: str = ""
    sizes: tuple[int, ...] = ()  # that a dense matrix states
    goes_on_alike: bool = True  # whether the line below the sizes is as long as the format has it


def detect(path: Path) -> Start:
    with closing(stream_text(path)) as pieces:
        head = next(pieces, "")
    _check_octave(path, head)
    banner, header, numbers_line = BANNER.search(head), "", 0
    lines = _worded_lines(head)
    for line, text, words in lines:
        if banner:
            if all(number_or_nan(word).is_integer() for word in words):
                return Start("market", line, banner[1])
        elif _JSON.match(text):
            return Start("json", line)
        elif kind := _kind(path, text, words, line):
            if kind == "dense" and numbers_line:
                raise unknown_format(path, "these numbers start", numbers_line)
            below, row_text, row = next(lines, (0, "", []))
            # An alist goes on with two weights, and not with a row.
            if kind == "alist" and _is_row_of_bits(row):
                return Start("dense", below, sizes=tuple(int(number_or_nan(w)) for w in words))
            if kind == "dense" or not row:
                return Start(kind, line, header)
            # Either of the two sizes, since a header that swaps them has its own message.
            due = [2] if kind == "alist" else list(map(number_or_nan, words[:2]))
            length = len(row_text.translate(SEPARATORS).split())
            return Start(kind, line, header, goes_on_alike=length in due)
        if not _is_header(words):
            if _DAMAGED_SIZES.fullmatch(shown := " ".join(words)) and not _PROSE.search(shown):
                raise unknown_format(path, f"{quoted(shown)} starts", line)
            if all(map(_NUMBER.fullmatch, words)):
                numbers_line = line
        header = text
    raise file_error(path, f"no matrix here; {FORMATS}")


def _worded_lines(head: str) -> Iterator[tuple[int, str, list[str]]]:
    for line, whole in enumerate(islice(io.StringIO(head), _SEARCHED_LINES), 1):
        text = without_comments(whole).rstrip("\n")
        if words := text[:_SEARCHED_CHARACTERS].translate(SEPARATORS).split()[:_SEARCHED_WORDS]:
            yield line, text, words


def unknown_format(path: Path, subject: str, line: int, hint: str = "") -> InputError:
    return file_error(path, f"{subject} no known format; {hint}{FORMATS}", line)


def _kind(path: Path, text: str, words: list[str], line: int) -> Kind | None:
    """None for a title or a header."""
    if _OPEN_LITERAL.match(text[:_SEARCHED_CHARACTERS]):
        return "dense"
    values = [number_or_nan(word) for word in words]
    bits = sum(value in (0, 1) for value in values)
    is_whole = all(value.is_integer() for value in values)
    sized = _SIZES.get(len(words)) if is_whole and min(values) > 0 else None
    # Ones alone, or 1 2 3, could be sizes or the start of a table. Only then does the name count.
    could_be_table = bits == len(words) or _is_header(words)
    if sized and (not could_be_table or path.suffix.lower() == f".{sized}"):
        return sized
    if _is_header(words):
        return None
    if -1 in values and is_whole and 2 * bits < len(words):
        hint = "a table of shifts needs AFF3CT's line 'COLUMNS ROWS Z' above it; "
        raise unknown_format(path, "these numbers start", line, hint)
    # A row with a wrong entry or a label is still a row, and must not be dropped as a title.
    if bits >= (len(words) / 2 if len(words) > 3 else min(2, len(words))) or _is_run(words):
        return "dense"
    if is_whole:
        raise unknown_format(path, "these numbers start", line)
    return None


def _is_run(words: list[str]) -> bool:
    """Bits without a separator, perhaps with a wrong one."""
    word = words[0]
    wrong = len(word) - word.count("0") - word.count("1")
    return len(words) == 1 and wrong <= (len(word) + 10) // 16


def _is_row_of_bits(words: list[str]) -> bool:
    if len(words) == 1:
        return len(words[0]) > 3 and _is_run(words)
    return len(words) > 2 and {number_or_nan(word) for word in words} <= {0, 1}


def _is_header(words: list[str]) -> bool:
    """The columns' numbers, as pandas writes them."""
    counting = ([str(first + at) for at in range(len(words))] for first in (0, 1))
    return len(words) > 2 and words in counting


def _check_octave(path: Path, head: str) -> None:
    """Octave's own text passes for a dense matrix, and several would run together."""
    if head.startswith("# Created by Octave") and re.findall("# type: (.*)", head) != ["matrix"]:
        raise file_error(path, "this is Octave's text format; save it with save -v7 FILE H")
