"""The folders of a new link: certificates, configs and the two seeded stores."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from qke.common.certificates.authority import (
    LOOPBACK,
    SERVICES,
    Authority,
    host_name,
    read_certificate,
    write_private,
)
from qke.common.defaults import ROUND_BITS
from qke.common.errors import InputError
from qke.common.files.config import render_config
from qke.common.keys.seeding import RESERVE_BITS, seed_stores
from qke.common.randomness import Randomness
from qke.common.settings import ANY_HOST, CONFIGS, Address, validated

FOLDERS = (*SERVICES, "apps", "operator", "ca")
# A code that gains key has c < n/2, so this pays for a full round of any code.
SEED_BITS = ROUND_BITS // 2
_LOCAL = "127.0.0.1"
_DRAFT, _DECIDED = ".draft", ".decided"


class Ports(NamedTuple):
    channel: int
    bob: int
    alice_api: int
    bob_api: int
    alice_monitor: int
    bob_monitor: int
    channel_monitor: int

    @classmethod
    def starting_at(cls, base: int) -> "Ports":
        return cls(*range(base, base + len(cls._fields)))

    def api(self, role: str) -> Address:
        return Address(_LOCAL, getattr(self, f"{role}_api"))

    def monitor(self, role: str) -> Address:
        return Address(_LOCAL, getattr(self, f"{role}_monitor"))


@dataclass(frozen=True)
class Blueprint:
    ports: Ports
    # Config keys. Each goes to the services that know it.
    settings: Mapping[str, object] = field(default_factory=dict)
    # By role, for a service that others reach over a network.
    hosts: Mapping[str, str] = field(default_factory=dict)
    seed_bits: int = SEED_BITS
    reserve_bits: int = RESERVE_BITS
    # The users' own key, in place of random bits: `seed_bits` of it are κ, the rest the reserve.
    preshared: bytes | None = field(default=None, repr=False)
    # The key APIs and the monitors. Services without them start sooner.
    serves_http: bool = True


def create_link(folder: Path, blueprint: Blueprint) -> None:
    _check(folder, blueprint)
    for name in FOLDERS:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists, and qke never overwrites; name a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    # Drafted aside, so that a failure leaves no half of a link.
    with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as draft:
        _write_link({name: Path(draft) / name for name in FOLDERS}, blueprint)
        for name in FOLDERS:
            (Path(draft) / name).rename(folder / name)


def ensure_link(folder: Path, blueprint: Blueprint) -> bool:
    """Make the link unless it is there, and say whether this call did. Safe to kill and repeat.

    Each of its folders may be a volume, so no one rename can publish it. Each gets a draft of its
    own, and renaming the authority's decides: before that the drafts are dropped, after it used.
    """
    _check(folder, blueprint)
    homes = {name: folder / name for name in FOLDERS}
    drafts = {name: home / _DRAFT for name, home in homes.items()}
    decided = homes["ca"] / _DECIDED
    folder.mkdir(parents=True, exist_ok=True)
    for home in homes.values():
        home.mkdir(mode=0o700, exist_ok=True)
    with _opened(homes["ca"]) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if all(map(_is_unused, homes.values())):
            for draft in filter(Path.exists, drafts.values()):
                shutil.rmtree(draft)
            _write_link(drafts, blueprint)
            _sync(*drafts.values(), *homes.values())
            drafts["ca"].rename(decided)
            _sync(homes["ca"])
        if made := decided.exists():
            for name in FOLDERS:  # the authority's comes last
                _publish(decided if name == "ca" else drafts[name])
        _require_whole(folder)
    return made


def _check(folder: Path, blueprint: Blueprint) -> None:
    for host in blueprint.hosts.values():
        host_name(host)
    for key in blueprint.settings:
        if not any(key in config.model_fields for config in CONFIGS.values()):
            raise InputError(f"no service has a setting {key!r}")
    for role in SERVICES:
        validated(CONFIGS[role], _config(role, blueprint))
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a new folder")


def _is_unused(home: Path) -> bool:
    return all(path.name in (_DRAFT, "lost+found") for path in home.iterdir())


def _publish(draft: Path) -> None:
    if draft.exists():
        for file in list(draft.iterdir()):
            if (target := draft.parent / file.name).exists():
                raise InputError(f"{target} exists, and qke never overwrites; move it away")
            file.rename(target)
        draft.rmdir()
        _sync(draft.parent)


def _require_whole(folder: Path) -> None:
    """What the services need. The authority and the applications' files may be kept elsewhere."""
    needed = [f"{role}/{role}.{kind}" for role in SERVICES for kind in ("crt", "key")]
    needed += [f"{role}/{name}" for role in SERVICES for name in ("ca.crt", "config.toml")]
    remedy = "or delete all six folders (`docker compose down --volumes`) to start a new link"
    for name in ("alice/keys.db", "bob/keys.db", *needed):
        if not (folder / name).is_file():
            raise InputError(
                f"{folder} holds part of a link but no {name}, and qke never overwrites; "
                f"put back what is missing, {remedy}"
            )
    if len({read_certificate(folder / role / "ca.crt") for role in SERVICES}) > 1:
        raise InputError(f"{folder} mixes parts of different links; use those of one, {remedy}")


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync(*folders: Path) -> None:
    for folder in folders:
        with _opened(folder) as descriptor:
            os.fsync(descriptor)


def _write_link(folders: Mapping[str, Path], blueprint: Blueprint) -> None:
    for folder in folders.values():
        folder.mkdir(mode=0o700)
    paths = (folders["alice"] / "keys.db", folders["bob"] / "keys.db")
    stores = seed_stores(
        paths, Randomness(), blueprint.seed_bits, blueprint.reserve_bits, blueprint.preshared
    )
    authority = Authority.create(stores[0].state.link)
    for store in stores:
        store.close()
    for name, folder in folders.items():
        authority.save(folder, with_key=name == "ca")
    for role in SERVICES:
        hosts = [*LOOPBACK, *filter(None, [blueprint.hosts.get(role)])]
        authority.issue(folders[role] / role, role, role, hosts)
        config = render_config(role, _config(role, blueprint))
        write_private(folders[role] / "config.toml", config.encode())
    for application in ("alice-app", "bob-app"):
        authority.issue(folders["apps"] / application, "app", application)
    authority.issue(folders["operator"] / "operator", "operator", "operator")


def _config(role: str, blueprint: Blueprint) -> dict[str, object]:
    ports, hosts = blueprint.ports, blueprint.hosts
    known = CONFIGS[role].model_fields
    values = {key: value for key, value in blueprint.settings.items() if key in known}
    if role != "alice":
        values["listen"] = Address(interface_for(hosts.get(role)), getattr(ports, role))
    else:
        values.setdefault("bob", Address(hosts.get("bob", _LOCAL), ports.bob))
    if role != "channel":
        values["channel"] = Address(hosts.get("channel", _LOCAL), ports.channel)
        values["store"] = "keys.db"
    if blueprint.serves_http:
        if role != "channel":
            values["api_listen"] = ports.api(role)
        values["monitor_listen"] = ports.monitor(role)
    return values | {
        "ca": "ca.crt",
        "certificate": f"{role}.crt",
        "private_key": f"{role}.key",
    }


def interface_for(host: str | None) -> str:
    """Where a service listens so that this name reaches it."""
    if host is None or host == "localhost":
        return _LOCAL
    if host == "::1" or host.startswith("127."):
        return host
    if ":" in host:
        return "::"
    # A name may resolve to either kind of address.
    return "0.0.0.0" if host.replace(".", "").isdecimal() else ANY_HOST
