"""The commands and their flags."""

from qke.cli.flags import bench, cert, code, keys, lab, link, preshare, rate, record
from qke.cli.flags.shared import Parser


def build_parser() -> Parser:
    parser = Parser(
        prog="qke",
        description="Quantum key expansion over a simulated channel. Start with `qke demo`.",
        epilog="Exit status: 0 done, 1 failed, 2 bad usage or input, 3 ran but made no key.",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    groups = (link, keys, preshare, cert, record, code, rate, lab)
    for group in (*groups, bench):
        group.add_commands(commands)
    return parser
