"""The numbers of a matrix file in text, each with the line that it came from."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qke.common.files.matrices.matrix_file import too_large
from qke.common.files.text import HEAD_BYTES, file_error, quoted, stream_lines, without_comments

MAX_NUMBERS = 40_000_000
# The longest row, as numpy.savetxt writes it.
LONGEST_LINE = 50_000_000
SEPARATORS = str.maketrans(',;|"−', "    -")


def number_or_nan(word: str) -> float:
    try:
        return float({"true": "1", "false": "0"}.get(word.lower(), word))
    except ValueError:
        return np.nan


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

    Lines above `first_line` are a title. `remarks` holds the comments so far.
    """

    def __init__(self, path: Path, first_line: int, lowest: int = 0) -> None:
        self.remarks: list[str] = []
        self._path, self._first_line, self._lowest = path, first_line, lowest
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
            raise too_large(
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
        for start, block in stream_lines(self._path, LONGEST_LINE):
            text = without_comments(block)
            if len(text) < len(block):
                self.remarks += re.findall(r"[#%].*", block)
            line = max(start, self._first_line)
            text = text.split("\n", line - start)[-1].translate(SEPARATORS)
            # The sizes come first, and may make it needless to parse the rest.
            head = text[: text.rfind("\n", 0, HEAD_BYTES) + 1]
            yield self._parse(head, line)
            yield self._parse(text[len(head) :], line + head.count("\n"))

    def _parse(self, text: str, line: int) -> Numerals:
        counts = [len(row.split()) for row in text.split("\n")]
        lines = np.repeat(np.arange(line, line + len(counts), dtype=np.int32), counts)
        words = text.split()
        try:
            values = np.array(words, np.float64)
        except ValueError:
            values = np.array([number_or_nan(word) for word in words])
        wrong = ~((values >= self._lowest) & (values < 2**53) & (values == np.floor(values)))
        if wrong.any():
            position = int(wrong.argmax())
            raise file_error(
                self._path,
                f"{quoted(words[position])} is not a whole number from {self._lowest} up; correct "
                "it, or start a comment with #",
                int(lines[position]),
            )
        return Numerals(values.astype(np.int64), lines)
