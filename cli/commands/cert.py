"""`qke cert issue` and `qke cert renew`."""

import re
from argparse import Namespace
from pathlib import Path

from qke.common.errors import InputError
from qke.common.network.certificates import (
    DEFAULT_DAYS,
    SERVICES,
    Authority,
    Holder,
    write_certificate,
)

# A name is also a file's name and a part of a URL.
_APPLICATION = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_RESERVED = (*SERVICES, "operator", "ca")


def run(arguments: Namespace) -> int:
    folder, days = arguments.folder, arguments.days or DEFAULT_DAYS
    if not (folder / "ca").is_dir():
        raise InputError(f"{folder} has no ca folder; name the folder that `qke init` made")
    authority = Authority.load(folder / "ca")
    if arguments.action == "issue":
        _issue(authority, folder / "apps", arguments.name, days)
    else:
        hosts = {role: getattr(arguments, f"{role}_host") for role in SERVICES}
        _renew(authority, folder, arguments.only, hosts, days)
    return 0


def _issue(authority: Authority, apps: Path, name: str, days: int) -> None:
    if not _APPLICATION.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name an application; use up to 64 of A-Z, a-z, 0-9, '.', '_' and "
            "'-', and begin with a letter or a digit"
        )
    if name.lower() in _RESERVED:
        raise InputError(f"{name!r} names a part of the link; choose another, such as {name}-vpn")
    certificate, key = apps / f"{name}.crt", apps / f"{name}.key"
    if certificate.exists():
        raise InputError(
            f"{certificate} exists, and qke never overwrites; "
            "choose another name, or run `qke cert renew`"
        )
    if key.exists():
        raise InputError(f"{key} exists, and qke never overwrites; choose another name, or move it")
    apps.mkdir(mode=0o700, exist_ok=True)
    authority.issue(apps / name, "app", name, days=days)
    if not (apps / "ca.crt").exists():
        authority.save(apps)
    print(f"Issued {certificate} and {key}. Give both to the application, with {apps / 'ca.crt'}.")


def _renew(
    authority: Authority, folder: Path, only: list[str], hosts: dict[str, list[str]], days: int
) -> None:
    paths = _certificates_in(folder)
    named = [*only, *(role for role in SERVICES if hosts[role])]
    for name in named:
        if name not in {path.stem for path in paths}:
            place = folder / (name if name in _RESERVED else "apps")
            raise InputError(f"{name!r} has no certificate to renew in {place}; copy it there")
    if not paths:
        raise InputError(f"{folder} holds no certificate; copy one back, as in bob/bob.crt")
    # All are signed before any is written, so that a refusal changes nothing.
    renewed = {
        path: authority.renewed(path, hosts.get(path.parent.name, []), days)
        for path in paths
        if not only or path.stem in named
    }
    for path, certificate in renewed.items():
        write_certificate(path, certificate)
    for path, certificate in renewed.items():
        names = ", ".join(Holder.of(certificate).hosts)
        until = f"{certificate.not_valid_after_utc:%Y-%m-%d}"
        print(f"Renewed {path} until {until}{f', for {names}' if names else ''}")
    print("A service reads its certificate when it starts, so restart each one in turn.")


def _certificates_in(folder: Path) -> list[Path]:
    own = [folder / name / f"{name}.crt" for name in (*SERVICES, "operator")]
    applications = [
        path
        for path in sorted((folder / "apps").glob("*.crt"))
        if path.stem != "ca" and _APPLICATION.fullmatch(path.stem)
    ]
    return [path for path in (*own, *applications) if path.is_file()]
