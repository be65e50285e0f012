"""A row of a sweep file, as qke writes it and as a spreadsheet may save it again."""

import re
from collections.abc import Mapping
from dataclasses import asdict, fields
from decimal import Decimal

from qke.common.codes.names import parse_name
from qke.common.errors import InputError
from qke.common.files.recordings.value_parsing import plain
from qke.common.files.text import quoted
from qke.common.quantities import parse_qber
from qke.lab.sweep.counts import Counts, Row, Setting, SweptCode, rounded_qber

# Raise it when a column, the random streams or what a decoder's name stands for changes.
FORMAT = 1
_COUNTS = tuple(field.name for field in fields(Counts))
_SIZES = ("n", "m", "c", "rank")
# `setting` comes last and has a fixed length, so a row that was cut off shows it.
COLUMNS = (
    *("code", "qber", *_COUNTS, "decoder", "seed", "first_sample"),
    *(*_SIZES, "fingerprint", "format", "setting"),
)
SETTING_LENGTH = 7
_NUMBER = re.compile(r"\+?([0-9]{1,18}(?:\.[0-9]{0,30})?)(?:e\+?([0-9]{1,2}))?")


def as_text(name: str) -> str:
    """A quoted cell that no spreadsheet takes for a formula or a number."""
    guarded = name if name[:1].isalpha() else f"'{name}"
    return '"' + guarded.replace('"', '""') + '"'


def to_cells(row: Row, decimal_mark: str) -> dict[str, str]:
    setting = row.setting
    qber = format(Decimal(repr(setting.qber)), "f").replace(".", decimal_mark)
    values = {
        **asdict(row.counts),
        **asdict(setting.code),
        "code": as_text(setting.code.name),
        "qber": f'"{qber}"' if decimal_mark == "," else qber,
        "decoder": setting.decoder,
        "seed": row.seed,
        "first_sample": row.first_sample,
        "format": FORMAT,
        "setting": setting.digest,
    }
    return {column: str(values[column]) for column in COLUMNS}


def from_cells(cells: Mapping[str, str], decimal_mark: str) -> Row:
    def number(column: str) -> int:
        return _whole_number(column, cells[column], decimal_mark)

    if empty := [column for column in COLUMNS if not cells[column].strip()]:
        raise InputError(f"{empty[0]} is empty; restore the row, or delete it")
    if number("format") != FORMAT:
        raise InputError(f"the row has format {number('format')}, not {FORMAT}; upgrade qke")
    name = cells["code"].strip().removeprefix("'")
    n, m, c, rank = map(number, _SIZES)
    code = SweptCode(n, m, c, rank, str(parse_name(name) or name), plain(cells["fingerprint"]))
    qber = rounded_qber(parse_qber(plain(cells["qber"]).replace(",", ".")))
    setting = Setting(code, plain(cells["decoder"]), qber)
    if setting.digest != plain(cells["setting"]):
        raise InputError(
            f"qber ({qber}, perhaps rounded), decoder, n, m, c, rank, fingerprint or setting is "
            "not what the sweep wrote; restore the row, or delete it"
        )
    counts = Counts(*map(number, _COUNTS))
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
