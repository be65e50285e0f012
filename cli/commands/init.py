"""`qke init`."""

from __future__ import annotations

import shlex
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from qke.cli import flags
from qke.cli.choices import chosen_settings
from qke.common.defaults import AUTO, PORT_BASE
from qke.common.errors import InputError

if TYPE_CHECKING:
    pass


def add_flags(command: flags.Parser) -> None:
    command.add_argument("folder", type=Path, metavar="DIR")
    command.add_switch("--if-missing", "keep a link that is there; fill empty folders")
    command.add_value(
        "--port-base",
        flags.count_from(1, 65529),
        "N",
        "the first of seven ports (7400)",
        default=PORT_BASE,
    )
    command.add_switch("--for-tests", "let the operator script faults of the key APIs")
    command.add_value("--preshared", Path, "FILE", "your own preshared key, as raw bytes")
    add_link_flags(command)
    for role in ("alice", "bob", "channel"):
        command.add_value(f"--{role}-host", str, "HOST", f"the name by which others reach {role}")


def add_link_flags(command: flags.Parser) -> None:
    """Those that `qke network init` takes too."""
    flags.add_seed_bits(command)
    flags.add_conditions(command)
    flags.add_rules(command, plans=True)


def run(arguments: Namespace) -> int:
    from qke.common.certificates.authority import SERVICES
    from qke.common.keys.preshared import read_key_file
    from qke.common.service.setup import Blueprint, Ports, create_link, ensure_link

    settings = chosen_settings(arguments) | ({"for_tests": True} if arguments.for_tests else {})
    seed_bits = arguments.seed_bits or default_seed_bits(settings)
    preshared = None
    # The file may have been deleted since it made the link that is to be kept.
    is_kept = arguments.if_missing and (arguments.folder / "alice" / "keys.db").exists()
    if arguments.preshared and not is_kept:
        preshared = read_key_file(arguments.preshared)
        seed_bits = _kappa_share(8 * len(preshared), arguments.seed_bits)
    check_code(settings, seed_bits)
    hosts = {role: host for role in SERVICES if (host := getattr(arguments, f"{role}_host"))}
    ports = Ports.starting_at(arguments.port_base)
    blueprint = Blueprint(ports, settings, hosts, seed_bits, preshared=preshared)
    if arguments.if_missing:
        made = ensure_link(arguments.folder, blueprint)
        print(f"{'Made a' if made else 'Kept the'} link in {arguments.folder}.")
        return 0
    create_link(arguments.folder, blueprint)
    print(f"Made a link in {arguments.folder}. Start its services, in any order:\n")
    for role in ("channel", "bob", "alice"):
        print(f"  qke {role} --config {shlex.quote(str(arguments.folder / role / 'config.toml'))}")
    return 0


def _kappa_share(bits: int, asked: int | None) -> int:
    from qke.common.keys.refill import tag_share
    from qke.common.keys.state import TAG_KEY_BITS

    if asked and asked > bits - TAG_KEY_BITS:
        raise InputError(
            f"--preshared gives {bits:,} bits and the tags need {TAG_KEY_BITS} of them; "
            "lower --seed-bits, or use a longer file"
        )
    return asked or bits - tag_share(bits)


def default_seed_bits(settings: dict[str, object]) -> int:
    from qke.common.service.setup import SEED_BITS
    from qke.common.settings import rules_of

    rules = rules_of(settings)
    return max(SEED_BITS, rules.full_round_bits // 2 if rules.traits.uses_paper_codes else 0)


def check_code(settings: dict[str, object], seed_bits: int) -> None:
    from qke.common.settings import rules_of

    rules = rules_of(settings)
    if rules.code != AUTO or rules.code2:
        # Only now, since it loads the compiler.
        from qke.alice.planning.paper_sizing import check_settings
        from qke.common.protocol.agreed_code import fixed_code

        check_settings(rules, fixed_code(rules), seed_bits)
