"""`qke status`."""

from __future__ import annotations

import json
import os
from argparse import Namespace
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qke.cli import flags
from qke.common.errors import InputError

if TYPE_CHECKING:
    from qke.common.settings import PartyConfig

_NEW_KEY = {
    True: "has an ε",
    False: "has no ε: {why_no_epsilon}",
    None: "the next calibration settles whether it has an ε",
}


def add_flags(command: flags.Parser) -> None:
    where = command.add_mutually_exclusive_group(required=True)
    where.add_argument(
        "folder",
        type=Path,
        nargs="?",
        metavar="DIR",
        help="the folder from `qke init`, or a party's",
    )
    where.add_argument("--config", type=Path, metavar="FILE", help="a party's config.toml")
    command.add_choice("--side", ("alice", "bob"), "whose store in DIR (the first that is there)")
    flags.add_json(command)


def run(arguments: Namespace) -> int:
    from qke.common.files.config import ConfigFile
    from qke.common.keys.store import KeyStore
    from qke.common.monitoring.status import status

    path = arguments.config or config_in(arguments.folder, arguments.side)
    config = party_config(path)
    if arguments.side and (other := ConfigFile(path).role) != arguments.side:
        raise InputError(f"{path} is {other}'s config; leave out --side, or name the link's folder")
    with closing(KeyStore.inspect(config.store)) as store:
        state = status(store, config)
    print(json.dumps(state) if arguments.json else describe_status(state))
    return 0


def config_in(folder: Path, side: str | None) -> Path:
    if folder.is_file():
        return folder
    parties = [folder / role for role in ([side] if side else ["alice", "bob"])]
    # A folder may keep the config of a party whose store has moved to its own host.
    parties.sort(key=lambda party: not os.access(party / "keys.db", os.R_OK))
    for party in (*parties, folder):
        if os.access(party / "config.toml", os.R_OK):
            return party / "config.toml"
    raise InputError(f"there is no {parties[0]}/config.toml; name the folder that `qke init` made")


def party_config(path: Path) -> PartyConfig:
    from qke.common.files.config import ConfigFile
    from qke.common.settings import CONFIGS

    file = ConfigFile(path)
    if file.role not in ("alice", "bob"):
        raise InputError(f"{file.path} names no key store; use Alice's or Bob's config")
    config: PartyConfig = file.load(file.role, CONFIGS[file.role])
    return config


def describe_status(state: dict[str, Any]) -> str:
    totals, abort = state["totals"], state["last_abort"]
    rows = [
        ("Party", f"{state['role']} of link {state['link']}"),
        ("Last round committed", f"{state['last_round']:,}"),
        ("Pool", f"{state['pool_bits']:,} bits"),
    ]
    for protocol, part in state["pool_by_protocol"].items():
        bound = f", ε ≤ {part['epsilon']:.2g} a round" if part["epsilon"] else ""
        rows.append((f"  from {protocol}", f"{part['bits']:,} bits{bound}"))
    unbounded = sum(
        part["bits"] for part in state["pool_by_protocol"].values() if not part["epsilon"]
    )
    if unproved := min(unbounded, state["pool_bits_without_epsilon"]):
        rows.append(("  with no ε", f"{unproved:,} bits"))
    rows += [
        ("Waiting for collection", f"{state['waiting_bits']:,} bits"),
        ("Preshared key κ", f"{state['preshared_bits']:,} bits"),
        ("Reserve for tags", f"{state['auth_bits']:,} bits"),
        ("Rounds", f"{totals['rounds']:,}, of which {totals['rounds_aborted']:,} aborted"),
        ("Void rounds", f"{totals['rounds_void']:,}, which cost their tag keys"),
        ("Key made", f"{totals['key_bits']:,} bits, net {totals['net_key_bits']:,}"),
        ("Key drawn", f"{totals['drawn_bits']:,} bits"),
        ("New key", _NEW_KEY[state["has_epsilon"]].format_map(state)),
        (
            "Sum of ε",
            f"{state['epsilon_sum']:.3g}" if state["epsilon_sum"] else "no round with an ε",
        ),
        *(("  assuming", assumption) for assumption in state["assumptions"]),
        ("Last abort", _describe_abort(abort) if abort else "none"),
    ]
    if state["added_bits"]:
        rows.append(("Added key", f"{state['added_bits']:,} bits wait for the other party's file"))
    if state["needs_preshared_key"]:
        rows.append(("Needs preshared key", state["why_preshared_key"]))
    if state["requires_epsilon"]:
        rows.append(("Withheld", f"{state['withheld_bits']:,} bits without an ε"))
    if state["warning"]:
        rows.append(("Warning", state["warning"]))
    return "\n".join(f"{label:<24}{value}" for label, value in rows)


def _describe_abort(abort: dict[str, Any]) -> str:
    when = datetime.fromtimestamp(abort["time"], UTC)
    cause = f"{abort['reason']}: {abort['detail']}"
    return f"round {abort['round']} at {when:%Y-%m-%d %H:%M:%S} UTC, {cause}"
