"""`qke network run`: the services, what they say, and the map."""

import asyncio
import re
import time
from argparse import Namespace
from functools import partial

from qke.common.log import Log
from qke.common.posix import forbid_core_files
from qke.common.settings import Address
from qke.common.transport.lifetime import first_to_end, run_service, survive_hangups
from qke.lab.link import Event, reserve_port
from qke.lab.network import LocalNetwork, NetworkFolder

# What services say of one another while they all start or stop.
_WAITING = re.compile("nothing answers|does not answer|hung up|has ended")
_REMINDER_SECONDS = 30


def run_network(folder: NetworkFolder, arguments: Namespace) -> int:
    log, network_map = Log("network", arguments.log_format), None
    if arguments.web:
        from qke.cli.web.network_map import NetworkMap

        network_map = NetworkMap(folder)
    is_quiet = True

    def hear(event: Event) -> None:
        if network_map:
            network_map.hear(event)
        if arguments.log_format == "json":
            log.event(event.pop("event"), event.pop("message"), **event)
        elif event["event"] == "draw" and "path" in event and not network_map:
            keys = f"{len(event['key_IDs'])} key(s) for {event['partner']!r}"
            log.event("draw", f"{event['application']!r} drew {keys}: {' → '.join(event['path'])}")
        elif event["event"] == "problem" and not (is_quiet and _WAITING.search(event["message"])):
            log.event("problem", f"{event['service']}: {event['message']}")

    async def announce() -> None:
        nonlocal is_quiet
        log.event("started", f"starting {len(folder.services)} services (Ctrl-C stops them)")
        reminder = time.monotonic() + _REMINDER_SECONDS
        while links := await folder.not_ready():
            if time.monotonic() > reminder:
                reminder += _REMINDER_SECONDS
                hint = "a machine's first start compiles for a minute"
                log.event("notice", f"waiting for key on {', '.join(links[:8])}; {hint}")
            await asyncio.sleep(0.25)
        is_quiet = False
        log.event("ready", "ready: every link has key")
        await asyncio.Event().wait()

    async def serve(network: LocalNetwork) -> None:
        jobs = [announce(), *map(network.keep_running, folder.services)]
        if network_map:
            jobs.append(
                network_map.serve(Address("127.0.0.1", arguments.web_port or reserve_port()))
            )
        await first_to_end(*jobs)

    survive_hangups(partial(log.event, "notice"))
    forbid_core_files()
    with log.queued(), LocalNetwork(folder, hear) as network:
        run_service(serve(network))
        is_quiet = True
    return 0
