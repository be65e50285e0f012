"""The folders of a new link: certificates, configs and the two seeded stores."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from qke.common.errors import InputError
from qke.common.files.config import render_config
from qke.common.keys.seeding import RESERVE_BITS, seed_stores
from qke.common.link.certificates import LOOPBACK, SERVICES, Authority, host_name, write_private
from qke.common.randomness import Randomness
from qke.common.settings import CONFIGS, ROUND_BITS, Address

FOLDERS = (*SERVICES, "apps", "operator", "ca")
# A code that gains key has c < n/2, so this pays for a full round of any code.
SEED_BITS = ROUND_BITS // 2
_LOCAL = "127.0.0.1"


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


def create_link(folder: Path, blueprint: Blueprint) -> None:
    for host in blueprint.hosts.values():
        host_name(host)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a new folder")
    for name in FOLDERS:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists, and qke never overwrites; name a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    # Drafted aside, so that a failure leaves no half of a link.
    with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as draft:
        _write_link(Path(draft), blueprint)
        for name in FOLDERS:
            (Path(draft) / name).rename(folder / name)


def _write_link(folder: Path, blueprint: Blueprint) -> None:
    for name in FOLDERS:
        (folder / name).mkdir(mode=0o700)
    paths = (folder / "alice" / "keys.db", folder / "bob" / "keys.db")
    stores = seed_stores(paths, Randomness(), blueprint.seed_bits, blueprint.reserve_bits)
    authority = Authority.create(stores[0].books.link)
    for store in stores:
        store.close()
    for name in FOLDERS:
        authority.save(folder / name, with_key=name == "ca")
    for role in SERVICES:
        hosts = [*LOOPBACK, *filter(None, [blueprint.hosts.get(role)])]
        authority.issue(folder / role / role, role, role, hosts)
        config = render_config(role, _config(role, blueprint))
        write_private(folder / role / "config.toml", config.encode())
    for application in ("alice-app", "bob-app"):
        authority.issue(folder / "apps" / application, "app", application)
    authority.issue(folder / "operator" / "operator", "operator", "operator")


def _config(role: str, blueprint: Blueprint) -> dict[str, object]:
    ports, hosts = blueprint.ports, blueprint.hosts
    known = CONFIGS[role].model_fields
    values = {key: value for key, value in blueprint.settings.items() if key in known}
    if role != "alice":
        values["listen"] = Address(_interface(hosts.get(role)), getattr(ports, role))
    else:
        values["bob"] = Address(hosts.get("bob", _LOCAL), ports.bob)
    if role != "channel":
        values["channel"] = Address(hosts.get("channel", _LOCAL), ports.channel)
        values |= {"api_listen": ports.api(role), "store": "keys.db"}
    return values | {
        "monitor_listen": ports.monitor(role),
        "ca": "ca.crt",
        "certificate": f"{role}.crt",
        "private_key": f"{role}.key",
    }


def _interface(host: str | None) -> str:
    """Where a service listens so that this name reaches it."""
    if host is None or host == "localhost":
        return _LOCAL
    if host == "::1" or host.startswith("127."):
        return host
    return "::" if ":" in host else "0.0.0.0"
