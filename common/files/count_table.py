"""A table of counts, as papers publish them: a row for each basis and intensity."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path
from typing import TypeVar

from qke.common import quantities
from qke.common.errors import InputError
from qke.common.files.recordings.spellings import BASES, INTENSITIES
from qke.common.files.recordings.value_parsing import plain, spelling
from qke.common.files.text import file_error, quoted, read_text
from qke.common.security.decoy import Decoys
from qke.common.security.published_counts import BasisCounts, PublishedCounts

Value = TypeVar("Value")
_LARGEST_FILE = 1 << 16
_MOST_DETECTIONS = 10**18
_NEEDED = ("basis", "detections", "errors")
_OTHER_NAMES = {
    "detection": "detections",
    "error": "errors",
    "mu": "intensity",
    "μ": "intensity",
    "probability": "share",
}
_HEADER = re.compile(r"\bbasis\b.*\bdetection|\bdetections?\b.*\bbasis\b", re.IGNORECASE)
_GROUPED = re.compile(r"\d{1,3}(?:[, '’_\xa0\u202f]\d{3})+|\d{1,3}(?:\.\d{3}){2,}")


@dataclass(frozen=True)
class _Row:
    basis: int  # 1 for X
    intensity: str
    share: float | None
    detections: int
    errors: int


def read_counts(
    table: Path | Iterable[Mapping[str, object]],
    intensities: Sequence[float] | None,
    shares: Sequence[float] | None,
) -> PublishedCounts:
    """From a file, or from its rows as mappings. The settings fill in what the table lacks."""
    records = _records(table) if isinstance(table, Path) else _numbered(table)
    rows = []
    for place, record in records:
        try:
            rows.append(_row(record))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    try:
        return _gather(rows, intensities, shares)
    except InputError as error:
        raise (file_error(table, str(error)) if isinstance(table, Path) else error) from None


def _numbered(table: Iterable[Mapping[str, object]]) -> list[tuple[str, Mapping[str, object]]]:
    rows = list(table) if isinstance(table, Iterable) else []
    if not (rows and all(isinstance(row, Mapping) for row in rows)):
        raise InputError("give a file's path, or a list with a dict for each row")
    return [(f"row {number}", row) for number, row in enumerate(rows)]


def _records(path: Path) -> list[tuple[str, Mapping[str, object]]]:
    text = read_text(path, _LARGEST_FILE)
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        # Spreadsheets write empty rows as separators alone.
        if line.strip(' \t,;|-"`') and not line.startswith("#")
    ]
    # A title may stand above the header.
    lines = list(dropwhile(lambda numbered: not _HEADER.search(numbered[1]), lines))
    if not lines:
        raise file_error(path, "no header that names basis, intensity, detections and errors")
    mark = next((mark for mark in "\t;,|" if mark in lines[0][1]), " ")
    header, *cells = (
        next(csv.reader([line.strip(" ")], delimiter=mark, skipinitialspace=True))
        for _, line in lines
    )
    names = [name for name in map(_name, header) if name]
    if len(set(names)) < len(names):
        raise file_error(path, "two columns have the same name", lines[0][0])
    records: list[tuple[str, Mapping[str, object]]] = []
    for (number, _), row in zip(lines[1:], cells, strict=True):
        if any(map(plain, row[len(header) :])):
            cause = "more cells than the header has; write 1000 without a comma, or quote it"
            raise file_error(path, cause, number)
        row += [""] * len(header)
        records.append((f"{path}, line {number}", dict(zip(header, row, strict=False))))
    return records


def _name(column: object) -> str:
    return _OTHER_NAMES.get(plain(str(column)), plain(str(column)))


def _row(record: Mapping[str, object]) -> _Row:
    cells = {_name(name): plain("" if cell is None else str(cell)) for name, cell in record.items()}
    if missing := [name for name in _NEEDED if name not in cells]:
        raise InputError(
            f"no column {missing[0]}; a header must name basis, intensity, detections and errors"
        )

    def parsed(name: str, parse: Callable[[str], Value]) -> Value:
        try:
            return parse(cells[name])
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    if (basis := BASES[0].get(spelling(cells["basis"]))) is None:
        raise InputError(f"basis: {quoted(cells['basis'])} is neither Z nor X")
    if "intensity" not in cells and (others := set(cells) - {*_NEEDED, ""}):
        # Laser pulses that were taken for single qubits would give far too much key.
        raise InputError(
            f"the column {quoted(min(others))} might hold intensities; name it intensity, or "
            "remove it if the signals were single qubits"
        )
    share = None
    if cells.get("share"):
        share = parsed("share", lambda cell: quantities.parse_rate(cell.replace(",", ".")))
    detections, errors = parsed("detections", _count), parsed("errors", _count)
    if errors > detections:
        raise InputError(f"{errors:,} errors among only {detections:,} detections")
    return _Row(basis, cells.get("intensity", ""), share, detections, errors)


def _count(cell: str) -> int:
    if re.fullmatch(r"\d{1,3}\.\d{3}", cell):
        raise InputError(f"{cell!r} can be read in two ways; write it without a point")
    digits = re.sub(r"\D", "", cell) if _GROUPED.fullmatch(cell) else cell.replace(",", ".")
    return quantities.parse_count(digits, 0, _MOST_DETECTIONS)


def _gather(
    rows: list[_Row], intensities: Sequence[float] | None, shares: Sequence[float] | None
) -> PublishedCounts:
    levels, decoys = [0] * len(rows), None
    if any(row.intensity for row in rows):
        levels, means = _levels([row.intensity for row in rows], intensities)
        decoys = Decoys(intensities=list(means), shares=_shares(rows, levels, means, shares))
    elif intensities or shares:
        raise InputError("the table has no intensities, which the decoy bound needs")
    by_place: dict[tuple[int, int], _Row] = {}
    for row, level in zip(rows, levels, strict=True):
        if by_place.setdefault((row.basis, level), row) is not row:
            raise InputError(f"two rows for {_describe(row.basis, level, decoys)}; keep one")

    def counts(basis: int) -> BasisCounts:
        found = []
        for level in range(len(decoys.shares) if decoys else 1):
            if not (row := by_place.get((basis, level))):
                raise InputError(f"no row for {_describe(basis, level, decoys)}")
            found.append(row)
        return BasisCounts([row.detections for row in found], [row.errors for row in found])

    return PublishedCounts(counts(0), counts(1), decoys)


def _levels(cells: list[str], stated: Sequence[float] | None) -> tuple[list[int], Sequence[float]]:
    """Each row's place among the falling intensities, and those."""
    words = list(map(spelling, cells))
    if notation := next((each for each in INTENSITIES if each.keys() >= set(words)), None):
        used = sorted({notation[word] for word in words})
        if len(stated or ()) != len(used):
            raise InputError(
                f"the table names {len(used)} intensities; give the mean photon number of each "
                "with --intensities"
            )
        return [used.index(notation[word]) for word in words], stated or ()
    try:
        numbers = [_mean(cell) for cell in cells]
    except ValueError:
        raise InputError(
            "intensity: give every row a mean photon number, or each of signal, decoy and vacuum"
        ) from None
    quantities.check_intensities(means := sorted(set(numbers), reverse=True))
    if stated and list(stated) != means:
        raise InputError("the table's intensities contradict --intensities")
    return list(map(means.index, numbers)), means


def _mean(cell: str) -> float:
    if not math.isfinite(mean := float(cell.replace(",", "."))):
        raise ValueError(cell)
    return mean


def _shares(
    rows: list[_Row], levels: list[int], means: Sequence[float], stated: Sequence[float] | None
) -> list[float]:
    listed = {(level, row.share) for row, level in zip(rows, levels, strict=True) if row.share}
    if listed:
        if sorted(level for level, _ in listed) != list(range(len(means))):
            raise InputError("each intensity needs one share, which is the same in both bases")
        found = quantities.parse_shares([share for _, share in sorted(listed)])
        if stated and tuple(stated) != found:
            raise InputError("the table's shares contradict --intensity-shares")
        return list(found)
    if not stated:
        raise InputError(
            "the bound needs the chance with which Alice picked each intensity; give "
            "--intensity-shares, from the highest intensity down, or a column share"
        )
    quantities.check_one_share_each(means, stated)
    return list(stated)


def _describe(basis: int, level: int, decoys: Decoys | None) -> str:
    return "ZX"[basis] + (f" at the intensity {decoys.intensities[level]:g}" if decoys else "")
