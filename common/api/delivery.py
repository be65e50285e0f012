"""Serving applications' requests for key. Requests that arrive together share one transaction."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed

from qke.common.bits import Bits
from qke.common.errors import QkeError, StoreError
from qke.common.keys import draws
from qke.common.keys.books import Store
from qke.common.link.lifetime import first_to_end
from qke.common.protocol import wire
from qke.common.protocol.messages import Draw, Drawn, Order
from qke.common.protocol.round import Role
from qke.common.settings import PartyConfig

Result = TypeVar("Result")
_PATIENCE = 2.0
_ORDERS_A_DRAW = 64


class NoKey(QkeError):
    """Key cannot be had just now."""


@dataclass
class _Wish:
    order: Order
    keys: asyncio.Future[list[Bits]]
    sent: bool = False


class Delivery:
    def __init__(self, role: Role, config: PartyConfig, store: Store) -> None:
        self.role: Role = role
        self.store = store
        self.capacity_bits = config.pool_capacity_bits // 2
        self._config = config
        self._wishes: asyncio.Queue[_Wish] | None = None
        self._pickups: asyncio.Queue[_Wish] = asyncio.Queue()

    async def draw(self, master: str, slave: str, size: int, number: int) -> dict[bytes, Bits]:
        """New keys by their IDs. On return, the slave can collect them."""
        if self._wishes is None:
            raise NoKey("the other side of the link is not connected")
        if size * number > self.store.books.level(self.role):
            raise NoKey("the pool holds too little key; try again later")
        key_ids = [uuid.uuid4().bytes for _ in range(number)]
        wish = _wish(Order(master=master, slave=slave, size=size, key_ids=key_ids))
        self._wishes.put_nowait(wish)
        await asyncio.wait([wish.keys], timeout=_PATIENCE)
        if wish.sent:
            # The other side may have set these keys aside, so giving up now would waste them.
            await asyncio.wait([wish.keys], timeout=2 * _PATIENCE)
        if wish.keys.cancel():
            raise NoKey("the other side of the link does not answer")
        return dict(zip(key_ids, wish.keys.result(), strict=True))

    async def collect(self, master: str, slave: str, key_ids: list[bytes]) -> dict[bytes, Bits]:
        wish = _wish(Order(master=master, slave=slave, size=8, key_ids=key_ids))
        self._pickups.put_nowait(wish)
        return dict(zip(key_ids, await wish.keys, strict=True))

    async def run(self) -> None:
        """Hand over collected keys and expire the others, with or without the peer."""
        await first_to_end(self._hand_over(), self._expire())

    async def exchange(
        self,
        context: asyncio.Future[bytes],
        connection: Connection,
        incoming: asyncio.Queue[Draw | Drawn],
    ) -> None:
        """Carry draws both ways, from the greeting until the connection ends."""
        desk = draws.DrawDesk(self.store, self.role, await asyncio.shield(context))
        wishes: asyncio.Queue[_Wish] = asyncio.Queue()
        answers: asyncio.Queue[list[list[Bits]]] = asyncio.Queue()
        batch: list[_Wish] = []

        async def ask() -> None:
            while True:
                batch[:] = [await wishes.get()]
                # A peer that is frozen or cut off would spend key on requests that have failed.
                await (await connection.ping())
                batch[:] = _gather(batch, wishes)
                if not batch:
                    continue
                for wish in batch:
                    wish.sent = True
                await connection.send(wire.encode(desk.ask([wish.order for wish in batch])))
                refusal = NoKey("the pool holds too little key, or too much waits uncollected")
                for wish, keys in zip(batch, await answers.get(), strict=True):
                    _fulfil(wish, keys or refusal)

        async def answer() -> None:
            while True:
                message = await incoming.get()
                if isinstance(message, Drawn):
                    answers.put_nowait(await _to_the_end(desk.take, message))
                else:
                    expires = time.time() + self._config.key_lifetime
                    room = self._config.pool_capacity_bits
                    drawn = await _to_the_end(desk.set_aside, message, expires, room)
                    await connection.send(wire.encode(drawn))

        self._wishes = wishes
        try:
            with contextlib.suppress(ConnectionClosed):
                await first_to_end(ask(), answer())
        finally:
            self._wishes = None
            while not wishes.empty():
                batch.append(wishes.get_nowait())
            for wish in batch:
                _fulfil(wish, NoKey("the other side of the link went away"))
        # The reader reports the end of the connection, once the session has heard all of it.
        await asyncio.Event().wait()

    async def _hand_over(self) -> None:
        def collect(orders: list[Order]) -> list[list[Bits] | QkeError]:
            results: list[list[Bits] | QkeError] = []
            with self.store.transaction() as books:
                for order in orders:
                    try:
                        results.append(draws.collect(self.store, books, order, time.time()))
                    except (draws.KeysNotFound, draws.NotTheRecipient) as refusal:
                        results.append(refusal)
            return results

        while True:
            batch = _gather([await self._pickups.get()], self._pickups)
            try:
                results = await _to_the_end(collect, [wish.order for wish in batch])
            except StoreError:
                for wish in batch:
                    _fulfil(wish, NoKey("the key store has failed"))
                raise
            for wish, result in zip(batch, results, strict=True):
                _fulfil(wish, result)

    async def _expire(self) -> None:
        def forget_expired() -> None:
            while self.store.expired_waiting(time.time()):
                with self.store.transaction() as books:
                    draws.forget(self.store, books, self.store.expired_waiting(time.time()))

        while True:
            await _to_the_end(forget_expired)
            await asyncio.sleep(1)


def _wish(order: Order) -> _Wish:
    return _Wish(order, asyncio.get_running_loop().create_future())


def _gather(batch: list[_Wish], queue: asyncio.Queue[_Wish]) -> list[_Wish]:
    while len(batch) < _ORDERS_A_DRAW and not queue.empty():
        batch.append(queue.get_nowait())
    return [wish for wish in batch if not wish.keys.done()]


def _fulfil(wish: _Wish, result: list[Bits] | QkeError) -> None:
    if wish.keys.done():
        return
    if isinstance(result, QkeError):
        wish.keys.set_exception(result)
    else:
        wish.keys.set_result(result)


async def _to_the_end(job: Callable[..., Result], *arguments: Any) -> Result:
    """Run store work on a thread. Even if cancelled, return only once the store is at rest."""
    work = asyncio.ensure_future(asyncio.to_thread(job, *arguments))
    try:
        return await asyncio.shield(work)
    finally:
        await asyncio.gather(work, return_exceptions=True)
