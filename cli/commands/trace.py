"""`qke trace`."""

from argparse import Namespace
from pathlib import Path

from qke.cli import flags
from qke.common.errors import InputError
from qke.common.monitoring.diagram import FORMS, render


def add_flags(command: flags.Parser) -> None:
    command.add_values(
        "files", Path, "FILE", "what --trace-out wrote; several services' files are merged by time"
    )
    command.add_choice("--format", FORMS, "of the diagram (text)", default="text")
    command.add_value("--round", flags.count, "N", "only this round")


def run(arguments: Namespace) -> int:
    from qke.common.monitoring.trace import merged, read_trace

    entries = merged([entry for path in arguments.files for entry in read_trace(path)])
    shown = [entry for entry in entries if arguments.round in (None, entry.round)]
    if not shown:
        of_round = f" of round {arguments.round}" if arguments.round else ""
        raise InputError(f"the trace holds no message{of_round}")
    print(render(shown, arguments.format))
    return 0
