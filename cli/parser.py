"""The commands and their flags."""

from qke.cli import lab_flags
from qke.cli.flags import Parser


def build_parser() -> Parser:
    parser = Parser(prog="qke")
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    lab_flags.add_commands(commands)
    return parser
