"""A TCP relay on loopback that holds back what it carries, as a long line would."""

import asyncio
import contextlib

from qke.common.network.lifetime import first_to_end
from qke.common.settings import Address


async def delaying_relay(target: Address, round_trip_seconds: float) -> asyncio.Server:
    """It listens on a free port."""

    async def carry(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        clock = asyncio.get_running_loop().time
        on_the_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def take_in() -> None:
            while True:
                data = await source.read(1 << 20)
                on_the_way.put_nowait((clock() + round_trip_seconds / 2, data))
                if not data:
                    await asyncio.Event().wait()

        async def deliver() -> None:
            while True:
                due, data = await on_the_way.get()
                await asyncio.sleep(due - clock())
                if not data:
                    return
                sink.write(data)
                await sink.drain()

        await first_to_end(take_in(), deliver())

    async def attend(caller: asyncio.StreamReader, to_caller: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(to_caller):
            callee, to_callee = await asyncio.open_connection(*target, limit=1 << 20)
            with contextlib.closing(to_callee):
                await first_to_end(carry(caller, to_callee), carry(callee, to_caller))

    return await asyncio.start_server(attend, "127.0.0.1", 0, limit=1 << 20)
