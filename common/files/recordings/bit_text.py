"""Sifted bits as text with no header: runs of 0s and 1s, or one value a line."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qke.common.bits import BitArray, Bits
from qke.common.files.recordings.table_layout import (
    LONGEST_HEADER,
    SEARCHED_LINES,
    WIDEST_TABLE_OF_BITS,
)
from qke.common.files.recordings.value_parsing import is_title, parse_bit
from qke.common.files.text import COMMENT_MARK, file_error, quoted, stream_text, without_comments

_SEPARATORS = " \t,;\"'[]"
_TO_SPACES = str.maketrans(dict.fromkeys(_SEPARATORS, " "))
_SAMPLED_LINES = 100
_FORMS = "give 0s and 1s, or a table with the header 'bit,basis'"
# A line of bits may have any length, and from here on is read in pieces.
_LONG_LINE = 1 << 20
_LONGEST_NUMBER = 64


def read_bit_text(path: Path, *, may_be_table: bool) -> Bits:
    parts = []
    one_a_line: bool | None = None
    titles = 0
    for line, block in _blocks(path):
        text = without_comments(block)
        if one_a_line is None:
            line, text, titles = _skip_title(path, line, text, titles)
            if not text:
                continue
            sample = [row for row in map(_words, text[:10_000].split("\n")) if row][:_SAMPLED_LINES]
            if may_be_table:
                _check_not_a_table(path, sample, line)
            single = sum(len(row) == 1 and parse_bit(row[0]) is not None for row in sample)
            one_a_line = 2 * single > len(sample)
        bits = _parse_digits(text, one_a_line)
        parts.append(
            Bits.pack(_parse_words(path, text, line, one_a_line) if bits is None else bits)
        )
    if not parts:
        raise file_error(path, f"no bits found; {_FORMS}")
    return Bits.join(parts)


def _blocks(path: Path) -> Iterator[tuple[int, str]]:
    """As `stream_lines`, but a long line comes in pieces, so that a wrong one fails early."""
    line, rest = 1, ""
    for text in stream_text(path):
        whole, newline, rest = (rest + text).rpartition("\n")
        if newline:
            yield line, whole + newline
            line += whole.count("\n") + 1
        if len(rest) > _LONG_LINE:
            if re.search(COMMENT_MARK, rest):
                cause = f"a comment in a line of more than {_LONG_LINE:,} characters; remove it"
                raise file_error(path, cause, line)
            # Cut between two values, or anywhere in a run of digits.
            cut = max(rest.rfind(each, -_LONGEST_NUMBER) for each in _SEPARATORS) + 1 or len(rest)
            yield line, rest[:cut] + "\n"
            rest = rest[cut:]
    if rest:
        yield line, rest + "\n"


def _words(line: str) -> list[str]:
    return line.translate(_TO_SPACES).split()


def _skip_title(path: Path, line: int, text: str, titles: int) -> tuple[int, str, int]:
    """`titles` counts the lines of words so far."""
    for row in re.finditer(r".*\n", text):
        start = row[0][:1000]
        words = _words(start)
        starts_with_value = bool(words) and parse_bit(words[0]) is not None
        if words and (starts_with_value or not is_title(start)):
            return line, text[row.start() :], titles
        if not words and _words(row[0]):
            return line, text[row.start() :], titles
        titles += bool(words)
        if words and len(row[0]) > LONGEST_HEADER + 1:
            cause = f"more than {LONGEST_HEADER:,} characters, too many for a title or a header"
            raise file_error(path, f"{cause}; {_FORMS}", line)
        if titles >= SEARCHED_LINES:
            raise file_error(path, f"no bits found in {titles:,} lines of words; {_FORMS}")
        line += 1
    return line, "", titles


def _check_not_a_table(path: Path, sample: list[list[str]], line: int) -> None:
    tabular = sum(
        2 <= len(row) <= WIDEST_TABLE_OF_BITS and not re.fullmatch("[01]{2,}", row[-1])
        for row in sample
    )
    if len(sample) > 1 and 2 * tabular > len(sample):
        raise file_error(
            path,
            "columns without a header that names them; add one such as 'index,bit,basis', or "
            "choose the format 'text' if every value is a sifted bit",
            line,
        )


def _parse_digits(text: str, one_a_line: bool) -> BitArray | None:
    """The quick way, for text with nothing but digits and separators."""
    data = text.encode().translate(None, _SEPARATORS.encode())
    if data.translate(None, b"01\n"):
        return None
    codes = np.frombuffer(data, np.uint8)
    is_digit = codes != ord("\n")
    if one_a_line and (is_digit[1:] & is_digit[:-1]).any():
        return None
    return np.asarray(codes[is_digit] - ord("0"), np.uint8)


def _parse_words(path: Path, text: str, line: int, one_a_line: bool) -> BitArray:
    rows = text.split("\n")
    # In order of first appearance, so that the first bad line is the one reported.
    meanings = dict.fromkeys(rows, b"")
    for row in meanings:
        words = _words(row)
        digits = [_digits(word) for word in words]
        if None in digits:
            word = words[digits.index(None)]
            # Of a run of bits, show only the character that spoils it.
            wrong = word.strip("01")[:1] if len(word) > 7 and word[0] in "01" else word
            cause = f"{quoted(wrong)} is not a bit; write 0 or 1, and start a comment with #"
            raise file_error(path, cause, line + rows.index(row))
        meanings[row] = "".join(filter(None, digits)).encode()
        if one_a_line and len(meanings[row]) > 1:
            cause = "several digits where the other lines have one bit; write 0 or 1"
            raise file_error(path, cause, line + rows.index(row))
    return np.frombuffer(b"".join([meanings[row] for row in rows]), np.uint8) & np.uint8(1)


def _digits(word: str) -> str | None:
    if not word.strip("01"):
        return word
    bit = parse_bit(word)
    return None if bit is None else str(bit)
