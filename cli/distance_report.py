"""`qke rate --source decoy`."""

import json
from argparse import Namespace
from dataclasses import asdict, replace

from qke.channel.fibre import Fibre
from qke.cli.choices import chosen_fibre, chosen_rules
from qke.cli.columns import SpeedColumn
from qke.common.errors import InputError
from qke.lab.figures.distance_rate import DistanceForecast, forecast_at

_DEFAULT_DISTANCES = [25.0 * step for step in range(9)]
_PLOTTED_ROUNDS = (10**5, 10**6, 10**7, 5 * 10**7)
_ROW = "{:>8}  {:>11}  {:>8}  {:>6}  {:>14}  {:>7}  {:<20}  {}"


def run_decoy(arguments: Namespace) -> int:
    if len(arguments.qber or ()) > 1:
        raise InputError("with --source decoy, --qber is the misalignment; give one value")
    rules = chosen_rules(arguments)
    fibre = chosen_fibre(
        Namespace(**vars(arguments) | {"qber": (arguments.qber or [None])[0], "distance": None})
    )
    distances = sorted({km for given in arguments.distance or [_DEFAULT_DISTANCES] for km in given})

    def curve(round_bits: int) -> list[DistanceForecast]:
        sized = rules.model_copy(update={"round_bits": round_bits})
        return [forecast_at(replace(fibre, distance=km), sized) for km in distances]

    points, title = curve(rules.full_round_bits), _describe_setting(fibre, rules.round_epsilon)
    if arguments.plot:
        # Only a figure is worth the wait for matplotlib.
        from qke.lab.figures.distance_figure import draw_distances
        from qke.lab.figures.finite_figure import save_figure

        others = {bits: curve(bits) for bits in _PLOTTED_ROUNDS if bits != rules.full_round_bits}
        save_figure(arguments.plot, draw_distances(others | {rules.full_round_bits: points}, title))
    column = SpeedColumn(arguments.clock, [point.net_rate for point in points])
    if arguments.json:
        setting = {
            "protocol": rules.protocol,
            "source": "decoy",
            "round_bits": rules.full_round_bits,
        }
        optics = {name: getattr(fibre, name) for name in ("attenuation", "efficiency", "dark")}
        rest = {
            "epsilon": rules.round_epsilon,
            "misalignment": fibre.qber,
            **column.added_to(list(map(asdict, points))),
        }
        print(json.dumps(setting | optics | rest))
        return 0
    print(f"Decoy states, {rules.full_round_bits:,} sifted bits a round\n{title}\n")
    results = "Distance", "Key a pulse", "Limit", "QBER"
    heading = _ROW.format(*results, "Pulses a round", "Z basis", "Intensities", "Shares")
    print(column.beside(heading, list(map(_describe, points))))
    if arguments.plot:
        print(f"\nFigure: {arguments.plot}")
    return 0


def _describe_setting(fibre: Fibre, epsilon: float) -> str:
    return (
        f"{fibre.attenuation:g} dB/km, efficiency {100 * fibre.efficiency:g}%, dark counts "
        f"{fibre.dark:g}, misalignment {100 * fibre.qber:g}%, ε = {epsilon:g}"
    )


def _describe(point: DistanceForecast) -> str:
    limit = f"{point.limit:.2e}" if point.limit is not None else "none"
    start = f"{point.distance:g} km", f"{point.net_rate:.2e}" if point.key_bits else "no key", limit
    if not point.key_bits:
        return _ROW.format(*start, f"{point.qber:.1%}", *[""] * 4).rstrip()
    lists = (
        ",".join(f"{value:g}" for value in each)
        for each in (point.intensities, point.intensity_shares)
    )
    return _ROW.format(
        *start, f"{point.qber:.2%}", f"{point.pulses:.2g}", f"{point.z_basis:g}", *lists
    )
