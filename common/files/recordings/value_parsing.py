"""How people spell a bit, a basis, a polarisation and an index."""

import re
from decimal import Decimal

_PADDING = "\"' \t\xa0"
_BIT = re.compile(r"\+?([01])(?:[.,]0*)?(?:e[+-]?0+)?")
_TRUTH_VALUES = {"false": 0, "true": 1}
_BASES = {
    **dict.fromkeys(("z", "+", "h", "v", "hv", "h/v", "rect", "rectilinear"), 0),
    **dict.fromkeys(("x", "×", "d", "a", "da", "d/a", "ad", "a/d", "diag", "diagonal"), 1),
}
_STATES = {"h": 0, "v": 1, "d": 2, "a": 3}
_WHOLE_NUMBER = re.compile(r"\+?([0-9]{1,19})(?:[.,]0*)?")
_SCIENTIFIC = re.compile(r"[0-9](?:\.[0-9]{1,30})?e\+?[0-9]{1,2}")
_MISSING_VALUE = re.compile(r"\W*(?:nan|null|none|inf|error)\W*|\W*#\S*\s*", re.IGNORECASE)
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


def parse_basis(cell: str) -> int | None:
    return _BASES.get(plain(cell), parse_bit(cell))


def parse_state(cell: str) -> int | None:
    """Twice the basis, plus the bit."""
    return _STATES.get(plain(cell))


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
