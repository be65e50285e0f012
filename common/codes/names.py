"""Names of finite-geometry codes, their sizes, and the ones that the paper lists."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from qke.common.codes.limits import KEY_LIMITS
from qke.common.errors import InputError

_NAME = re.compile(r"(EG|PG)([12])(?:\((\d{1,4}(?:,\d{1,4})+)\)|((?:-\d{1,4})+))", re.ASCII)
# Far past the size limit, and small enough that the sizes below are quick to compute.
_MAX_FIELD_DEGREE = 40


@dataclass(frozen=True)
class CodeName:
    """A code of section III: its geometry, type, dimension p, field GF(2^s) and splitting."""

    geometry: str
    kind: int
    p: int
    s: int
    column_split: int = 1
    row_split: int = 1

    def __str__(self) -> str:
        split = (self.column_split, self.row_split)
        numbers = (self.p, self.s) if split == (1, 1) else (self.p, self.s, *split)
        return f"{self.geometry}{self.kind}({','.join(map(str, numbers))})"

    def check(self) -> None:
        if self.p < 2 or self.s < 1:
            raise InputError("p must be at least 2, and s at least 1")
        if self.p * self.s > _MAX_FIELD_DEGREE:
            raise InputError("it is far past the size limit; use a smaller p or s")
        q = 2**self.s
        directions = (q**self.p - 1) // (q - 1)
        if self.geometry == "EG":
            columns, column_weight, row_weight = q**self.p - 1, directions - 1, q
        else:
            columns, column_weight, row_weight = q * directions + 1, directions, q + 1
        ones = columns * column_weight
        rows = ones // row_weight
        if self.kind == 2:
            rows, columns, row_weight, column_weight = columns, rows, column_weight, row_weight
        if not (1 <= self.column_split <= column_weight and 1 <= self.row_split <= row_weight):
            raise InputError(f"split columns by 1 to {column_weight} and rows by 1 to {row_weight}")
        KEY_LIMITS.check(rows * self.row_split, columns * self.column_split, ones)


def parse_name(text: str) -> CodeName | None:
    """The code that `text` names, or None if it is not shaped like a name."""
    match = _NAME.fullmatch("".join(text.upper().split()))
    if match is None:
        return None
    numbers = [int(number) for number in re.findall(r"\d+", match[3] or match[4])]
    if len(numbers) not in (2, 4):
        return None
    name = CodeName(match[1], int(match[2]), *numbers)
    try:
        name.check()
    except InputError as error:
        raise InputError(f"code {name}: {error}") from None
    return name


def name_or_file(text: str, folder: Path = Path(), offer_auto: bool = False) -> CodeName | Path:
    """What a user means by a code. A relative path starts from `folder`."""
    if name := parse_name(text):
        return name
    path = folder / os.path.expanduser(text)  # noqa: PTH111
    if not (path.suffix[1:].isalpha() or path.is_file()):
        auto = "auto, " if offer_auto else ""
        raise InputError(
            f"unknown code {text!r}; give {auto}a name such as 'PG1(2,5,9,2)' or pg1-2-5-9-2 "
            "(`qke code` lists the paper's), or a matrix file"
        )
    return path


def _split_family(geometry: str) -> tuple[CodeName, ...]:
    # Splitting rows costs a syndrome bit each, so a gain needs twice as many column splits.
    return tuple(
        CodeName(geometry, 1, 2, 5, columns, rows)
        for columns in range(1, 11)
        for rows in range(1, min(4, max(1, columns // 2)) + 1)
        if (columns, rows) != (6, 3)  # It gains exactly nothing.
    )


PAPER_TABLES = {
    "I": tuple(CodeName("PG", 1, 2, s) for s in range(2, 7)),
    "II": _split_family("EG"),
    "III": _split_family("PG"),
}
