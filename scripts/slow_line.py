"""Run a link over a throttled line while an application draws keys, then freeze Bob.

The layout is that of docs/two-hosts.md: Bob's connections to Alice and to the channel share the
line. Exits with status 1 if no key is made, or if Alice does not notice Bob within a minute.
"""

import argparse
import asyncio
import os
import signal
import sys
import time
from collections import Counter
from pathlib import Path

from qke.common.delivery.client import KeyClient, credentials_in
from qke.common.errors import QkeError
from qke.common.protocols import PROTOCOLS
from qke.common.service.setup import Ports
from qke.common.settings import Address
from qke.common.transport.lifetime import first_to_end
from qke.lab.bench.delay import Throttle, delaying_relay
from qke.lab.link import Event, LocalLink


async def draw(folder: Path, ports: Ports, answers: Counter[str]) -> None:
    credentials = credentials_in(folder / "apps", "alice-app")
    async with KeyClient(ports.api("alice"), credentials, "bob-app") as client:
        while True:
            try:
                await client.take()
                answers["served"] += 1
            except QkeError as error:
                answers[str(error)] += 1
            await asyncio.sleep(1)


async def measure(options: argparse.Namespace) -> bool:
    to_bob, from_bob = Throttle(1000 * options.kbits), Throttle(1000 * options.kbits)

    async def relay(port: int, throttles: tuple[Throttle, Throttle]) -> Address:
        server = await delaying_relay(Address("127.0.0.1", port), options.ms / 1000, throttles)
        return Address(*server.sockets[0].getsockname())

    started, gains, answers = time.monotonic(), [], Counter[str]()
    has_key, has_noticed = asyncio.Event(), asyncio.Event()

    loop = asyncio.get_running_loop()

    def hear(event: Event) -> None:
        if event["service"] == "alice":
            print(f"{time.monotonic() - started:6.1f} s  {event['message']}", flush=True)
            if event.get("outcome") == "committed":
                gains.append(event["net_key_bits"])
                loop.call_soon_threadsafe(has_key.set)
            if "nothing arrived" in event["message"]:
                loop.call_soon_threadsafe(has_noticed.set)

    with LocalLink({"protocol": options.protocol}, hear) as link:
        folder, ports = link.folder, link.ports
        link.start("channel")
        link.start("bob", f"--channel={await relay(ports.channel, (from_bob, to_bob))}")
        link.start("alice", f"--bob={await relay(ports.bob, (to_bob, from_bob))}")
        await asyncio.wait_for(first_to_end(has_key.wait(), link.finish("alice")), 600)
        await first_to_end(draw(folder, ports, answers), asyncio.sleep(options.seconds))
        rate, frozen = sum(gains[1:]) / options.seconds, time.monotonic()
        os.kill(link.processes["bob"].pid, signal.SIGSTOP)
        await asyncio.wait_for(has_noticed.wait(), 60)
        print(f"Net key: {rate / 1000:.1f} kbit/s. Draws: {dict(answers)}.")
        print(f"Alice noticed the frozen Bob after {time.monotonic() - frozen:.0f} s.")
    return rate > 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--protocol", choices=[*PROTOCOLS][1:], default="improved")
    parser.add_argument("--kbits", type=float, default=256, help="kbit/s each way (256)")
    parser.add_argument("--ms", type=float, default=300, help="the round trip (300)")
    parser.add_argument("--seconds", type=float, default=120, help="after the first key (120)")
    return not asyncio.run(measure(parser.parse_args()))


if __name__ == "__main__":
    sys.exit(main())
