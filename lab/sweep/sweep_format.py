"""A row of a sweep file, as qke writes it and as a spreadsheet may save it again."""

import re
from collections.abc import Mapping
from dataclasses import asdict, fields
from decimal import Decimal

from qke.common.codes.names import parse_name
from qke.common.decoding.sum_product import ITERATIONS
from qke.common.errors import InputError
from qke.common.files.recordings.value_parsing import plain
from qke.common.files.text import quoted
from qke.common.quantities import parse_qber
from qke.lab.sweep.counts import Counts, Row, Setting, SweptCode, SweptMatrix, rounded_qber

# Raise it when a column, the random streams or what a decoder's name stands for changes.
# Format 2 added iterations and rows without a key. A row that needs neither is written as 1.
FORMAT = 2
_COUNTS = tuple(field.name for field in fields(Counts))
_SIZES = ("n", "m", "c", "rank")
# `setting` comes last and has a fixed length, so a row that was cut off shows it.
COLUMNS = (
    *("code", "qber", *_COUNTS, "decoder", "seed", "first_sample"),
    *(*_SIZES, "fingerprint", "format", "setting"),
)
# All empty for a matrix that is too long for making key.
KEY_COLUMNS = ("failed_key_errors", "undetected_key_errors", "m", "c", "rank")
SETTING_LENGTH = 7
_DECODER = re.compile(r"\A(.*?)(?:-([0-9]{1,9}))?\Z", re.DOTALL)
_NUMBER = re.compile(r"\+?([0-9]{1,18}(?:\.[0-9]{0,30})?)(?:e\+?([0-9]{1,2}))?")


def as_text(name: str) -> str:
    """A quoted cell that no spreadsheet takes for a formula or a number."""
    guarded = name if name[:1].isalpha() else f"'{name}"
    return '"' + guarded.replace('"', '""') + '"'


def to_cells(row: Row, decimal_mark: str) -> dict[str, str]:
    setting = row.setting
    qber = format(Decimal(repr(setting.qber)), "f").replace(".", decimal_mark)
    has_key = isinstance(setting.code, SweptCode)
    values = {
        **asdict(row.counts),
        **asdict(setting.code),
        "code": as_text(setting.code.name),
        "qber": f'"{qber}"' if decimal_mark == "," else qber,
        "decoder": setting.stored_decoder,
        "seed": row.seed,
        "first_sample": row.first_sample,
        "format": 1 if has_key and setting.iterations == ITERATIONS else FORMAT,
        "setting": setting.digest,
        **dict.fromkeys(() if has_key else KEY_COLUMNS, ""),
    }
    return {column: str(values[column]) for column in COLUMNS}


def from_cells(cells: Mapping[str, str], decimal_mark: str) -> Row:
    def number(column: str) -> int:
        return _whole_number(column, cells[column], decimal_mark)

    empty = [column for column in COLUMNS if not cells[column].strip()]
    if "format" not in empty and not 1 <= number("format") <= FORMAT:
        raise InputError(f"the row has format {number('format')}, not 1 or {FORMAT}; upgrade qke")
    has_key = set(empty) != set(KEY_COLUMNS) or number("format") == 1
    if empty and has_key:
        lacking = min(empty, key=lambda column: column in KEY_COLUMNS and "m" in empty)
        raise InputError(f"{lacking} is empty; restore the row, or delete it")
    name = cells["code"].strip().removeprefix("'")
    name, fingerprint = str(parse_name(name) or name), plain(cells["fingerprint"])
    n, m, c, rank = (0 if column in empty else number(column) for column in _SIZES)
    code = (
        SweptCode(n, m, c, rank, name, fingerprint)
        if has_key
        else SweptMatrix(n, name, fingerprint)
    )
    qber = rounded_qber(parse_qber(plain(cells["qber"]).replace(",", ".")))
    decoder, iterations = _DECODER.findall(plain(cells["decoder"]))[0]
    setting = Setting(code, decoder, qber, int(iterations or ITERATIONS))
    if setting.digest != plain(cells["setting"]):
        raise InputError(
            f"qber ({qber}, perhaps rounded), decoder, n, m, c, rank, fingerprint or setting is "
            "not what the sweep wrote; restore the row, or delete it"
        )
    counts = Counts(*(0 if column in empty else number(column) for column in _COUNTS))
    if not (
        max(1, counts.errors) <= counts.samples
        and counts.failed_key_errors <= m * counts.failed_syndrome
        and counts.undetected_key_errors <= m * counts.undetected
    ):
        raise InputError("the errors do not fit the samples; restore the row, or delete it")
    return Row(setting, number("seed"), number("first_sample"), counts)


def _whole_number(column: str, cell: str, decimal_mark: str) -> int:
    if cell.isascii() and cell.isdigit() and len(cell) < 19:
        return int(cell)
    group_marks = "., '’\xa0\u202f\ufffd".replace(decimal_mark, "")
    word = re.sub(rf"(?<=\d)[{group_marks}](?=\d{{3}}(?!\d))", "", plain(cell))
    if match := _NUMBER.fullmatch(word.replace(",", ".")):
        value = Decimal(match[0])
        # 1.23E+05 has lost digits.
        shows_every_digit = len(match[1].partition(".")[2]) >= int(match[2] or 0)
        if value == int(value) and shows_every_digit:
            return int(value)
    raise InputError(f"{column} is {quoted(cell)}; write it as a whole number with all its digits")
