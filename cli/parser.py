"""The commands and their flags."""

from qke.cli import (
    bench_flags,
    cert_flags,
    code_flags,
    key_flags,
    lab_flags,
    link_flags,
    rate_flags,
    record_flags,
)
from qke.cli.flags import Parser


def build_parser() -> Parser:
    parser = Parser(
        prog="qke",
        description="Quantum key expansion over a simulated channel. Start with `qke demo`.",
        epilog="Exit status: 0 done, 1 failed, 2 bad usage or input, 3 ran but made no key.",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    groups = (link_flags, key_flags, cert_flags, record_flags, code_flags, rate_flags, lab_flags)
    for group in (*groups, bench_flags):
        group.add_commands(commands)
    return parser
