"""LDPC4QKD's JSON: compressed columns of ones (.bincsc.json) or of shifts (.qccsc.json)."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from qke.common.codes.gf2 import Indices
from qke.common.codes.limits import Limits
from qke.common.files.matrices.circulants import expand
from qke.common.files.matrices.matrix_file import (
    FORMATS,
    MatrixFile,
    check_size_in,
    first_repeat,
    too_large,
)
from qke.common.files.matrices.numerals import MAX_NUMBERS
from qke.common.files.text import file_error, read_text

MAX_BYTES = 1 << 28
# Each list, object or string takes far more memory than its bytes in the file.
_MAX_NESTED = 100_000
_REQUIRED = ("n_rows", "n_columns", "colptr", "rowval")
_FACTOR = "qc_expansion_factor"
# LDPC4QKD writes an identity as the shift Z. Its C++ and Julia code do not agree on a stored 0.
_ZERO_SHIFT = "a shift of 0 is read as an identity block"

Fields = dict[str, Any]


def read_csc_json(path: Path, limits: Limits, line: int) -> MatrixFile:
    fields = _parse(path, line)
    is_quasi_cyclic = _FACTOR in fields
    if missing := [key for key in _REQUIRED + ("nzval",) * is_quasi_cyclic if key not in fields]:
        raise file_error(path, f"the JSON lacks LDPC4QKD's {', '.join(missing)}; {FORMATS}")
    height, width = (_number(path, fields, key) for key in _REQUIRED[:2])
    size = _number(path, fields, _FACTOR) if is_quasi_cyclic else 1
    rows = _numbers(path, fields, "rowval")
    check_size_in(path, limits, height * size, width * size, len(rows) * size)
    columns = _columns(path, fields, rows, (height, width))

    values = _numbers(path, fields, "nzval") if "nzval" in fields else np.ones_like(rows)
    if len(values) != len(rows):
        raise file_error(
            path, f"nzval has {len(values):,} entries and rowval {len(rows):,}; correct them"
        )
    if not is_quasi_cyclic and (values != 1).any():
        raise file_error(path, f"nzval holds shifts, but there is no {_FACTOR}; add it")
    return MatrixFile(
        expand((height, width), size, rows, columns, values),
        f"LDPC4QKD .{'qccsc' if is_quasi_cyclic else 'bincsc'}.json",
        notes=() if values.all() else (_ZERO_SHIFT,),
    )


def _parse(path: Path, line: int) -> Fields:
    def unique(pairs: list[tuple[str, Any]]) -> Fields:
        fields = {key.strip().lower(): value for key, value in pairs}
        if len(fields) < len(pairs):
            raise KeyError
        return fields

    text = read_text(path, MAX_BYTES).split("\n", line - 1)[-1]
    if text.count(",") > MAX_NUMBERS or sum(map(text.count, '[{"')) > _MAX_NESTED:
        raise too_large(path, f"the JSON has too many values to be LDPC4QKD's; {FORMATS}")
    try:
        fields: Fields = json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise file_error(
            path,
            f"the JSON is damaged at column {error.colno:,} ({error.msg}); the file must hold "
            "one whole object",
            line + error.lineno - 1,
        ) from None
    except KeyError:
        raise file_error(path, "the JSON has a key twice; keep one") from None
    except (RecursionError, ValueError):
        raise file_error(path, f"the JSON is not LDPC4QKD's; {FORMATS}") from None
    return fields


def _is_whole(value: object) -> bool:
    return type(value) in (int, float) and 0 <= value < 2**53 and value % 1 == 0  # type: ignore[operator]


def _number(path: Path, fields: Fields, key: str) -> int:
    if not _is_whole(fields[key]) or not fields[key]:
        raise file_error(path, f"{key} is not a whole number from 1 up; write one, without quotes")
    return int(fields[key])


def _numbers(path: Path, fields: Fields, key: str) -> Indices:
    values = fields[key]
    if not isinstance(values, list):
        raise file_error(path, f"{key} is not a list; write it like [0, 2, 5]")
    if not all(map(_is_whole, values)):
        at = list(map(_is_whole, values)).index(False)
        raise file_error(path, f"{key}[{at}] is not a whole number from 0 up; correct it")
    return np.array(values, np.int64)


def _columns(path: Path, fields: Fields, rows: Indices, shape: tuple[int, int]) -> Indices:
    """The column of each entry."""
    height, width = shape
    starts = _numbers(path, fields, "colptr")
    weights = np.diff(starts)
    if len(weights) != width or starts[0] or starts[-1] != len(rows) or (weights < 0).any():
        raise file_error(
            path,
            f"colptr must hold {width + 1:,} numbers that rise from 0 to {len(rows):,}, the length "
            "of rowval; correct it",
        )
    if outside := np.flatnonzero(rows >= height)[:1].tolist():
        raise file_error(
            path, f"rowval[{outside[0]}] is outside the {height:,} rows; rows count from 0"
        )
    columns = np.repeat(np.arange(width), weights)
    if repeat := first_repeat(columns * height + rows):
        raise file_error(
            path, f"rowval[{repeat[0]}] repeats rowval[{repeat[1]}] in one column; remove one"
        )
    return columns
