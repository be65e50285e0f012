"""The speed of a whole link: three processes, TLS, and stores on disk."""

import asyncio
import contextlib
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from qke.common.errors import QkeError
from qke.common.monitoring.summary import Summary
from qke.common.report import RoundReport
from qke.common.settings import MAX_POOL_BITS, Address
from qke.lab.bench.delay import delaying_relay
from qke.lab.link import Event, LocalLink


@dataclass(frozen=True)
class LinkSpeed:
    rounds: int
    rounds_aborted: int
    seconds: float  # from the first qubit to the last commit
    net_key_bits: int
    net_bits_per_second: float
    wire_bytes_per_key_bit: float  # Alice and Bob's messages, for a bit of net key
    stage_seconds: dict[str, dict[str, float]]  # by party, over all rounds
    peak_memory_bytes: dict[str, int]  # by service; Linux only


def measure_link(
    settings: Mapping[str, object], rounds: int, delay_seconds: float = 0
) -> LinkSpeed:
    """`delay_seconds` is added to each round trip on the classical link."""
    return asyncio.run(
        _measure({**settings, "pool_capacity_bits": MAX_POOL_BITS}, rounds, delay_seconds)
    )


async def _measure(settings: dict[str, object], rounds: int, delay: float) -> LinkSpeed:
    summary, wire_bytes = Summary(), 0
    stages: dict[str, dict[str, float]] = {"alice": defaultdict(float), "bob": defaultdict(float)}
    memory: dict[str, int] = {}

    def on_event(event: Event) -> None:
        nonlocal wire_bytes
        if event["event"] != "round":
            return
        report = RoundReport.from_json(event)
        for stage, seconds in report.stage_seconds.items():
            stages[event["service"]][stage] += seconds
        if event["service"] == "alice":
            summary.add(report)
            wire_bytes += sum(each.bytes for each in report.messages if each.receiver != "channel")
            if summary.rounds % 16 == 1 or summary.rounds >= rounds - 2:
                for role, process in link.processes.items():
                    memory.update(_peak_memory(role, process.pid))

    with LocalLink(settings, on_event) as link, contextlib.ExitStack() as stack:
        bob = Address("127.0.0.1", link.ports.bob)
        if delay:
            relay = stack.enter_context(contextlib.closing(await delaying_relay(bob, delay)))
            bob = Address(*relay.sockets[0].getsockname())
        link.start("channel")
        link.start("bob")
        link.start("alice", f"--rounds={rounds}", f"--bob={bob}")
        await link.finish("alice")
    totals = summary.as_json(str(settings.get("protocol")))
    if totals["net_key_bits"] <= 0:
        raise QkeError(f"the link made no key: {totals['last_abort_detail']}")
    return LinkSpeed(
        rounds=totals["rounds"],
        rounds_aborted=totals["rounds_aborted"],
        seconds=totals["seconds"],
        net_key_bits=totals["net_key_bits"],
        net_bits_per_second=totals["net_key_bits"] / totals["seconds"],
        wire_bytes_per_key_bit=wire_bytes / totals["net_key_bits"],
        stage_seconds={role: dict(seconds) for role, seconds in stages.items()},
        peak_memory_bytes=memory,
    )


def _peak_memory(role: str, pid: int) -> dict[str, int]:
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text()):
            return {role: 1024 * int(found[1])}
    return {}
