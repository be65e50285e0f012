"""`qke plot`."""

import json
from argparse import Namespace
from pathlib import Path

from qke.cli.commands.sweep import note_cut_line
from qke.common.files.text import file_error
from qke.lab.figures.drawing import write_figures, write_rates
from qke.lab.sweep.counts import Counts, Setting, totals
from qke.lab.sweep.rates import Check, rates
from qke.lab.sweep.sweep_file import read_sweep


def run(arguments: Namespace) -> int:
    sheet = read_sweep(arguments.file)
    note_cut_line(arguments.file, sheet)
    if not sheet.rows:
        raise file_error(arguments.file, "it has no counts yet; run `qke sweep` on it")
    check = Check(arguments.epsilon, arguments.mu)
    paths = write_results(
        totals(sheet.rows), check, arguments.file, arguments.out, arguments.format
    )
    print_paths(paths, arguments.json)
    return 0


def write_results(
    counts: dict[Setting, Counts], check: Check, source: Path, folder: Path, form: str
) -> list[Path]:
    """The figures, and the numbers behind them under a name that cannot be the sweep file's."""
    points = [rates(setting, each, check) for setting, each in counts.items()]
    make_folder(folder)
    numbers = folder / f"{source.stem}-rates.csv"
    write_rates(points, numbers)
    return [*write_figures(points, check, folder, form), numbers]


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise file_error(folder, f"cannot make it ({error.strerror}); name a folder") from None


def print_paths(paths: list[Path], as_json: bool) -> None:
    names = [str(path) for path in paths]
    print(json.dumps({"files": names}) if as_json else "\n".join(names))
