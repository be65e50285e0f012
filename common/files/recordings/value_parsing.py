"""Reads one cell or line of a recording, however it is padded and its numbers are written."""

import re
from decimal import Decimal

from qke.common.files.recordings.spellings import Notation

_PADDING = "\"' \t\xa0"
_BIT = re.compile(r"\+?([01])(?:[.,]0*)?(?:e[+-]?0+)?")
_TRUTH_VALUES = {"false": 0, "true": 1}
_NUMBER = re.compile(
    r"([+-]?(?:[0-9]{1,30}(?:[.,][0-9]{0,30})?|[.,][0-9]{1,30})(?:e[+-]?[0-9]{1,2})?)"
    r" ?(?:[°º]|deg(?:rees?)?|rad)?"
)
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "⟩": ">", "〉": ">", "π": "pi"})
_GAPS = re.compile(r"(?<=[^\W\d])[\s_-]+(?=\w)")
_WHOLE_NUMBER = re.compile(r"\+?([0-9]{1,19})(?:[.,]0*)?")
_SCIENTIFIC = re.compile(r"[0-9](?:\.[0-9]{1,30})?e\+?[0-9]{1,2}")
_MISSING_VALUE = re.compile(
    r"\W*+(?:nan|null|none|inf|error|lost|no.?click)\W*|[^\w#]*+#\S*\s*", re.IGNORECASE
)
_TITLE = re.compile(r"[^\W\d_]{3}|\d{4}-\d\d-\d\d|^\s*[-=*_]{3,}\s*$")
_BITS_IN_TITLE = re.compile(r"(?:(?:[01]|true|false)[\s,;]*){16}", re.IGNORECASE)

# From here on spreadsheets round to a few digits and an exponent.
ROUNDED_FROM = 10**11


def plain(cell: str) -> str:
    return cell.strip(_PADDING).lower()


def parse_bit(cell: str) -> int | None:
    word = plain(cell)
    match = _BIT.fullmatch(word)
    return int(match[1]) if match else _TRUTH_VALUES.get(word)


def spelling(cell: str) -> str:
    """One word for all the ways to write a value: '45,0°' is '45', and 'No click' 'noclick'."""
    word = plain(cell).translate(_LOOKALIKES)
    if match := _NUMBER.fullmatch(word):
        # Adding zero takes the sign off -0.
        return f"{float(match[1].replace(',', '.')) + 0.0:.12g}"
    return str(_TRUTH_VALUES.get(word, _GAPS.sub("", word)))


def parse_number(word: str) -> float | None:
    """The value of a `spelling`."""
    return float(word) if re.fullmatch(r"-?[0-9]+(?:\.[0-9]+)?(?:e[+-][0-9]+)?", word) else None


def meaning(word: str, notation: Notation) -> int | None:
    if word not in notation and (number := parse_number(word)) is not None:
        # Radians come with any number of digits.
        return notation.get(f"{number:.2f}")
    return notation.get(word)


def is_in(cell: str, *notations: Notation) -> bool:
    word = spelling(cell)
    return any(meaning(word, notation) is not None for notation in notations)


def parse_index(cell: str) -> int | None:
    word = plain(cell)
    if match := _WHOLE_NUMBER.fullmatch(word):
        return int(match[1]) if int(match[1]) < 2**63 else None
    if not _SCIENTIFIC.fullmatch(word):
        return None
    value = Decimal(word)
    has_every_digit = len(value.as_tuple().digits) > value.adjusted() and value < 2**53
    is_exact = value < ROUNDED_FROM or has_every_digit
    return int(value) if is_exact and value == int(value) else None


def is_title(line: str) -> bool:
    """Whether a line above data without a header is prose, and not a damaged first value."""
    return bool(_TITLE.search(line)) and not (
        _MISSING_VALUE.fullmatch(line) or _BITS_IN_TITLE.search(line)
    )
