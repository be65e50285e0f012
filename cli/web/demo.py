"""`qke demo --web`: a new link, paced for people to follow, and its page."""

from argparse import Namespace
from pathlib import Path

from qke.cli.commands.init import rules_of
from qke.cli.web.link import PARTIES, Addresses, RemoteLink
from qke.cli.web.server import serve_page
from qke.cli.web.watch import Watch
from qke.common.keys.seeding import RESERVE_BITS
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.network.certificates import SERVICES
from qke.common.network.lifetime import first_to_end, run_service
from qke.common.service.setup import Blueprint, Ports, create_link
from qke.common.settings import Address
from qke.lab.link import LocalLink, free_ports

_LOOPBACK = "127.0.0.1"
_SECONDS_A_ROUND = {"improved": 1.0, "original": 1.0, "finite-key": 3.0}
# `original` never replaces its κ. With small rounds, this seed lasts over five hours at 2%.
_ORIGINAL_ROUND_BITS, _ORIGINAL_SEED_BITS, _ORIGINAL_ROUNDS = 1 << 16, 1 << 28, 1 << 16


def run_web_demo(
    folder: Path, settings: dict[str, object], seed_bits: int, arguments: Namespace
) -> int:
    protocol, reserve_bits, ports = rules_of(settings).protocol, RESERVE_BITS, free_ports()
    settings = settings | {"round_interval": _SECONDS_A_ROUND[protocol]}
    if protocol == "original":
        settings.setdefault("round_bits", _ORIGINAL_ROUND_BITS)
        seed_bits = arguments.seed_bits or _ORIGINAL_SEED_BITS
        reserve_bits += _ORIGINAL_ROUNDS * TAG_KEY_BITS
    create_link(folder, Blueprint(ports, settings, seed_bits=seed_bits, reserve_bits=reserve_bits))
    run_service(_serve(folder, ports, Address(_LOOPBACK, arguments.web_port or _spare_port(ports))))
    return 0


def _spare_port(taken: Ports) -> int:
    while (port := free_ports().channel) in taken:
        pass
    return port


async def _serve(folder: Path, ports: Ports, listen: Address) -> None:
    addresses = Addresses(
        Address(_LOOPBACK, ports.channel),
        {role: ports.api(role) for role in PARTIES},
        {role: ports.monitor(role) for role in PARTIES},
    )
    watch = Watch(RemoteLink(folder, addresses), keep_busy=True)
    async with LocalLink(folder, dict.fromkeys(SERVICES, ()), lambda _event: None) as link:
        await first_to_end(link.finish(), serve_page(watch, listen, "--web-port"))
