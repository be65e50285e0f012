"""Finding a link's services and an application's certificate from the folder of `qke init`."""

import os
from pathlib import Path

from qke.common.defaults import NETWORK_FILE, PORT_BASE
from qke.common.delivery.client import KeyClient, credentials_in
from qke.common.errors import InputError
from qke.common.files.config import ConfigFile
from qke.common.service.setup import Ports
from qke.common.settings import CONFIGS, Address, parse_address

_DEFAULT_PORTS = Ports.starting_at(PORT_BASE)
_PEER = {"alice": "bob", "bob": "alice"}


def service_address(folder: Path, role: str, service: str, given: str | None) -> Address:
    """A party's `api` or `monitor`: as given, or as in its config, or where init puts it."""
    if given:
        return parse_address(given)
    default: Address = getattr(_DEFAULT_PORTS, service)(role)
    return _configured(folder, role, f"{service}_listen") or default


def node_address(
    folder: Path, given: str | None, application: str | None, flag: str
) -> Address | None:
    """In a network's folder: the key API at that application's site, unless one is given."""
    if given or not (folder / NETWORK_FILE).exists():
        return None
    from qke.lab.network import NetworkFolder

    network = NetworkFolder(folder, checks_files=False)
    if not (home := network.network.application.get(application or "")):
        names = ", ".join(list(network.network.application)[:8])
        raise InputError(f"in a network, {flag} must name one of its applications: {names}")
    return network.address(home.site, "api")


def channel_address(folder: Path, given: str | None) -> Address:
    if given:
        return parse_address(given)
    return (
        _configured(folder, "channel", "listen")
        or _configured(folder, "alice", "channel")
        or _configured(folder, "bob", "channel")
        or Address("127.0.0.1", _DEFAULT_PORTS.channel)
    )


def key_client(
    folder: Path, side: str, address: Address, app: str | None = None, other: str | None = None
) -> KeyClient:
    """An application's own machine may hold only the apps folder, so `folder` may be that."""
    apps, peer = folder / "apps" if (folder / "apps").is_dir() else folder, _PEER[side]
    credentials = credentials_in(apps, app or f"{side}-app")
    if not credentials.ca.exists():
        raise InputError(f"{folder} holds no apps/ca.crt; name the folder that `qke init` made")
    if not credentials.certificate.exists():
        remedy = "check the name, or run `qke cert issue`"
        if not app and credentials_in(apps, f"{peer}-app").certificate.exists():
            remedy = f"{peer}-app's is here, so give --side {peer}"
        raise InputError(f"there is no {credentials.certificate}; {remedy}")
    return KeyClient(address, credentials, other or f"{peer}-app")


def _configured(folder: Path, role: str, key: str) -> Address | None:
    path = folder / role / "config.toml"
    if not os.access(path, os.R_OK):
        return None
    address: Address | None = getattr(ConfigFile(path).load(role, CONFIGS[role]), key)
    if address is None:
        raise InputError(f"{path} sets no {key}; add it and restart {role}, or give the address")
    return address.dialled_here
