"""The flags of cert."""

from pathlib import Path

from qke.cli.flags.shared import Commands, Parser, add_command, add_json, count_from


def add_commands(commands: Commands) -> None:
    cert = add_command(
        commands, "cert", "cert", "issue, renew, revoke and list a link's certificates"
    )
    actions = cert.add_subparsers(title="actions", dest="action", metavar="ACTION", required=True)

    issue = add_command(
        actions, "issue", "cert", "certify an application, or a revoked holder anew"
    )
    _add_shared(issue)
    name = issue.add_argument(
        "name", metavar="NAME", help="its SAE ID at the key API (with --csr, the request's CN)"
    )
    # With nargs="?", argparse would refuse a NAME that follows a flag.
    name.required = False
    issue.add_argument(
        "--csr", type=Path, metavar="FILE", help="certify the key in this request, and make none"
    )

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

    revoke = add_command(actions, "revoke", "cert", "end a holder's certificates, with no restart")
    _add_folder(revoke)
    revoke.add_argument("name", metavar="NAME", help="an application, a service or operator")

    listing = add_command(actions, "list", "cert", "show each holder, its expiry and its state")
    _add_folder(listing)
    add_json(listing)


def _add_folder(command: Parser) -> None:
    command.add_argument("folder", type=Path, metavar="DIR", help="the folder from `qke init`")


def _add_shared(command: Parser) -> None:
    _add_folder(command)
    command.add_argument(
        "--days", type=count_from(1, 7300), metavar="N", help="how long it is valid (825)"
    )
