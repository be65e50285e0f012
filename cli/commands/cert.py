"""`qke cert issue`, `renew`, `revoke` and `list`."""

from __future__ import annotations

import fcntl
import json
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from qke.cli import flags
from qke.cli.columns import columns
from qke.common.errors import InputError

if TYPE_CHECKING:
    from qke.common.certificates.authority import Authority
    from qke.common.certificates.holders import Holders


def add_flags(command: flags.Parser) -> None:
    actions = command.add_actions()

    issue = flags.add_command(actions, "issue", "certify an application, or a revoked holder anew")
    _add_shared(issue)
    name = issue.add_argument(
        "name", metavar="NAME", help="its SAE ID at the key API (with --csr, the request's CN)"
    )
    # With nargs="?", argparse would refuse a NAME that follows a flag.
    name.required = False
    issue.add_value("--csr", Path, "FILE", "certify the key in this request, and make none")

    renew = flags.add_command(actions, "renew", "renew certificates, and leave the pools alone")
    _add_shared(renew)
    renew.add_value(
        "--only",
        str,
        "NAME",
        "just this service or application; may be repeated (all in DIR)",
        action="append",
        default=[],
    )
    for role in ("alice", "bob", "channel"):
        renew.add_value(
            f"--{role}-host",
            str,
            "HOST",
            f"one more name by which others reach {role}; may be repeated",
            action="append",
            default=[],
        )

    revoke = flags.add_command(actions, "revoke", "end a holder's certificates, with no restart")
    flags.add_folder(revoke)
    revoke.add_value("name", str, "NAME", "an application, a service or operator")

    listing = flags.add_command(actions, "list", "show each holder, its expiry and its state")
    flags.add_folder(listing)
    flags.add_json(listing)


def _add_shared(command: flags.Parser) -> None:
    flags.add_folder(command)
    command.add_value("--days", flags.count_from(1, 7300), "N", "how long it is valid (825)")


def run(arguments: Namespace) -> int:
    from qke.common.certificates.authority import Authority
    from qke.common.certificates.holders import Holders

    folder = arguments.folder
    if arguments.action == "list":
        _list(Holders(folder), arguments.json)
        return 0
    if not (folder / "ca").is_dir():
        raise InputError(f"{folder} has no ca folder; name the folder that `qke init` made")
    authority = Authority.load(folder / "ca")
    with (folder / "ca" / "ca.key").open("rb") as lock:
        # Of two revocations at once, the later list would lack the earlier's entries.
        fcntl.flock(lock, fcntl.LOCK_EX)
        action = {"issue": _issue, "renew": _renew, "revoke": _revoke}[arguments.action]
        action(Holders(folder), authority, arguments)
    return 0


def _issue(holders: Holders, authority: Authority, arguments: Namespace) -> None:
    from qke.common.certificates.authority import DEFAULT_DAYS, SERVICES
    from qke.common.certificates.pem import common_name, read_request

    request, name = read_request(arguments.csr) if arguments.csr else None, arguments.name
    if name is None and not (name := request and common_name(request.subject)):
        raise InputError("give a NAME, or with --csr a request that has one common name")
    path = holders.issue(authority, name, arguments.days or DEFAULT_DAYS, request)
    issued = f"{path} for {name}" if request else f"{path} and {path.with_suffix('.key')}"
    if name in SERVICES:
        print(f"Issued {issued}. Restart {name} with its new key and certificate.")
    else:
        print(
            f"Issued {issued}. Give {'it' if request else 'both'} to the application, "
            f"with {path.with_name('ca.crt')}."
        )


def _renew(holders: Holders, authority: Authority, arguments: Namespace) -> None:
    from qke.common.certificates.authority import DEFAULT_DAYS, SERVICES, Holder

    hosts = {role: getattr(arguments, f"{role}_host") for role in SERVICES}
    renewed = holders.renew(authority, arguments.only, hosts, arguments.days or DEFAULT_DAYS)
    for path, certificate in renewed.items():
        names = ", ".join(Holder.of(certificate).hosts)
        until = f"{certificate.not_valid_after_utc:%Y-%m-%d}"
        print(f"Renewed {path} until {until}{f', for {names}' if names else ''}")
    print("A service reads its certificate when it starts, so restart each one in turn.")


def _revoke(holders: Holders, authority: Authority, arguments: Namespace) -> None:
    count, lists = holders.revoke(authority, arguments.name)
    print(
        f"Revoked {count} certificate(s) of {arguments.name}. Services that run from "
        f"{arguments.folder} follow within seconds.\n"
        f"For a service on another host, copy {lists[0]} beside its ca.crt.\n"
        f"`qke cert issue` can now give {arguments.name} a new key."
    )


def _list(holders: Holders, as_json: bool) -> None:
    from cryptography.x509 import SubjectKeyIdentifier

    from qke.common.certificates.authority import Holder, validity

    # One row a key: a renewal stands for the certificates before it.
    latest = {}
    for certificate in holders.certificates():
        holder, key = Holder.of(certificate), certificate.public_key()
        latest[holder.name, SubjectKeyIdentifier.from_public_key(key)] = {
            "name": holder.name,
            "role": holder.role,
            "expires": f"{certificate.not_valid_after_utc:%Y-%m-%d}",
            "state": "revoked" if certificate in holders.revoked else validity(certificate),
            "serial": f"{certificate.serial_number:X}",
        }
    rows = sorted(latest.values(), key=lambda row: (row["role"] == "app", row["name"]))
    fields = ("name", "role", "expires", "state")
    print(json.dumps({"certificates": rows}) if as_json else columns(fields, rows))
