"""The services over a throttled line. scripts/slow_line.py runs one at full scale."""

import asyncio
import threading

import pytest

from qke.common.settings import Address
from qke.common.transport import throughput
from qke.lab.bench.delay import Throttle, delaying_relay
from support.threads import Threads

pytestmark = pytest.mark.slow


@pytest.fixture
def throttled():
    """Gives an address that leads to a local port at 2 Mbit/s."""
    started, stop = threading.Event(), asyncio.Event()
    loops = []

    async def serve():
        loops.append(asyncio.get_running_loop())
        started.set()
        await stop.wait()

    def relay(port):
        opening = delaying_relay(Address("127.0.0.1", port), 0.03, (Throttle(2e6), Throttle(2e6)))
        server = asyncio.run_coroutine_threadsafe(opening, loops[0]).result()
        return Address(*server.sockets[0].getsockname())

    (thread := threading.Thread(target=asyncio.run, args=[serve()])).start()
    started.wait()
    yield relay
    loops[0].call_soon_threadsafe(stop.set)
    thread.join()


@pytest.mark.parametrize("protocol", ["improved", "finite-key"])
def test_rounds_shrink_to_the_line_and_make_key(tmp_path, monkeypatch, throttled, protocol):
    monkeypatch.setattr(throughput, "SLOW_SECONDS", 0.2)
    monkeypatch.setattr("qke.alice.planning.bandwidth._FRAME_SECONDS", 0.2)
    monkeypatch.setattr("support.threads.SMALL_ROUNDS", {})
    code = "PG1(2,5)" if protocol == "improved" else "auto"
    with Threads(tmp_path, protocol=protocol, code=code, qber=0.01) as link:
        link.run("channel", "bob").run("alice", bob=throttled(link.ports.bob)).await_key()
        totals = link.status("bob")["totals"]
        assert totals["key_bits"] > 0
        # A default round has over a million.
        assert totals["sifted_bits"] / totals["rounds"] < 600_000
        assert link.said("alice").count("connected to bob") == 1
