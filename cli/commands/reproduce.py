"""`qke reproduce`."""

from argparse import Namespace

from qke.cli.commands.plot import make_folder, print_paths, write_results
from qke.cli.commands.sweep import sample, status
from qke.lab.figures import paper
from qke.lab.figures.curves import charts
from qke.lab.sweep.rates import Check, known_rates


def run(arguments: Namespace) -> int:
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
