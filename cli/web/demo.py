"""`qke demo --web`: a new link, paced for people to follow, and its page."""

from argparse import Namespace

from qke.cli.web.link import PARTIES, Addresses, RemoteLink
from qke.cli.web.modes import BY_MODE, Modes
from qke.cli.web.server import serve_page
from qke.cli.web.switch import Switch
from qke.cli.web.watch import Watch
from qke.common.service.setup import Ports
from qke.common.settings import Address
from qke.common.transport.lifetime import first_to_end, run_service
from qke.lab.link import LocalLink, free_ports

_LOOPBACK = "127.0.0.1"


def run_web_demo(settings: dict[str, object], arguments: Namespace) -> int:
    with LocalLink({key: value for key, value in settings.items() if key not in BY_MODE}) as link:
        listen = Address(_LOOPBACK, arguments.web_port or _spare_port(link.ports))
        switch = Switch(link, Modes(link.folder, settings, arguments.seed_bits))
        run_service(_serve(link, listen, switch))
    return 0


def _spare_port(taken: Ports) -> int:
    while (port := free_ports().channel) in taken:
        pass
    return port


async def _serve(link: LocalLink, listen: Address, switch: Switch) -> None:
    ports = link.ports
    addresses = Addresses(
        Address(_LOOPBACK, ports.channel),
        {role: ports.api(role) for role in PARTIES},
        {role: ports.monitor(role) for role in PARTIES},
    )
    watch = Watch(RemoteLink(link.folder, addresses), keep_busy=True, switch=switch)
    link.start("channel")
    await first_to_end(
        link.finish("channel"), switch.run(), serve_page(watch, listen, "--web-port")
    )
