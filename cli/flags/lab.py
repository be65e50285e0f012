"""The flags of sweep, plot and reproduce."""

from pathlib import Path

from qke.cli.flags import shared
from qke.cli.flags.shared import Commands, Parser, add_command, add_json
from qke.common.errors import InputError
from qke.common.quantities import parse_qber

_MAX_STEPS = 1000


def add_commands(commands: Commands) -> None:
    _add_sweep(commands)
    _add_plot(commands)
    _add_reproduce(commands)


def _add_sweep(commands: Commands) -> None:
    sweep = add_command(commands, "sweep", "sweep", "simulate codes over a range of error rates")
    sweep.add_argument(
        "--code",
        nargs="+",
        action="extend",
        required=True,
        metavar="CODE",
        help="names, matrix files, or table1, table2 and table3 for the paper's lists",
    )
    sweep.add_argument("--code2", metavar="CODE", help="C2 for every code, if it differs from C1")
    sweep.add_argument(
        "--qber",
        nargs="+",
        action="extend",
        type=shared.flag_type(_error_rates),
        required=True,
        metavar="P",
        help="error rates, as 0.02, 2%% or FIRST:LAST:STEP",
    )
    sweep.add_argument(
        "--samples",
        type=shared.count,
        default=200_000,
        metavar="N",
        help="blocks a point (the paper's 200000)",
    )
    sweep.add_argument(
        "--decoder",
        type=str.lower,
        choices=("fast", "spa"),
        default="fast",
        help="the services' decoder (default), or the paper's sum-product",
    )
    sweep.add_argument(
        "--iterations",
        type=shared.count_from(1, 100_000),
        metavar="N",
        help="the most iterations for a block (100); for published curves, add --decoder spa",
    )
    sweep.add_argument(
        "--out", type=Path, required=True, metavar="FILE.csv", help="a file to create or resume"
    )
    _add_sampling(sweep)
    _add_check(sweep)
    add_json(sweep)


def _add_plot(commands: Commands) -> None:
    plot = add_command(commands, "plot", "plot", "draw a sweep's error rates and key rates")
    plot.add_argument("file", type=Path, metavar="FILE.csv", help="what `qke sweep` wrote")
    plot.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="where to write (here)"
    )
    _add_format(plot)
    _add_check(plot)
    add_json(plot)


def _add_reproduce(commands: Commands) -> None:
    reproduce = add_command(
        commands, "reproduce", "reproduce", "regenerate the paper's tables and figures"
    )
    reproduce.add_argument("folder", type=Path, metavar="DIR", help="a folder to create or resume")
    reproduce.add_argument(
        "--full", action="store_true", help="the paper's 200000 blocks a point; takes days of CPU"
    )
    _add_sampling(reproduce)
    _add_format(reproduce)
    add_json(reproduce)


def _add_sampling(command: Parser) -> None:
    command.add_argument(
        "--max-errors", type=shared.count, metavar="N", help="end a point at this many block errors"
    )
    command.add_argument(
        "--seed",
        type=shared.count_from(0, 2**32 - 1),
        default=0,
        metavar="N",
        help="picks the channel's errors (0)",
    )
    where = command.add_mutually_exclusive_group()
    where.add_argument(
        "--workers",
        type=shared.count_from(1, 1024),
        metavar="N",
        help="local processes (one a core)",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask scheduler")


def _add_check(command: Parser) -> None:
    check = command.add_mutually_exclusive_group()
    check.add_argument(
        "--epsilon",
        type=shared.epsilon,
        default=1e-6,
        metavar="E",
        help="the key's bit error rate that μ is chosen for (1e-6)",
    )
    check.add_argument(
        "--mu", type=shared.count_from(0, 10_000), metavar="N", help="a fixed μ, as a live link has"
    )


def _add_format(command: Parser) -> None:
    command.add_argument(
        "--format",
        type=str.lower,
        choices=("png", "svg"),
        default="png",
        help="of the figures (png)",
    )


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
