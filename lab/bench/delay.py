"""A TCP relay on loopback that holds back what it carries, as a long or slow line would."""

import asyncio
import contextlib
import math
from dataclasses import dataclass

from qke.common.settings import Address
from qke.common.transport.lifetime import first_to_end


@dataclass
class Throttle:
    """One direction of a line. The connections that share it take turns, a few packets each."""

    bits_a_second: float = math.inf
    _free_at: float = 0.0

    async def read(self, source: asyncio.StreamReader) -> bytes:
        if self.bits_a_second == math.inf:
            return await source.read(1 << 20)
        data, now = await source.read(4096), asyncio.get_running_loop().time()
        self._free_at = max(self._free_at, now) + 8 * len(data) / self.bits_a_second
        await asyncio.sleep(self._free_at - now)
        return data


async def delaying_relay(
    target: Address, round_trip_seconds: float, throttles: tuple[Throttle, Throttle] | None = None
) -> asyncio.Server:
    """It listens on a free port. The throttles are those towards the target and back."""
    there, back = throttles or (Throttle(), Throttle())

    async def carry(
        source: asyncio.StreamReader, sink: asyncio.StreamWriter, throttle: Throttle
    ) -> None:
        clock = asyncio.get_running_loop().time
        on_the_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def take_in() -> None:
            while True:
                data = await throttle.read(source)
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
                await first_to_end(carry(caller, to_callee, there), carry(callee, to_caller, back))

    return await asyncio.start_server(attend, "127.0.0.1", 0, limit=1 << 20)
