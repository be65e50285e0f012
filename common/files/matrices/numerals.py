"""The numbers of a matrix file in text, each with the line that it came from."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qke.common.codes.limits import check_size
from qke.common.errors import InputError
from qke.common.files.text import HEAD_BYTES, file_error, quoted, stream_lines, without_comments

MAX_NUMBERS = 40_000_000

_SEPARATORS = str.maketrans(',;"', "   ")
_LINE_OF_NUMBERS = re.compile(r"^[^\S\n]*(?:\d+(?:\.0*)?(?:[^\S\n]+|$))+$", re.MULTILINE)


def check_size_in(path: Path, rows: int, columns: int, ones: int, line: int | None = None) -> None:
    if rows < 1 or columns < 1:
        raise file_error(path, f"a matrix of {rows} × {columns} is empty; check the file", line)
    try:
        check_size(rows, columns, ones)
    except InputError as error:
        raise file_error(path, str(error), line) from None


def first_repeat(keys: NDArray[np.int64]) -> tuple[int, int] | None:
    """The positions of the first key that comes a second time, and of its first time."""
    order = np.argsort(keys, kind="stable")
    repeats = np.flatnonzero(np.diff(keys[order]) == 0)
    if not repeats.size:
        return None
    earliest = repeats[order[repeats + 1].argmin()]
    return int(order[earliest + 1]), int(order[earliest])


@dataclass(frozen=True)
class Numerals:
    values: NDArray[np.int64]
    lines: NDArray[np.int32]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: slice | NDArray[np.bool_]) -> "Numerals":
        return Numerals(self.values[which], self.lines[which])

    @classmethod
    def join(cls, parts: list["Numerals"]) -> "Numerals":
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.lines for part in parts]),
        )


class NumeralReader:
    """Reads no further than it is asked to, so that a header is judged before the body.

    Lines above the first line of numbers are a title. `remarks` holds the comments so far.
    """

    def __init__(self, path: Path) -> None:
        self.remarks: list[str] = []
        self._path = path
        self._blocks = self._parse_blocks()
        self._ready = Numerals(np.empty(0, np.int64), np.empty(0, np.int32))

    def take(self, count: int, what: str) -> Numerals:
        self._fill(count)
        if len(self._ready) < count:
            raise file_error(
                self._path, f"the file ends before {what}; check that it was saved in full"
            )
        taken, self._ready = self._ready[:count], self._ready[count:]
        return taken

    def take_line(self, what: str) -> Numerals:
        first = self.take(1, what)
        others = int(np.searchsorted(self._ready.lines, first.lines[0], side="right"))
        return Numerals.join([first, self.take(others, what)])

    def take_rest(self) -> Numerals:
        self._fill(MAX_NUMBERS + 1)
        if len(self._ready) > MAX_NUMBERS:
            raise file_error(
                self._path, f"more than {MAX_NUMBERS:,} numbers; save the matrix as a sparse .npz"
            )
        return self.take(len(self._ready), "its end")

    def _fill(self, count: int) -> None:
        parts, total = [self._ready], len(self._ready)
        while total < count and (part := next(self._blocks, None)) is not None:
            parts.append(part)
            total += len(part)
        self._ready = Numerals.join(parts) if len(parts) > 1 else self._ready

    def _parse_blocks(self) -> Iterator[Numerals]:
        in_title = True
        for line, block in stream_lines(self._path):
            text = without_comments(block)
            if len(text) < len(block):
                self.remarks += re.findall(r"[#%].*", block)
            text = text.translate(_SEPARATORS)
            if in_title:
                first = _LINE_OF_NUMBERS.search(text)
                title = text[: first.start()] if first else text
                self._check_title(title, line)
                text, line, in_title = text[len(title) :], line + title.count("\n"), not first
            # The sizes come first, and may make it needless to parse the rest.
            head = text[: text.rfind("\n", 0, HEAD_BYTES) + 1]
            yield self._parse(head, line)
            yield self._parse(text[len(head) :], line + head.count("\n"))
        if in_title:
            raise file_error(
                self._path, "no matrix here; give an alist, a Matrix Market or a .npz file"
            )

    def _check_title(self, title: str, line: int) -> None:
        for number, text in enumerate(title.split("\n"), line):
            # A damaged line of sizes must not pass for a title.
            if re.fullmatch(r"\s*-?\d\S*(\s+\S+){1,2}\s*", text) and not re.search(
                r"[^\W\d]{3}|\d[-:]\d", text
            ):
                raise file_error(
                    self._path, "the sizes must be whole numbers; start a title with #", number
                )

    def _parse(self, text: str, line: int) -> Numerals:
        counts = [len(row.split()) for row in text.split("\n")]
        lines = np.repeat(np.arange(line, line + len(counts), dtype=np.int32), counts)
        words = text.split()
        try:
            values = np.array(words, np.float64)
        except ValueError:
            values = np.array([_number_or_nan(word) for word in words])
        wrong = ~((values >= 0) & (values < 2**53) & (values == np.floor(values)))
        if wrong.any():
            position = int(wrong.argmax())
            raise file_error(
                self._path,
                f"{quoted(words[position])} is not a whole number from 0 up; correct it, or "
                "start a comment with #",
                int(lines[position]),
            )
        return Numerals(values.astype(np.int64), lines)


def _number_or_nan(word: str) -> float:
    try:
        return float({"true": "1", "false": "0"}.get(word.lower(), word))
    except ValueError:
        return np.nan
