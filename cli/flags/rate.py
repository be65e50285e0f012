"""The flags of rate."""

from pathlib import Path

from qke.cli.flags import shared
from qke.common.defaults import EPSILON, FINITE_ROUND_BITS
from qke.common.limits import MAX_ROUND_BITS
from qke.common.quantities import parse_distances


def add_commands(commands: shared.Commands) -> None:
    rate = shared.add_command(
        commands, "rate", "rate", "print or plot the key rate that finite-key is expected to reach"
    )
    rate.add_argument(
        "--qber",
        type=shared.qber,
        nargs="+",
        action="extend",
        metavar="P",
        help="error rates, like 0.02 or 2%% (0.5%%, and 1%% to 10%%)",
    )
    rate.add_argument(
        "--round-bits",
        type=shared.count_from(2, MAX_ROUND_BITS),
        default=FINITE_ROUND_BITS,
        metavar="N",
        help="sifted bits a round (1e7)",
    )
    rate.add_argument(
        "--epsilon",
        type=shared.epsilon,
        default=EPSILON,
        metavar="E",
        help="the security bound of a round (1e-10)",
    )
    shared.add_source(rate, usual_bias="auto; for pulses only")
    rate.add_argument(
        "--distance",
        type=shared.flag_type(parse_distances),
        nargs="+",
        action="extend",
        metavar="KM",
        help="for pulses, lengths of fibre, or a range like 0:200:10 (0:200:25)",
    )
    shared.add_optics(rate)
    rate.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="also draw it beside the limit, as .png, .svg or .pdf",
    )
    shared.add_json(rate)
