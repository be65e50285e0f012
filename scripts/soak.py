"""Run a link with a consumer, then without, and print each service's memory, store size and CPU.

Exits with status 1 if memory or a store keeps growing, or if the idle link stays busy.
"""

import argparse
import asyncio
import contextlib
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from qke.common.delivery.client import KeyClient, credentials_in
from qke.common.errors import QkeError
from qke.common.keys.scrubber import LONGEST_DELAY
from qke.common.keys.store import KeyStore
from qke.common.service.setup import Ports
from qke.lab.link import Event, LocalLink

PARTIES = ("alice", "bob")
ROWS = 10
CAPACITY_BITS = 1 << 22
SETTINGS = {"round_interval": 0.4, "pool_capacity_bits": CAPACITY_BITS}
KEYS_A_DRAW, KEY_BITS, DRAWS_A_SECOND = 32, 4096, 5
MOST_GROWTH = 0.05
MOST_IDLE_CPU = 0.02


@dataclass
class Counts:
    rounds: int = 0
    keys: int = 0

    def hear(self, event: Event) -> None:
        self.rounds += event["service"] == "alice" and event.get("outcome") == "committed"


@dataclass(frozen=True)
class Reading:
    time: float
    megabytes: dict[str, float]
    cpu_seconds: float

    def cores_since(self, earlier: "Reading") -> float:
        return (self.cpu_seconds - earlier.cpu_seconds) / (self.time - earlier.time)


async def store_bytes(folder: Path) -> int:
    """The least size over several emptyings of the write-ahead log, which swells between them."""
    sizes = []
    for _ in range(30):
        sizes.append(sum(path.stat().st_size for path in folder.glob("keys.db*")))
        await asyncio.sleep(LONGEST_DELAY / 10)
    return min(sizes)


async def read(link: LocalLink) -> Reading:
    processes = {role: psutil.Process(process.pid) for role, process in link.processes.items()}
    sizes = {role: process.memory_info().rss for role, process in processes.items()}
    for role in PARTIES:
        sizes[f"{role} store"] = await store_bytes(link.folder / role)
    cpu_seconds = sum(sum(process.cpu_times()[:2]) for process in processes.values())
    return Reading(time.monotonic(), {name: n / 1e6 for name, n in sizes.items()}, cpu_seconds)


async def fill(folder: Path) -> None:
    async with asyncio.timeout(600):
        while True:
            with contextlib.closing(KeyStore.inspect(folder / "alice" / "keys.db")) as store:
                if min(map(store.state.level, PARTIES)) >= CAPACITY_BITS // 2:
                    return
            await asyncio.sleep(0.5)


async def consume(folder: Path, ports: Ports, sides: tuple[str, ...], counts: Counts) -> None:
    def client(side: str, other: str) -> KeyClient:
        credentials = credentials_in(folder / "apps", f"{side}-app")
        return KeyClient(ports.api(side), credentials, f"{other}-app")

    async with client(*sides) as master, client(*reversed(sides)) as slave:
        while True:
            await asyncio.sleep(1 / DRAWS_A_SECOND)
            try:
                keys = await master.take(KEYS_A_DRAW, KEY_BITS)
            except QkeError:  # the pool is low
                continue
            if await slave.get(keys) != keys:
                raise QkeError("the two copies of a key differ")
            counts.keys += len(keys)


async def soak(seconds: float) -> list[str]:
    """What is wrong."""
    counts = Counts()
    with LocalLink(SETTINGS, counts.hear) as link:
        folder, ports = link.start_all().folder, link.ports
        # A store grows until its pool has been full once, and reuses its pages from then on.
        await fill(folder)
        readings = [await read(link)]

        async def add_row(label: str, wait: float) -> None:
            await asyncio.sleep(wait)
            readings.append(now := await read(link))
            sizes = "".join(f"{size:12.2f}" for size in now.megabytes.values())
            cores = now.cores_since(readings[-2])
            print(f"{label:>8}{counts.rounds:8}{counts.keys:9}{sizes}{cores:8.3f}", flush=True)

        names = "".join(f"{name:>12}" for name in readings[0].megabytes)
        print(f"Sizes in MB\n seconds  rounds     keys{names}   cores")
        async with asyncio.TaskGroup() as group:
            pairs = (PARTIES, PARTIES[::-1])
            consumers = [group.create_task(consume(folder, ports, pair, counts)) for pair in pairs]
            for row in range(1, ROWS + 1):
                await add_row(f"{seconds * row / ROWS:g}", seconds / ROWS)
            for consumer in consumers:
                consumer.cancel()
        await fill(folder)
        await add_row("refill", 5)
        rounds_when_full = counts.rounds
        await add_row("idle", seconds / ROWS)

    early, late = readings[1 : ROWS // 2 + 1], readings[ROWS // 2 + 1 : ROWS + 1]
    problems = [
        f"{name} grows"
        for name in readings[0].megabytes
        if max(each.megabytes[name] for each in late)
        > (1 + MOST_GROWTH) * max(each.megabytes[name] for each in early)
    ]
    if not counts.keys:
        problems.append("no key was drawn")
    if counts.rounds > rounds_when_full or readings[-1].cores_since(readings[-2]) > MOST_IDLE_CPU:
        problems.append("the link does not idle")
    return problems


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="with the consumer (600)")
    seconds = parser.parse_args().seconds
    with contextlib.suppress(KeyboardInterrupt):
        problems = asyncio.run(soak(seconds))
        print("; ".join(problems) or "Memory and stores are flat, and the full link idles.")
        return bool(problems)
    return 130


if __name__ == "__main__":
    sys.exit(main())
