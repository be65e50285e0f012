"""`qke sweep`."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from qke.cli import flags
from qke.common.errors import InputError
from qke.common.quantities import parse_qber

_MAX_STEPS = 1000


def add_flags(command: flags.Parser) -> None:
    command.add_values(
        "--code",
        str,
        "CODE",
        "names, matrix files, or table1, table2 and table3 for the paper's lists",
        required=True,
    )
    command.add_value("--code2", str, "CODE", "C2 for every code, if it differs from C1")
    command.add_values(
        "--qber", _error_rates, "P", "error rates, as 0.02, 2%% or FIRST:LAST:STEP", required=True
    )
    command.add_value(
        "--samples", flags.count, "N", "blocks a point (the paper's 200000)", default=200_000
    )
    command.add_choice(
        "--decoder",
        ("fast", "spa"),
        "the services' decoder (default), or the paper's sum-product",
        default="fast",
    )
    command.add_value(
        "--iterations",
        flags.count_from(1, 100_000),
        "N",
        "the most iterations for a block (100); for published curves, add --decoder spa",
    )
    command.add_value("--out", Path, "FILE.csv", "a file to create or resume", required=True)
    flags.add_sampling(command)
    flags.add_check(command)
    flags.add_json(command)


def _error_rates(text: str) -> list[float]:
    rates = [parse_qber(part) for part in text.split(":")]
    if len(rates) == 1:
        return rates
    if len(rates) != 3 or not rates[2] or not 0 <= (rates[1] - rates[0]) / rates[2] <= _MAX_STEPS:
        raise InputError(
            f"{text!r} is not a rising range of at most {_MAX_STEPS:,} steps; write it like "
            "2%:8%:0.5%"
        )
    first, last, step = rates
    return [first + step * index for index in range(int((last - first) / step + 1e-9) + 1)]


def run(arguments: Namespace) -> int:
    from qke.cli.sweep_report import print_points, sample, status
    from qke.common.codes.names import PAPER_TABLES
    from qke.common.decoding.sum_product import ITERATIONS
    from qke.lab.sweep.rates import Check, known_rates
    from qke.lab.sweep.runner import Goal
    from qke.lab.sweep.sampling import load_subject

    tables = {f"table{number}": names for number, names in enumerate(PAPER_TABLES.values(), 1)}
    codes = [str(name) for word in arguments.code for name in tables.get(word.lower(), [word])]
    with status("Building codes"):
        subjects = [load_subject(code, arguments.code2) for code in codes]
    for note in dict.fromkeys(note for subject in subjects for note in subject.notes):
        print(f"qke: {note}", file=sys.stderr)
    limits = arguments.samples, arguments.max_errors, arguments.iterations or ITERATIONS
    goals = [
        Goal(subject, arguments.decoder, qber, *limits)
        for subject in subjects
        for qbers in arguments.qber
        for qber in qbers
    ]
    counts = sample(goals, arguments.out, arguments)
    check = Check(arguments.epsilon, arguments.mu)
    settings = dict.fromkeys(goal.setting for goal in goals)
    points = [known_rates(setting, counts[setting], check) for setting in settings]
    if arguments.json:
        records = [point.record() for point in points]
        print(json.dumps({"file": str(arguments.out), "points": records}))
    else:
        print_points(points)
    return 0
