"""A column of few distinct words, whose notation may show only after many rows."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qke.common.files.recordings.spellings import INTENSITIES, Notation
from qke.common.files.recordings.value_parsing import is_in, meaning, parse_number, spelling
from qke.common.files.text import quoted

MOST_INTENSITIES = 8
_MOST_PHOTONS = 10.0
_MOST_WORDS = 255
Codes = NDArray[np.uint8]


class CellError(Exception):
    """What is wrong with the cell in this row of a block."""

    def __init__(self, row: int, cause: str, is_empty: bool = False) -> None:
        self.row, self.cause, self.is_empty = row, cause, is_empty


def matches(cells: pa.Array, words: frozenset[str]) -> NDArray[np.bool_]:
    return _each(cells, lambda cell: spelling(cell) in words)


def _each(cells: pa.Array, test: Callable[[str], bool]) -> NDArray[np.bool_]:
    encoded = cells.dictionary_encode()
    found = np.array([test(cell) for cell in encoded.dictionary.to_pylist()], np.bool_)
    return found.take(np.asarray(encoded.indices))


class WordColumn:
    """Keeps a code for each row, and the notations that every word so far belongs to.

    `0` is a bit, an angle or a ket, and `H` either basis, so codes get their meaning at the end.
    """

    def __init__(self, role: str, notations: Sequence[Notation], advice: str, gap: str) -> None:
        self._role, self._advice, self._gap = role, advice, gap
        self._known, self._notations = notations, list(notations)
        self._codes: dict[str, int] = {}

    @property
    def words(self) -> list[str]:
        return list(self._codes)

    @property
    def notation(self) -> Notation:
        return self._notations[0]

    def encode(self, cells: pa.Array) -> Codes:
        # Each distinct cell is parsed once, in the order in which they first appear.
        encoded = cells.dictionary_encode()
        indices, codes = np.asarray(encoded.indices), []
        for entry, cell in enumerate(encoded.dictionary):
            word = spelling(text := cell.as_py())
            if word not in self._codes:
                if cause := self._objection(word, quoted(text.strip())):
                    raise CellError(int((indices == entry).argmax()), cause, not word)
                self._codes[word] = len(self._codes)
            codes.append(self._codes[word])
        return np.array(codes, np.uint8).take(indices)

    def knows(self, cells: pa.Array) -> NDArray[np.bool_]:
        return _each(cells, lambda cell: is_in(cell, *self._known))

    def decode(self, codes: Codes) -> Codes:
        return np.array([meaning(word, self.notation) for word in self._codes], np.uint8)[codes]

    def _objection(self, word: str, cell: str) -> str | None:
        if not word:
            return f"the {self._role} is missing; {self._gap}"
        fitting = [each for each in self._notations if meaning(word, each) is not None]
        if fitting and len(self._codes) < _MOST_WORDS:
            self._notations = fitting
            return None
        if any(meaning(word, each) is not None for each in self._known):
            above = ", ".join(map(repr, sorted(self._codes)[:4]))
            return f"the {self._role} is {cell}, which does not go with {above}; {self._advice}"
        return f"the {self._role} is {cell}; {self._advice}"


class IntensityColumn(WordColumn):
    """Words for levels, the user's own labels, or mean photon numbers."""

    def __init__(self, labels: Notation) -> None:
        advice = "write signal, decoy or vacuum, or the mean photon number"
        if labels:
            advice = f"--columns gives a meaning only to {', '.join(map(repr, labels))}"
        super().__init__("intensity", [labels] if labels else INTENSITIES, advice, "fill it in")
        self._may_be_numbers = not labels
        self._numbers: list[float] = []

    @property
    def values(self) -> tuple[float, ...] | None:
        return tuple(sorted(self._numbers, reverse=True)) or None

    @property
    def is_ambiguous(self) -> bool:
        """0, 1 and 2 could be labels in either order, or counts of photons."""
        return bool(self._numbers) and all(number.is_integer() for number in self._numbers)

    def decode(self, codes: Codes) -> Codes:
        if (values := self.values) is None:
            return super().decode(codes)
        return np.array([values.index(number) for number in self._numbers], np.uint8)[codes]

    def _objection(self, word: str, cell: str) -> str | None:
        number = parse_number(word) if self._may_be_numbers else None
        if word and self._codes and (number is None) == bool(self._numbers):
            kind = "numbers" if self._numbers else "words"
            return f"the intensity is {cell}, and the rows above have {kind}; {self._advice}"
        if number is None:
            return super()._objection(word, cell)
        if not 0 <= number <= _MOST_PHOTONS:
            return f"the intensity is {cell}; {self._advice}, from 0 to {_MOST_PHOTONS:g}"
        if len(self._numbers) == MOST_INTENSITIES:
            return (
                f"more than {MOST_INTENSITIES} different intensities; write the level that Alice "
                "chose for each pulse, not a measured value"
            )
        self._numbers.append(number)
        return None
