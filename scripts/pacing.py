"""Draw all the key of a paced link for a minute, and print its rate and the services' CPU time.

python scripts/pacing.py key_rate=100k
python scripts/pacing.py clock=1G source=decoy distance=100
"""

import argparse
import asyncio
import contextlib
import time

import psutil

from qke.cli.link_folder import key_client
from qke.common.errors import QkeError
from qke.common.files.config import link_settings
from qke.lab.link import Event, LocalLink


async def drain(link: LocalLink, seconds: float) -> None:
    def cpu_seconds() -> float:
        return sum(sum(psutil.Process(p.pid).cpu_times()[:2]) for p in link.processes.values())

    async with key_client(link.folder, "alice", link.ports.api("alice"), None, None) as client:

        async def take_all() -> int:
            taken = 0
            with contextlib.suppress(QkeError):
                while size := min(65_536, 256 * (await client.status())["stored_key_count"]):
                    await client.take(size=size)
                    taken += size
                    if size < 65_536:
                        break
            return taken

        while not await take_all():
            await asyncio.sleep(0.2)
        start, cpu, steps = time.monotonic(), cpu_seconds(), []
        while time.monotonic() - start < seconds:
            await asyncio.sleep(1)
            steps.append(await take_all())
        elapsed = time.monotonic() - start
        print(f"{sum(steps) / elapsed:,.0f} bit/s; {min(steps):,} to {max(steps):,} bits a look")
        print(f"The three services used {(cpu_seconds() - cpu) / elapsed:.1%} of a core")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="+", metavar="KEY=VALUE")
    parser.add_argument("--seconds", type=float, default=60)
    arguments = parser.parse_args()
    settings = link_settings(dict(pair.split("=", 1) for pair in arguments.settings))
    events: list[Event] = []
    with LocalLink(settings, events.append) as link:
        asyncio.run(drain(link.start_all(), arguments.seconds))
    rounds = [each for each in events if (each["service"], each["event"]) == ("alice", "round")]
    net_bits, signals = (sum(r[name] for r in rounds) for name in ("net_key_bits", "qubits_sent"))
    print(f"{len(rounds)} rounds, with {net_bits / signals:.3g} net key bits a signal")


if __name__ == "__main__":
    main()
