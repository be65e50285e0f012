"""The commands and their flags."""

from qke.cli.flags import bench as bench_flags
from qke.cli.flags import cert as cert_flags
from qke.cli.flags import code as code_flags
from qke.cli.flags import keys as key_flags
from qke.cli.flags import lab as lab_flags
from qke.cli.flags import link as link_flags
from qke.cli.flags import rate as rate_flags
from qke.cli.flags import record as record_flags
from qke.cli.flags.shared import Parser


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
