"""The flags of preshare."""

from pathlib import Path

from qke.cli.flags.shared import Commands, add_command


def add_commands(commands: Commands) -> None:
    preshare = add_command(commands, "preshare", "preshare", "top up or revive the preshared key")
    actions = preshare.add_subparsers(
        title="actions", dest="action", metavar="ACTION", required=True
    )
    add = add_command(actions, "add", "preshare", "give a stopped party a file of random bytes")
    add.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="Alice's or Bob's config.toml"
    )
    add.add_argument(
        "key_file", type=Path, metavar="KEYFILE", help="raw bytes, the same at both parties"
    )
