"""`qke rate`."""

from __future__ import annotations

import json
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from qke.cli import flags
from qke.cli.choices import chosen_rules, given
from qke.cli.columns import SpeedColumn
from qke.common.defaults import EPSILON, FINITE_ROUND_BITS, OPTICS, flag
from qke.common.errors import InputError
from qke.common.limits import MAX_ROUND_BITS
from qke.common.protocols import GENERAL_PROTOCOL, PROTOCOLS
from qke.common.quantities import parse_distances, parse_leak_factor, parse_speed

if TYPE_CHECKING:
    from qke.lab.figures.finite_rate import Bias, Forecast

_DEFAULT_QBERS = (0.005, *(percent / 100 for percent in range(1, 11)))
_ROW = "{:>10}  {:>8}  {:>6}  {:>10}  {:>10}  {:>10}"
_BIAS_COLUMNS = "  Z basis  A detection"


def add_flags(command: flags.Parser) -> None:
    bounded = [name for name, traits in PROTOCOLS.items() if traits.states_epsilon]
    command.add_choice(
        "--protocol", bounded, f"whose key ({GENERAL_PROTOCOL})", default=GENERAL_PROTOCOL
    )
    command.add_value(
        "--code", str, "NAME", "for improved, a code's name or a matrix file (the best)"
    )
    command.add_values(
        "--qber", flags.qber, "P", "error rates, like 0.02 or 2%% (0.5%%, and 1%% to 10%%)"
    )
    command.add_value(
        "--round-bits",
        flags.count_from(2, MAX_ROUND_BITS),
        "N",
        "sifted bits a round (1e7; 1.28e6 for improved)",
    )
    command.add_value(
        "--epsilon", flags.epsilon, "E", "the security bound of a round (1e-10)", default=EPSILON
    )
    flags.add_source(command, usual_bias="auto for pulses, or else 0.5")
    command.add_values(
        "--distance",
        parse_distances,
        "KM",
        "for pulses, lengths of fibre, or a range like 0:200:10 (0:200:25)",
    )
    flags.add_optics(command)
    command.add_value("--clock", parse_speed, "HZ", "also give bits a second, at this signal rate")
    command.add_value(
        "--plot", Path, "FILE", "also draw it beside the limit, as .png, .svg or .pdf"
    )
    command.add_value(
        "--counts", Path, "FILE", "the key of a table of basis, intensity, detections and errors"
    )
    command.add_value(
        "--leak-factor",
        parse_leak_factor,
        "F",
        "for --counts, the leak over Shannon's limit, like 1.16 (that of qke's codes)",
    )
    flags.add_json(command)


def run(arguments: Namespace) -> int:
    from qke.cli.counts_report import run_counts
    from qke.cli.distance_report import run_decoy
    from qke.lab.figures.finite_rate import forecast, smallest_gainful_round

    if PROTOCOLS[arguments.protocol].uses_paper_codes:
        from qke.cli.paper_report import run_paper

        return run_paper(arguments, arguments.qber or _DEFAULT_QBERS)
    if arguments.code:
        raise InputError("--code is for the paper's codes; add --protocol improved")
    if arguments.counts:
        return run_counts(arguments)
    if arguments.leak_factor:
        raise InputError("--leak-factor is for a table of counts; add --counts")
    if chosen_rules(arguments).source == "decoy":
        return run_decoy(arguments)
    for key in given(arguments, tuple(OPTICS)):
        raise InputError(f"here {flag(key)} is for laser pulses; add --source decoy")
    round_bits, epsilon = arguments.round_bits or FINITE_ROUND_BITS, arguments.epsilon
    bias = arguments.z_basis
    points = [
        forecast(round_bits, qber, epsilon, bias) for qber in arguments.qber or _DEFAULT_QBERS
    ]
    if arguments.plot:
        # Only a figure is worth the wait for matplotlib.
        from qke.lab.figures.finite_figure import draw, save_figure

        save_figure(arguments.plot, draw(round_bits, epsilon, points, bias))
    column = SpeedColumn(arguments.clock, [point.net_rate_a_detection for point in points])
    if arguments.json:
        rates = [
            asdict(point)
            | {"smallest_round_bits": smallest_gainful_round(point.qber, epsilon, bias)}
            for point in points
        ]
        setting = {"protocol": GENERAL_PROTOCOL, "round_bits": round_bits, "epsilon": epsilon}
        print(json.dumps(setting | column.added_to(rates)))
        return 0
    print(f"finite-key, {round_bits:,} sifted bits a round, ε = {epsilon:g}\n")
    heading = _ROW.format("Error rate", "Net rate", "Limit", "Key bits", "Sample", "Leak")
    rows = [_describe(point, epsilon, bias) for point in points]
    print(column.beside(heading + _BIAS_COLUMNS * bool(bias), rows))
    if arguments.plot:
        print(f"\nFigure: {arguments.plot}")
    return 0


def _describe(point: Forecast, epsilon: float, bias: Bias) -> str:
    from qke.lab.figures.finite_rate import smallest_gainful_round

    rates = f"{100 * point.qber:g}%", f"{point.net_rate:.4f}", f"{point.limit:.4f}"
    if point.key_bits:
        plan = f"{point.key_bits:,}", f"{point.k:,}"
        biased = f"  {point.z_basis:>7g}  {point.net_rate_a_detection:>11.4f}" * bool(bias)
        return _ROW.format(*rates, *plan, f"{point.leak_bits:,}") + biased
    needed = smallest_gainful_round(point.qber, epsilon, bias)
    remedy = (
        f"key needs --round-bits {needed}"
        if needed
        else f"no key from any round of up to {MAX_ROUND_BITS:,} bits"
    )
    return f"{_ROW.format(*rates, *[''] * 3).rstrip()}  {remedy}"
