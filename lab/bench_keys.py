"""The benchmark of key delivery: applications on both sides draw from a running link."""

import asyncio
import itertools
import statistics
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from qke.common.api.client import KeyClient, credentials_in
from qke.common.errors import QkeError
from qke.common.link.certificates import SERVICES
from qke.common.link.lifetime import first_to_end
from qke.common.link.setup import Blueprint, Ports, create_link
from qke.common.settings import MAX_POOL_BITS
from qke.lab.link import Event, LocalLink, free_ports

CLIENTS = 16
# The link makes key throughout, several times as fast as the clients take it.
_SETTINGS = {"pool_capacity_bits": MAX_POOL_BITS, "round_interval": 0.25}
_STOCK_KEYS = 2000


@dataclass(frozen=True)
class KeysResult:
    clients: int
    seconds: float
    keys: int  # each drawn on one side and collected on the other
    keys_per_second: float
    latency_p99_seconds: float  # of one request, enc_keys or dec_keys
    duplicates: int
    mismatches: int
    rounds: int  # that the link committed meanwhile


def bench_keys(seconds: float = 5.0) -> KeysResult:
    """Half of the clients draw at Alice and half at Bob, one 256-bit key a request."""
    with tempfile.TemporaryDirectory(prefix="qke-bench-") as scratch:
        folder, ports = Path(scratch), free_ports()
        create_link(folder, Blueprint(ports, _SETTINGS))
        return asyncio.run(_measure(folder, ports, seconds))


async def _measure(folder: Path, ports: Ports, seconds: float) -> KeysResult:
    commits: list[float] = []
    results: list[KeysResult] = []

    def on_event(event: Event) -> None:
        if (event["service"], event.get("outcome")) == ("alice", "committed"):
            commits.append(time.monotonic())

    async def load() -> None:
        apps = folder / "apps"
        async with (
            KeyClient(ports.api("alice"), credentials_in(apps, "alice-app"), "bob-app") as alice,
            KeyClient(ports.api("bob"), credentials_in(apps, "bob-app"), "alice-app") as bob,
        ):
            while not (commits and (await alice.status())["stored_key_count"] >= _STOCK_KEYS):
                await asyncio.sleep(0.1)
            results.append(await draw_for(seconds, alice, bob, commits))

    async with LocalLink(folder, dict.fromkeys(SERVICES, ()), on_event) as link:
        await first_to_end(link.finish(), load())
    if not results:
        raise QkeError("Alice's service was stopped during the benchmark; run it again")
    return results[0]


async def draw_for(
    seconds: float, alice: KeyClient, bob: KeyClient, commits: list[float]
) -> KeysResult:
    """`commits` grows by the time of each round that the link commits."""
    pairs: list[tuple[str, bytes, bytes | None]] = []
    latencies: list[float] = []

    async def client(master: KeyClient, slave: KeyClient) -> None:
        while (asked := time.monotonic()) < started + seconds:
            ((key_id, key),) = (await master.take()).items()
            drawn = time.monotonic()
            pairs.append((key_id, key, (await slave.get([key_id])).get(key_id)))
            latencies.extend((drawn - asked, time.monotonic() - drawn))

    sides = itertools.islice(itertools.cycle([(alice, bob), (bob, alice)]), CLIENTS)
    started = time.monotonic()
    await asyncio.gather(*itertools.starmap(client, sides))
    elapsed = time.monotonic() - started
    key_ids, drawn_keys, _collected = zip(*pairs, strict=True)
    return KeysResult(
        clients=CLIENTS,
        seconds=elapsed,
        keys=len(pairs),
        keys_per_second=len(pairs) / elapsed,
        latency_p99_seconds=statistics.quantiles(latencies, n=100, method="inclusive")[-1],
        duplicates=len(pairs) - min(len(set(key_ids)), len(set(drawn_keys))),
        mismatches=sum(drawn != collected for _, drawn, collected in pairs),
        rounds=sum(moment > started for moment in commits),
    )
