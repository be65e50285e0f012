"""The folder of a new network: its file, its links, and a node and an application for each site."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from qke.common.certificates.authority import (
    DEFAULT_DAYS,
    LOOPBACK,
    Authority,
    host_name,
    node_name,
    write_private,
)
from qke.common.certificates.holders import Holders
from qke.common.defaults import NETWORK_FILE
from qke.common.errors import InputError
from qke.common.files.config import render_config
from qke.common.keys.state import StoreState
from qke.common.keys.store import KeyStore
from qke.common.randomness import Randomness
from qke.common.service.setup import Blueprint, Ports, create_link, interface_for
from qke.common.settings import Address, parse_listen_address, rules_of
from qke.node.config import ROLE
from qke.node.network import Application, End, Link, Network, Site, site_name

# Small enough to watch a link run dry: some 4,000 keys in each direction.
_POOL_BITS = 1 << 21
# A pad is collected at once or never, and lost ones must not fill the room for waiting keys.
_PAD_SECONDS = 60
MOST_LINKS = 200
_LOCAL = "127.0.0.1"
# The network file comes last, so that it says that the rest is there.
_PARTS = ("ca", "apps", "operator", "sites", "links", NETWORK_FILE)


def parse_links(links: str | Sequence[str]) -> list[tuple[str, str]]:
    """From "paris-lyon,lyon-nice", or a list of such names."""
    names = links.replace(",", " ").split() if isinstance(links, str) else links
    if not 0 < len(names) <= MOST_LINKS:
        raise InputError(f"name 1 to {MOST_LINKS} links, as in paris-lyon,lyon-nice")
    pairs = []
    for name in names:
        if name.count("-") != 1:
            raise InputError(
                f"{name[:64]!r} is not a link; join two sites with one hyphen, as in paris-new_york"
            )
        first, second = map(site_name, name.split("-"))
        pairs.append((first, second))
    return pairs


def application_name(site: str) -> str:
    return f"{site}-app"


def create_network(
    folder: Path,
    pairs: Sequence[tuple[str, str]],
    settings: Mapping[str, object],
    seed_bits: int,
    ports: Iterator[int],
    hosts: Mapping[str, str] = {},
    api_host: str = _LOCAL,
) -> None:
    """`settings` and `seed_bits` are each link's. `hosts` is by site."""
    settings = {"pool_capacity_bits": _POOL_BITS, **settings}
    if not (rules := rules_of(settings)).traits.verifies_key:
        raise InputError(f"{rules.protocol} delivers no key to applications; use another protocol")
    sites = list(dict.fromkeys(site for pair in pairs for site in pair))
    for site in hosts:
        if site not in sites:
            raise InputError(f"{site!r} has a host but no link; correct its name")
        host_name(hosts[site])
    if hosts and (homeless := [site for site in sites if site not in hosts]):
        raise InputError(f"{homeless[0]} has no host; give one to every site, or to none")
    try:
        site_ports = {site: (next(ports), next(ports), next(ports)) for site in sites}
        link_ports = {pair: Ports(*[next(ports) for _ in Ports._fields]) for pair in pairs}
    except StopIteration:
        raise InputError("the ports run past 65535; lower --port-base") from None
    requires_epsilon = bool(settings.get("require_epsilon"))
    network = Network(
        site=[
            Site(name=site, address=Address(hosts.get(site, _LOCAL), site_ports[site][0]))
            for site in sites
        ],
        application=[Application(name=application_name(site), site=site) for site in sites],
        link=[_link(pair, link_ports[pair], requires_epsilon) for pair in pairs],
    )
    network.check()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a new folder")
    for name in _PARTS:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists, and qke never overwrites; name a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    # Drafted aside, so that a failure leaves no half of a network.
    with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as scratch:
        draft = Path(scratch)
        authority = _write_authority(draft, sites)
        for site in sites:
            host, (node_port, api_port, monitor_port) = hosts.get(site), site_ports[site]
            values: dict[str, object] = {
                "listen": Address(interface_for(host), node_port),
                "api_listen": parse_listen_address(f"{api_host}:{api_port}"),
                "monitor_listen": Address(_LOCAL, monitor_port),
                **{key: settings[key] for key in settings.keys() & {"key_lifetime"}},
            }
            _write_site(draft, site, authority, host, values)
        for link, (first, second) in zip(network.links, pairs, strict=True):
            roles = {"alice": first, "channel": first, "bob": second}
            link_hosts = {role: hosts[site] for role, site in roles.items() if hosts}
            blueprint = Blueprint(
                link_ports[first, second],
                {**settings, "key_lifetime": _PAD_SECONDS},
                link_hosts,
                seed_bits,
            )
            _write_link(draft, link, blueprint)
        (draft / NETWORK_FILE).write_text(network.render())
        for name in _PARTS:
            (draft / name).rename(folder / name)


def _link(pair: tuple[str, str], ports: Ports, requires_epsilon: bool) -> Link:
    ends = []
    for site, role in zip(pair, ("alice", "bob"), strict=True):
        home, name = Path("sites", site, "-".join(pair)), node_name(site)
        ends.append(
            End(
                site=site,
                api=ports.api(role),
                sae_id=name,
                ca=home / "ca.crt",
                certificate=home / f"{name}.crt",
                private_key=home / f"{name}.key",
            )
        )
    return Link(require_epsilon=requires_epsilon, end=ends)


def _write_authority(folder: Path, sites: Sequence[str]) -> Authority:
    authority = Authority.create(Randomness().token(8).hex())
    for name in ("ca", "apps", "operator"):
        (folder / name).mkdir(mode=0o700)
        authority.save(folder / name, with_key=name == "ca")
    for name in map(application_name, sites):
        authority.issue(folder / "apps" / name, "app", name)
    authority.issue(folder / "operator" / "operator", "operator", "operator")
    return authority


def _write_site(
    folder: Path, site: str, authority: Authority, host: str | None, values: dict[str, object]
) -> None:
    home, name = folder / "sites" / site, node_name(site)
    home.mkdir(mode=0o700, parents=True)
    authority.save(home)
    authority.issue(home / name, ROLE, name, [*LOOPBACK, *filter(None, [host])])
    # A link's kind of store, whose pools stay empty.
    KeyStore.create(
        home / "keys.db", StoreState(link=authority.link, role=name, secret=""), {}
    ).close()
    config: dict[str, object] = {
        "site": site,
        "network": f"../../{NETWORK_FILE}",
        **values,
        "store": "keys.db",
        "ca": "ca.crt",
        "certificate": f"{name}.crt",
        "private_key": f"{name}.key",
    }
    write_private(home / "config.toml", render_config(ROLE, config).encode())


def _write_link(folder: Path, link: Link, blueprint: Blueprint) -> None:
    home = folder / "links" / link.name
    create_link(home, blueprint)
    holders, authority = Holders(home), Authority.load(home / "ca")
    for end in link.ends:
        certificate = holders.issue(authority, end.sae_id, DEFAULT_DAYS, None)
        (folder / end.ca).parent.mkdir(mode=0o700)
        authority.save((folder / end.ca).parent)
        shutil.copy(certificate, folder / end.certificate)
        certificate.with_suffix(".key").rename(folder / end.private_key)
