"""The flags of the commands that set up, run and watch a link."""

import argparse
from pathlib import Path

from qke.cli.flags import shared
from qke.cli.flags.shared import Commands, Parser, add_command, add_json, count_from
from qke.common.defaults import PORT_BASE, flag
from qke.common.limits import MAX_MU, MAX_ROUND_BITS

_seed_bits = count_from(1, 1 << 30)


def add_commands(commands: Commands) -> None:
    _add_demo(commands)
    _add_init(commands)
    for role in ("alice", "bob"):
        _add_party(commands, role)
    channel = add_command(commands, "channel", "service", "run the simulated quantum channel")
    _add_service(channel, "channel")
    shared.add_conditions(channel)
    status = add_command(commands, "status", "status", "show a party's pool, totals and last abort")
    _add_config(status)
    add_json(status)


def _add_demo(commands: Commands) -> None:
    demo = add_command(commands, "demo", "demo", "run all three services here and compare the keys")
    shared.add_conditions(demo)
    _add_rules(demo, plans=True)
    demo.add_argument(
        "--rounds", type=shared.count, metavar="N", help="rounds to run (10; 3 for finite-key)"
    )
    _add_seed_bits(demo)
    demo.add_argument("--trace", action="store_true", help="print each message of each round")
    demo.add_argument("--key-out", type=Path, metavar="DIR", help="write alice.key and bob.key")
    demo.add_argument("--web", action="store_true", help="keep running, and serve a live page")
    demo.add_argument(
        "--web-port", type=count_from(1, 65535), metavar="N", help="its port (any free one)"
    )
    for role in ("alice", "bob"):
        demo.add_argument(
            f"--{role}-raw", type=Path, metavar="FILE", help=f"{role.title()}'s recording"
        )
    demo.add_argument(
        "--raw", type=Path, metavar="FILE", help="one table with both parties' columns"
    )
    _add_raw_form(demo)
    add_json(demo)


def _add_init(commands: Commands) -> None:
    init = add_command(
        commands, "init", "init", "make the certificates, configs and stores of a link"
    )
    init.add_argument("folder", type=Path, metavar="DIR")
    init.add_argument(
        "--if-missing", action="store_true", help="keep a link that is there; fill empty folders"
    )
    init.add_argument(
        "--port-base",
        type=count_from(1, 65529),
        default=PORT_BASE,
        metavar="N",
        help="the first of seven ports (7400)",
    )
    _add_seed_bits(init)
    init.add_argument(
        "--preshared", type=Path, metavar="FILE", help="your own preshared key, as raw bytes"
    )
    shared.add_conditions(init)
    _add_rules(init, plans=True)
    for role in ("alice", "bob", "channel"):
        init.add_argument(
            f"--{role}-host", metavar="HOST", help=f"the name by which others reach {role}"
        )


def _add_party(commands: Commands, role: str) -> None:
    party = add_command(commands, role, "service", f"run {role.title()}'s service")
    _add_service(party, role)
    _add_rules(party, plans=role == "alice")
    if role == "alice":
        party.add_argument("--rounds", type=shared.count, metavar="N", help="stop after N rounds")
    party.add_argument(
        "--raw", type=Path, metavar="FILE", help="use this recording, not the channel, and exit"
    )
    _add_raw_form(party)
    party.add_argument("--key-out", type=Path, help=argparse.SUPPRESS)
    party.add_argument(
        "--json", action="store_true", help="log to standard error, and end with one JSON object"
    )


def _add_config(command: Parser) -> None:
    command.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="a config.toml from `qke init`"
    )


def _add_service(service: Parser, role: str) -> None:
    _add_config(service)
    service.add_argument(
        "--log-format", type=str.lower, choices=("text", "json"), help="one line an event (text)"
    )
    service.add_argument("--supervised", action="store_true", help=argparse.SUPPRESS)
    service.on_use = lambda: _add_config_keys(service, role)


def _add_config_keys(service: Parser, role: str) -> None:
    """The config checks their values."""
    from qke.common.settings import CONFIGS

    group = service.add_argument_group("the config's other keys, as in docs/running.md")
    for key in CONFIGS[role].model_fields:
        if not service.has_flag(flag(key)):
            group.add_argument(flag(key), metavar="VALUE")


def _add_seed_bits(command: Parser) -> None:
    command.add_argument(
        "--seed-bits", type=_seed_bits, metavar="N", help="preshared bits κ (a full round's)"
    )


def _add_rules(command: Parser, plans: bool) -> None:
    command.add_argument(
        "--protocol",
        type=str.lower,
        choices=("improved", "original", "finite-key"),
        help="the protocol (improved)",
    )
    command.add_argument(
        "--code", metavar="NAME", help="a code's name, a matrix file, or auto (auto)"
    )
    command.add_argument("--code2", metavar="NAME", help="a different C2, for privacy")
    command.add_argument(
        "--mu", type=count_from(0, MAX_MU), metavar="N", help="check bits a block (20)"
    )
    command.add_argument(
        "--epsilon", type=shared.epsilon, metavar="E", help="finite-key's bound for a round (1e-10)"
    )
    shared.add_source(command)
    if plans:
        command.add_argument(
            "--round-bits",
            type=count_from(1, MAX_ROUND_BITS),
            metavar="N",
            help="block bits a round (1.22e6), or sifted bits for finite-key (1e7)",
        )


def _add_raw_form(command: Parser) -> None:
    command.add_argument(
        "--raw-format",
        type=str.lower,
        choices=("auto", "table", "text", "npy", "packed"),
        default="auto",
        help="the form of a recording (auto)",
    )
    shared.add_bit_order(command)
    command.add_argument(
        "--columns",
        metavar="ROLE=NAME,…",
        help="a table's columns, as in bit=q,basis=m; bob.bit=r is for one party alone",
    )
    command.add_argument(
        "--allow-no-errors",
        action="store_true",
        help="take sifted recordings that agree in every bit, as from a simulation without noise",
    )
