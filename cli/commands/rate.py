"""`qke rate`."""

import json
from argparse import Namespace
from dataclasses import asdict

from qke.cli.choices import given, uses_pulses
from qke.cli.distance_report import run_decoy
from qke.common.defaults import OPTICS, flag
from qke.common.errors import InputError
from qke.common.limits import MAX_ROUND_BITS
from qke.lab.figures.finite_rate import Forecast, forecast, smallest_gainful_round

_DEFAULT_QBERS = (0.005, *(percent / 100 for percent in range(1, 11)))
_ROW = "{:>10}  {:>8}  {:>6}  {:>10}  {:>10}  {:>10}"


def run(arguments: Namespace) -> int:
    if uses_pulses(arguments):
        return run_decoy(arguments)
    for key in given(arguments, ("z_basis", *OPTICS)):
        raise InputError(f"here {flag(key)} is for laser pulses; add --source decoy")
    round_bits, epsilon = arguments.round_bits, arguments.epsilon
    points = [forecast(round_bits, qber, epsilon) for qber in arguments.qber or _DEFAULT_QBERS]
    if arguments.plot:
        # Only a figure is worth the wait for matplotlib.
        from qke.lab.figures.finite_figure import draw, save_figure

        save_figure(arguments.plot, draw(round_bits, epsilon, points))
    if arguments.json:
        rates = [
            asdict(point) | {"smallest_round_bits": smallest_gainful_round(point.qber, epsilon)}
            for point in points
        ]
        setting = {"protocol": "finite-key", "round_bits": round_bits, "epsilon": epsilon}
        print(json.dumps(setting | {"rates": rates}))
        return 0
    print(f"finite-key, {round_bits:,} sifted bits a round, ε = {epsilon:g}\n")
    print(_ROW.format("Error rate", "Net rate", "Limit", "Key bits", "Sample", "Leak"))
    for point in points:
        print(_describe(point, epsilon))
    if arguments.plot:
        print(f"\nFigure: {arguments.plot}")
    return 0


def _describe(point: Forecast, epsilon: float) -> str:
    rates = f"{100 * point.qber:g}%", f"{point.net_rate:.4f}", f"{point.limit:.4f}"
    if point.key_bits:
        plan = f"{point.key_bits:,}", f"{point.k:,}"
        return _ROW.format(*rates, *plan, f"{point.leak_bits:,}")
    needed = smallest_gainful_round(point.qber, epsilon)
    remedy = (
        f"key needs --round-bits {needed}"
        if needed
        else f"no key from any round of up to {MAX_ROUND_BITS:,} bits"
    )
    return f"{_ROW.format(*rates, *[''] * 3).rstrip()}  {remedy}"
