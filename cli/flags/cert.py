"""The flags of cert."""

from pathlib import Path

from qke.cli.flags.shared import Commands, Parser, add_command, count_from


def add_commands(commands: Commands) -> None:
    cert = add_command(commands, "cert", "cert", "issue and renew a link's certificates")
    actions = cert.add_subparsers(title="actions", dest="action", metavar="ACTION", required=True)

    issue = add_command(actions, "issue", "cert", "make a certificate for another application")
    _add_shared(issue)
    issue.add_argument("name", metavar="NAME", help="its identity (SAE ID) at the key API")

    renew = add_command(actions, "renew", "cert", "renew certificates, and leave the pools alone")
    _add_shared(renew)
    renew.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="NAME",
        help="just this service or application; may be repeated (all in DIR)",
    )
    for role in ("alice", "bob", "channel"):
        renew.add_argument(
            f"--{role}-host",
            action="append",
            default=[],
            metavar="HOST",
            help=f"one more name by which others reach {role}; may be repeated",
        )


def _add_shared(command: Parser) -> None:
    command.add_argument("folder", type=Path, metavar="DIR", help="the folder from `qke init`")
    command.add_argument(
        "--days", type=count_from(1, 7300), metavar="N", help="how long it is valid (825)"
    )
