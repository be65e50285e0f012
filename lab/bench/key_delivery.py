"""The benchmark of key delivery: applications on both sides draw from a running link."""

import asyncio
import json
import statistics
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from prometheus_client import ProcessCollector

from qke.common.delivery.client import credentials_in
from qke.common.errors import QkeError
from qke.common.settings import MAX_POOL_BITS
from qke.common.transport import tls
from qke.common.transport.lifetime import first_to_end
from qke.lab.link import Event, LocalLink

CLIENTS = 16
# The link makes key throughout, several times as fast as the clients take it.
_SETTINGS = {"pool_capacity_bits": MAX_POOL_BITS, "round_interval": 0.5}
_STOCK_KEYS = 2000
_Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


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
    # Alice's and Bob's together, with those rounds. Only Linux tells it.
    service_cpu_seconds_per_key: float | None = None


def bench_keys(seconds: float = 5.0) -> KeysResult:
    """Half of the clients draw at Alice and half at Bob, one 256-bit key a request."""
    return asyncio.run(_measure(seconds))


class _Caller:
    """One application's connection to its key API.

    The clients share the machine with the link, and a full HTTP client takes more of it than the
    server that is being measured.
    """

    def __init__(self, streams: _Streams, other: str) -> None:
        self._reader, self._writer = streams
        self._other = other

    async def call(self, route: str) -> dict[str, Any]:
        request = f"GET /api/v1/keys/{self._other}/{route} HTTP/1.1\r\nHost: localhost\r\n\r\n"
        self._writer.write(request.encode())
        try:
            head = await self._reader.readuntil(b"\r\n\r\n")
            length = head.partition(b"Content-Length:")[2].split()[0]
            answer: dict[str, Any] = json.loads(await self._reader.readexactly(int(length)))
        except asyncio.IncompleteReadError:
            raise QkeError("a key API hung up during the benchmark; run it again") from None
        if "message" in answer:
            raise QkeError(f"a key API refused the benchmark: {answer['message']}")
        return answer


async def _measure(seconds: float) -> KeysResult:
    commits: list[float] = []
    results: list[KeysResult] = []
    connections = ExitStack()

    def on_event(event: Event) -> None:
        if (event["service"], event.get("outcome")) == ("alice", "committed"):
            commits.append(time.monotonic())

    async def connect(side: str, other: str) -> _Caller:
        context = tls.context(credentials_in(link.folder / "apps", f"{side}-app"), server=False)
        streams = await asyncio.open_connection(*link.ports.api(side), ssl=context)
        connections.callback(streams[1].transport.abort)
        return _Caller(streams, f"{other}-app")

    async def load() -> None:
        while not commits:
            await asyncio.sleep(0.1)
        sides = [("alice", "bob"), ("bob", "alice")] * (CLIENTS // 2)
        clients = [(await connect(near, far), await connect(far, near)) for near, far in sides]
        while (await clients[0][0].call("status"))["stored_key_count"] < _STOCK_KEYS:
            await asyncio.sleep(0.1)
        before = _cpu_seconds(link)
        result = await draw_for(seconds, clients, commits)
        per_key = (_cpu_seconds(link) - before) / result.keys
        results.append(replace(result, service_cpu_seconds_per_key=per_key or None))

    with LocalLink(_SETTINGS, on_event) as link, connections:
        await first_to_end(link.start_all().finish("alice"), load())
    if not results:
        raise QkeError("Alice's service was stopped during the benchmark; run it again")
    return results[0]


def _cpu_seconds(link: LocalLink) -> float:
    return sum(
        metric.samples[0].value
        for role in ("alice", "bob")
        for metric in ProcessCollector(
            pid=partial(int, link.processes[role].pid), registry=None
        ).collect()
        if metric.name == "process_cpu_seconds"
    )


async def draw_for(
    seconds: float, clients: list[tuple[_Caller, _Caller]], commits: list[float]
) -> KeysResult:
    """A client is a master and its slave. `commits` gains the time of each round committed."""
    pairs: list[tuple[str, str, str]] = []
    latencies: list[float] = []

    async def client(master: _Caller, slave: _Caller) -> None:
        while (asked := time.monotonic()) < started + seconds:
            (drawn,) = (await master.call("enc_keys?number=1&size=256"))["keys"]
            between = time.monotonic()
            (collected,) = (await slave.call(f"dec_keys?key_ID={drawn['key_ID']}"))["keys"]
            latencies.extend((between - asked, time.monotonic() - between))
            pairs.append((drawn["key_ID"], drawn["key"], collected["key"]))

    started = time.monotonic()
    await asyncio.gather(*(client(*each) for each in clients))
    elapsed = time.monotonic() - started
    key_ids, drawn_keys, _collected = zip(*pairs, strict=True)
    return KeysResult(
        clients=len(clients),
        seconds=elapsed,
        keys=len(pairs),
        keys_per_second=len(pairs) / elapsed,
        latency_p99_seconds=statistics.quantiles(latencies, n=100, method="inclusive")[-1],
        duplicates=len(pairs) - min(len(set(key_ids)), len(set(drawn_keys))),
        mismatches=sum(drawn != collected for _, drawn, collected in pairs),
        rounds=sum(moment > started for moment in commits),
    )
