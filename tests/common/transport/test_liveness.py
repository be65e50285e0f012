"""Connections over a throttled relay, with every timeout scaled down."""

import asyncio
import contextlib
import math

import pytest
from websockets.asyncio.client import ClientConnection, connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from qke.common.settings import Address
from qke.common.transport import liveness, throughput
from qke.lab.bench.delay import Throttle, delaying_relay

RATE = 100_000  # bytes a second
# Twice as long on the line as a silence may last.
FRAME = bytes(120_000)


@pytest.fixture(autouse=True)
def short_timeouts(monkeypatch):
    monkeypatch.setattr(liveness, "PING_SECONDS", 0.1)
    monkeypatch.setattr(throughput, "SLOW_SECONDS", 0.3)


@contextlib.asynccontextmanager
async def ends(throttles, client_class=liveness.LiveClient):
    callers = asyncio.Queue()

    async def attend(connection):
        callers.put_nowait(connection)
        await connection.wait_closed()

    options = {"compression": None, "close_timeout": 0.1}
    async with serve(
        attend, "127.0.0.1", 0, create_connection=liveness.LiveServer, **options
    ) as server:
        target = Address(*server.sockets[0].getsockname())
        relay = await delaying_relay(target, 0.03, throttles)
        url = f"ws://{Address(*relay.sockets[0].getsockname())}"
        options |= {"ping_interval": 0.1, "ping_timeout": 0.6, "proxy": None}
        async with connect(url, create_connection=client_class, **options) as client:
            yield client, await callers.get()
        relay.close()


def slow():
    return Throttle(8 * RATE), Throttle(8 * RATE)


def test_a_long_frame_is_no_silence_and_both_ends_measure_it():
    async def scenario():
        async with ends(slow()) as (client, server):
            await (await client.ping())
            for _ in range(2):
                await client.send(FRAME)
                assert await server.recv() == FRAME
                await (await client.ping())
            for end in (client, server):
                assert end.seconds_since_congestion() < math.inf
                assert end.throughput.bytes_a_second < 2.5 * RATE

    asyncio.run(scenario())


def test_the_librarys_own_keepalive_fails_on_that_line():
    async def scenario():
        async with ends(slow(), ClientConnection) as (client, _server):
            await client.send(FRAME)
            with pytest.raises(ConnectionClosed, match="keepalive"):
                await client.recv()

    asyncio.run(scenario())


@pytest.mark.parametrize("dead", [(0,), (1,), (0, 1)], ids=["there", "back", "both"])
def test_both_ends_give_up_a_line_that_carries_nothing(dead):
    async def scenario():
        async with ends(throttles := slow()) as pair:
            for direction in dead:
                throttles[direction].bits_a_second = 1e-6
            await asyncio.gather(*(end.wait_closed() for end in pair))
            assert any("nothing arrived" in end.ending for end in pair)

    asyncio.run(scenario())
