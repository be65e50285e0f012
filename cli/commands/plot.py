"""`qke plot`."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qke.cli import flags

if TYPE_CHECKING:
    from qke.lab.figures.curves import Chart
    from qke.lab.sweep.rates import BlockRates, Check


def add_flags(command: flags.Parser) -> None:
    command.add_value("file", Path, "FILE.csv", "what `qke sweep` wrote")
    command.add_value("--out", Path, "DIR", "where to write (here)", default=Path())
    flags.add_format(command)
    flags.add_check(command)
    flags.add_json(command)


def run(arguments: Namespace) -> int:
    from qke.cli.sweep_report import note_cut_line
    from qke.common.files.text import file_error
    from qke.lab.figures.curves import block_error_charts, charts
    from qke.lab.sweep.counts import totals
    from qke.lab.sweep.rates import Check, Rates, known_rates
    from qke.lab.sweep.sweep_file import read_sweep

    sheet = read_sweep(arguments.file)
    note_cut_line(arguments.file, sheet)
    if not sheet.rows:
        raise file_error(arguments.file, "it has no counts yet; run `qke sweep` on it")
    check = Check(arguments.epsilon, arguments.mu)
    points = [known_rates(setting, counts, check) for setting, counts in totals(sheet.rows).items()]
    for name in dict.fromkeys(p.setting.code.name for p in points if not isinstance(p, Rates)):
        print(f"qke: {name} is too large for making key, so has no key rates", file=sys.stderr)
    shown: list[Chart[Any]] = [*charts(points), *block_error_charts(points)]
    paths = write_results(points, shown, check, arguments.file, arguments.out, arguments.format)
    print_paths(paths, arguments.json)
    return 0


def write_results(
    points: list[BlockRates],
    shown: list[Chart[Any]],
    check: Check,
    source: Path,
    folder: Path,
    form: str,
) -> list[Path]:
    """The figures, and the numbers behind them under a name that cannot be the sweep file's."""
    from qke.lab.figures.drawing import write_figures, write_rates

    make_folder(folder)
    numbers = folder / f"{source.stem}-rates.csv"
    write_rates(points, numbers)
    return [*write_figures(shown, check, folder, form), numbers]


def make_folder(folder: Path) -> None:
    from qke.common.files.text import file_error

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise file_error(folder, f"cannot make it ({error.strerror}); name a folder") from None


def print_paths(paths: list[Path], as_json: bool) -> None:
    names = [str(path) for path in paths]
    print(json.dumps({"files": names}) if as_json else "\n".join(names))
