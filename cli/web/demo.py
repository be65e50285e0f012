"""`qke demo --web`: a new link, paced for people to follow, and its page."""

from argparse import Namespace

from qke.cli.web.link import PARTIES, Addresses, RemoteLink
from qke.cli.web.server import serve_page
from qke.cli.web.source import SourceSwitch
from qke.cli.web.watch import Watch
from qke.common.certificates.authority import SERVICES
from qke.common.defaults import AUTO, flag
from qke.common.keys.seeding import RESERVE_BITS
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocols import GENERAL_PROTOCOL, PROTOCOLS
from qke.common.service.setup import Ports
from qke.common.settings import Address, AliceRules, rules_of
from qke.common.transport.lifetime import first_to_end, run_service
from qke.lab.link import LocalLink, free_ports

_LOOPBACK = "127.0.0.1"
# `original` never replaces its κ. With small rounds, this seed lasts over five hours at 2%.
_ORIGINAL_ROUND_BITS, _ORIGINAL_SEED_BITS, _ORIGINAL_ROUNDS = 1 << 16, 1 << 28, 1 << 16
# These go into flags. In the configs they would bind the link to one source.
_BY_SOURCE = ("source", "intensities", "intensity_shares", "round_bits", "code", "code2")


def run_web_demo(settings: dict[str, object], seed_bits: int, arguments: Namespace) -> int:
    reserve_bits = RESERVE_BITS
    if not rules_of(settings).traits.verifies_key:
        settings = {"round_bits": _ORIGINAL_ROUND_BITS} | settings
        seed_bits = arguments.seed_bits or _ORIGINAL_SEED_BITS
        reserve_bits += _ORIGINAL_ROUNDS * TAG_KEY_BITS
    shared = {key: value for key, value in settings.items() if key not in _BY_SOURCE}
    rules = rules_of(settings)
    flags = {source: _party_flags(rules, source) for source in ("qubit", "decoy")}
    with LocalLink(shared, seed_bits=seed_bits, reserve_bits=reserve_bits) as link:
        listen = Address(_LOOPBACK, arguments.web_port or _spare_port(link.ports))
        run_service(_serve(link, listen, SourceSwitch(link, flags, rules.source)))
    return 0


def _party_flags(rules: AliceRules, source: str) -> dict[str, list[str]]:
    protocol = GENERAL_PROTOCOL if source == "decoy" else rules.protocol
    seconds = 1.0 if PROTOCOLS[protocol].uses_paper_codes else 3.0
    values: dict[str, object] = {"source": source, "round_interval": seconds}
    # A round that suits the paper's protocols is too small for pulses.
    if protocol == rules.protocol:
        values["round_bits"] = rules.round_bits
    if source == "decoy":
        for key in ("intensities", "intensity_shares"):
            values[key] = ",".join(map(str, getattr(rules, key) or ()))
    parties = {"alice": values}
    if rules.code != AUTO:
        # Pulses take no fixed code, and Bob insists on his, so he restarts too.
        codes: dict[str, object] = {"code": rules.code, "code2": rules.code2}
        parties["bob"] = codes if source == "qubit" else {}
        values |= parties["bob"]
    return {
        role: [f"{flag(key)}={value}" for key, value in chosen.items() if value]
        for role, chosen in parties.items()
    }


def _spare_port(taken: Ports) -> int:
    while (port := free_ports().channel) in taken:
        pass
    return port


async def _serve(link: LocalLink, listen: Address, switch: SourceSwitch) -> None:
    ports = link.ports
    addresses = Addresses(
        Address(_LOOPBACK, ports.channel),
        {role: ports.api(role) for role in PARTIES},
        {role: ports.monitor(role) for role in PARTIES},
    )
    watch = Watch(RemoteLink(link.folder, addresses), keep_busy=True, switch=switch)
    for role in (steady := set(SERVICES) - switch.roles):
        link.start(role)
    await first_to_end(link.finish(*steady), switch.run(), serve_page(watch, listen, "--web-port"))
