"""Sifted bits as text with no header: runs of 0s and 1s, or one value a line."""

import re
from pathlib import Path

import numpy as np

from qke.common.bits import BitArray, Bits
from qke.common.files.recordings.value_parsing import is_title, parse_bit
from qke.common.files.text import file_error, quoted, stream_lines, without_comments

_SEPARATORS = " \t,;\"'[]"
_TO_SPACES = str.maketrans(dict.fromkeys(_SEPARATORS, " "))
_SAMPLED_LINES = 100
# Rows of up to so many values look like a table that has lost its header.
_WIDEST_TABLE = 7


def read_bit_text(path: Path, *, may_be_table: bool) -> Bits:
    parts = []
    one_a_line: bool | None = None
    for line, block in stream_lines(path):
        text = without_comments(block)
        if one_a_line is None:
            line, text = _skip_title(line, text)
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
        raise file_error(
            path, "no bits found; give 0s and 1s, or a table with the header 'bit,basis'"
        )
    return Bits.join(parts)


def _words(line: str) -> list[str]:
    return line.translate(_TO_SPACES).split()


def _skip_title(line: int, text: str) -> tuple[int, str]:
    for row in re.finditer(r".*\n", text):
        start = row[0][:1000]
        words = _words(start)
        starts_with_value = bool(words) and parse_bit(words[0]) is not None
        if words and (starts_with_value or not is_title(start)):
            return line, text[row.start() :]
        if not words and _words(row[0]):
            return line, text[row.start() :]
        line += 1
    return line, ""


def _check_not_a_table(path: Path, sample: list[list[str]], line: int) -> None:
    tabular = sum(
        2 <= len(row) <= _WIDEST_TABLE and not re.fullmatch("[01]{2,}", row[-1]) for row in sample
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
