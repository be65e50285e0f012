"""`qke alice`, `bob`, `channel` and `node`. Each imports only what its own role needs."""

import signal
import sys
from argparse import SUPPRESS, Namespace
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from qke.cli import flags
from qke.common.defaults import flag
from qke.common.posix import forbid_core_files


def add_flags(command: flags.Parser) -> None:
    from qke.common.settings import FILE_ONLY

    role = command.get_default("command")
    flags.add_config(command)
    command.add_choice("--log-format", ("text", "json"), "one line an event (text)")
    command.add_switch("--supervised", SUPPRESS)
    if role != "node":
        command.add_value("--trace-out", Path, "FILE", "add a JSON line for each message")
    if role == "channel":
        flags.add_conditions(command)
    elif role != "node":
        _add_party_flags(command, role)
    # The config checks their values.
    page = "networks" if role == "node" else "running"
    group = command.add_argument_group(f"the config's other keys, as in docs/{page}.md")
    for key in _config_of(role).model_fields:
        if not command.has_flag(flag(key)) and key not in FILE_ONLY:
            group.add_argument(flag(key), metavar="VALUE")


def _config_of(role: str) -> Any:
    from qke.common.settings import CONFIGS

    if role in CONFIGS:
        return CONFIGS[role]
    from qke.node.config import NodeConfig

    return NodeConfig


def _add_party_flags(party: flags.Parser, role: str) -> None:
    flags.add_rules(party, plans=role == "alice")
    if role == "alice":
        party.add_value("--rounds", flags.count, "N", "stop after N rounds")
    party.add_value(
        "--raw", Path, "PATH", "use this recording and exit, or each file that a folder gets"
    )
    flags.add_raw_form(party)
    party.add_argument("--key-out", type=Path, help=SUPPRESS)
    party.add_switch("--json", "log to standard error, and end with one JSON object")


def run(arguments: Namespace) -> int:
    from qke.common.files.config import ConfigFile
    from qke.common.log import Log
    from qke.common.transport.lifetime import run_service, stop_with_standard_input, survive_hangups

    forbid_core_files()
    # Until the event loop takes over, nothing needs tidying.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    if arguments.supervised:
        stop_with_standard_input()
    role = arguments.command
    file = ConfigFile(arguments.config)
    config = file.load(role, _config_of(role), vars(arguments))
    log = Log(role, config.log_format, sys.stderr if getattr(arguments, "json", False) else None)
    survive_hangups(partial(log.event, "notice"))
    # A supervisor counts the rounds from the log, so it must get every line.
    with log.hearing_libraries(), nullcontext() if arguments.supervised else log.queued():
        for warning in file.warnings:
            log.problem("config", warning)
        if role == "channel":
            from qke.channel.service import serve

            run_service(serve(config, log))
            return 0
        if role == "node":
            from qke.node.service import serve_node

            run_service(serve_node(config, log))
            return 0
        from qke.cli.commands.party import run_party

        return run_party(role, config, log, arguments)
