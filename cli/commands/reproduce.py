"""`qke reproduce`."""

from argparse import Namespace
from pathlib import Path

from qke.cli import flags
from qke.cli.commands.plot import make_folder, print_paths, write_results


def add_flags(command: flags.Parser) -> None:
    command.add_value("folder", Path, "DIR", "a folder to create or resume")
    command.add_switch("--full", "the paper's 200000 blocks a point; takes days of CPU")
    flags.add_sampling(command)
    flags.add_format(command)
    flags.add_json(command)


def run(arguments: Namespace) -> int:
    from qke.cli.sweep_report import sample, status
    from qke.lab.figures import paper
    from qke.lab.figures.curves import charts
    from qke.lab.sweep.rates import Check, known_rates

    folder = arguments.folder
    make_folder(folder)
    with status("Building codes"):
        tables = paper.write_tables(folder)
        goals = paper.goals(arguments.full, arguments.max_errors)
    sweep = folder / "sweep.csv"
    counts = sample(goals, sweep, arguments)
    points = [known_rates(setting, each, Check()) for setting, each in counts.items()]
    figures = write_results(points, charts(points), Check(), sweep, folder, arguments.format)
    print_paths([*tables, *figures, sweep], arguments.json)
    return 0
