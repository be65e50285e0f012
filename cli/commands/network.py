"""`qke network init` and `qke network run`."""

from __future__ import annotations

import json
import shlex
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from qke.cli import flags
from qke.cli.choices import chosen_settings
from qke.cli.columns import columns
from qke.cli.commands import init
from qke.common.defaults import NETWORK_FILE
from qke.common.errors import InputError

if TYPE_CHECKING:
    from qke.lab.network import NetworkFolder

_PORT_BASE = 7500


def add_flags(command: flags.Parser) -> None:
    actions = command.add_actions()

    make = flags.add_command(
        actions, "init", "make the links, and each site's node and application"
    )
    make.epilog = "The flags of `qke init` hold for every link."
    make.add_argument("folder", type=Path, metavar="DIR")
    make.add_value("--links", str, "A-B,B-C", "the links, each between two sites", required=True)
    make.add_value("--hosts", str, "A=HOST,…", "the name by which others reach each site")
    make.add_value(
        "--api-host",
        str,
        "HOST",
        "where the nodes' key APIs listen (127.0.0.1)",
        default="127.0.0.1",
    )
    make.add_switch("--if-missing", "keep a network that is there")
    make.add_value(
        "--port-base",
        flags.count_from(1, 65535),
        "N",
        f"the first port; a site takes three, and a link seven ({_PORT_BASE})",
        default=_PORT_BASE,
    )
    make.add_value("--pool-capacity-bits", flags.count, "N", "of each link (2,097,152)")
    make.add_argument(
        "--require-epsilon", action="store_const", const=True, help="serve only key with an ε"
    )
    init.add_link_flags(make)
    flags.add_json(make)

    start = flags.add_command(actions, "run", "run a network's nodes and links on this machine")
    start.add_value("folder", Path, "DIR", "the folder from `qke network init`")
    start.add_value("--site", str, "NAME", "run only this site's node and link ends")
    start.add_switch("--web", "serve a live map of the network")
    start.add_value("--web-port", flags.count_from(1, 65535), "N", "the map's port (any)")
    start.add_choice(
        "--log-format",
        ("text", "json"),
        "paths and problems, or every event (text)",
        default="text",
    )


def run(arguments: Namespace) -> int:
    from qke.lab.network import NetworkFolder

    if arguments.action == "init":
        return _init(arguments)
    from qke.cli.network_run import run_network

    if arguments.web_port and not arguments.web:
        raise InputError("--web-port is the port of the map; add --web")
    if arguments.web and arguments.site:
        raise InputError("the map needs every site on this machine; leave out --site or --web")
    return run_network(NetworkFolder(arguments.folder, arguments.site), arguments)


def _init(arguments: Namespace) -> int:
    from qke.lab.network import NetworkFolder
    from qke.lab.network_setup import create_network, parse_links

    path, settings = arguments.folder, chosen_settings(arguments)
    pairs, hosts = parse_links(arguments.links), _hosts(arguments.hosts or "")
    is_kept = arguments.if_missing and (path / NETWORK_FILE).exists()
    if not is_kept:
        seed_bits = arguments.seed_bits or init.default_seed_bits(settings)
        init.check_code(settings, seed_bits)
        ports = iter(range(arguments.port_base, 65536))
        create_network(path, pairs, settings, seed_bits, ports, hosts, arguments.api_host)
    folder = NetworkFolder(path)
    sites = folder.endpoints()
    if arguments.json:
        print(json.dumps({"sites": sites}))
    elif is_kept:
        print(f"Kept the network in {path}.")
    else:
        _introduce(folder, sites)
    return 0


def _introduce(folder: NetworkFolder, sites: dict[str, dict[str, str]]) -> None:
    rows = [
        {"site": site, "application": each["sae_id"], "key API": each["url"]}
        for site, each in sites.items()
    ]
    path, master, slave = (
        shlex.quote(str(folder.path)),
        *(rows[at]["application"] for at in (0, -1)),
    )
    print(f"Made a network in {folder.path}. Every node on a key's path sees that key.\n")
    print(columns(("site", "application", "key API"), rows))
    print(f"\nRun it, and draw a key from another terminal:\n\n  qke network run {path}")
    print(f"  qke keys take {path} --app {master} --for {slave}")
    print(f"  qke keys get {path} KEY_ID --app {slave} --from {master}")


def _hosts(text: str) -> dict[str, str]:
    hosts = {}
    for entry in text.replace(",", " ").split():
        site, _, host = entry.partition("=")
        if not host or site in hosts:
            raise InputError("--hosts names each site once, as in paris=10.0.0.1,lyon=10.0.0.2")
        hosts[site] = host
    return hosts
