"""Serving applications' requests for key. Requests that arrive together share one draw."""

import asyncio
import contextlib
import math
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import compress

from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed

from qke.common.bits import Bits
from qke.common.delivery.audit import Audit, Entry
from qke.common.delivery.group_commit import GroupCommit, Result, settle
from qke.common.delivery.service import Keys, Stock
from qke.common.errors import InputError, NoKey, PeerError, QkeError, StoreError, Unauthorised
from qke.common.keys.state import Selection, WaitingKey
from qke.common.keys.store import KeyStore
from qke.common.protocol import draws, wire
from qke.common.protocol.messages import Draw, Drawn, Order, Refusal
from qke.common.protocol.world import Role
from qke.common.settings import PartyConfig
from qke.common.transport.lifetime import first_to_end
from qke.common.transport.liveness import live
from qke.common.transport.throughput import Throughput

_PATIENCE = 2.0
_ORDERS_A_DRAW = 64
_GATHERING_SECONDS = 0.02
# An answer this recent says as much as a ping would.
_AWAKE_SECONDS = 0.05
_KEYS_A_DISCARD = 1000


_REFUSALS: dict[Refusal, tuple[type[QkeError], str]] = {
    "empty": (NoKey, "the pool holds too little key; try again later"),
    "uncollected": (
        NoKey,
        "too much of the caller's key waits uncollected on the other side; "
        "collect it, or see `qke keys discard`",
    ),
    "unlisted": (InputError, "this pair is not among the other side's `applications`"),
}


@dataclass
class _Wish:
    order: Order
    keys: asyncio.Future[list[Bits]]
    sent: bool = False
    timer: asyncio.TimerHandle = field(init=False)


class Delivery:
    def __init__(self, role: Role, config: PartyConfig, store: KeyStore, audit: Audit) -> None:
        self.role: Role = role
        self.store = store
        self.audit = audit
        # By this side's application. Without a list, anyone may draw for anyone.
        self.partners = config.partners(role)
        self._config = config
        self._wishes: asyncio.Queue[_Wish] | None = None
        self._line = Throughput()
        self._group_commit = GroupCommit(store, audit.log)

    def admit(self, caller: str, partner: str) -> None:
        if self.partners is not None and caller not in self.partners:
            raise Unauthorised("the caller is not among this side's `applications`")
        if self.partners is not None and partner not in self.partners[caller]:
            names = ", ".join(map(repr, sorted(self.partners[caller])[:8]))
            raise InputError(f"{partner!r} is not a partner of the caller, whose list has {names}")

    async def stock(self, master: str, slave: str) -> Stock:
        peer = "bob" if self.role == "alice" else "alice"
        return Stock(self.role, peer, self.stored_bits(), self._config.pool_capacity_bits // 2)

    def stored_bits(self) -> int:
        """What this side's applications could draw."""
        state = self.store.state
        awaits_switch = self._config.require_epsilon and not state.requires_epsilon
        return 0 if awaits_switch else state.level(self.role)

    async def draw(self, master: str, slave: str, size: int, number: int) -> Keys:
        """New keys by their IDs. On return, the slave can collect them."""
        if self._wishes is None:
            raise NoKey("the other side of the link is not connected")
        if size * number > self.stored_bits():
            raise _refused("empty")
        key_ids = [uuid.uuid4().bytes for _ in range(number)]
        order = Order(master=master, slave=slave, size=size, key_ids=key_ids)
        loop = asyncio.get_running_loop()
        wish = _Wish(order, loop.create_future())
        self._wishes.put_nowait(wish)
        # On a slow line, a draw waits behind the rounds' frames.
        patience = _PATIENCE * (2 if self._line.bytes_a_second < math.inf else 1)
        wish.timer = loop.call_later(patience, _give_up, wish, 2 * patience)
        try:
            return dict(zip(key_ids, await wish.keys, strict=True))
        finally:
            wish.timer.cancel()

    async def collect(self, master: str, slave: str, key_ids: list[bytes]) -> Keys:
        order = Order(master=master, slave=slave, size=8, key_ids=key_ids)

        def hand_over() -> list[Bits]:
            with self.store.transaction() as state:
                return draws.collect(
                    self.store, state, order, time.time(), self._config.require_epsilon
                )

        def record(keys: list[Bits]) -> None:
            self.audit.record("collection", Entry(slave, master, key_ids, list(map(len, keys))))

        return dict(zip(key_ids, await self._write(hand_over, record), strict=True))

    async def discard(self, selection: Selection) -> tuple[int, int]:
        """Erase waiting keys, a few at a time so that requests go on. Returns keys and bits."""
        count = bits = 0
        some = partial(self.store.select_waiting, selection, _KEYS_A_DISCARD)
        record = partial(self.audit.record_erased, "discard")
        while True:
            keys = await self._write(partial(self._forget, some), record)
            count, bits = count + len(keys), bits + sum(len(key.key) for key in keys)
            if len(keys) < _KEYS_A_DISCARD:
                return count, bits

    async def run(self) -> None:
        """Hand over collected keys and expire the others, with or without the peer."""
        await first_to_end(self._group_commit.run(), self._expire())

    async def exchange(
        self,
        context: asyncio.Future[bytes],
        connection: Connection,
        incoming: asyncio.Queue[Draw | Drawn],
    ) -> None:
        """Carry draws both ways, from the greeting until the connection ends."""
        desk = draws.DrawDesk(self.store, self.role, await asyncio.shield(context))
        wishes: asyncio.Queue[_Wish] = asyncio.Queue()
        # Each side has one draw in flight, and the two must not wait for one another.
        questions: asyncio.Queue[Draw] = asyncio.Queue(1)
        answers: asyncio.Queue[Drawn] = asyncio.Queue(1)
        batch: list[_Wish] = []

        async def sort_mail() -> None:
            while True:
                message = await incoming.get()
                if isinstance(message, Draw):
                    await questions.put(message)
                elif answers.empty() and any(wish.sent for wish in batch):
                    answers.put_nowait(message)
                else:
                    raise PeerError("an answer to a draw that was not asked")

        async def ask() -> None:
            answered_at = -math.inf
            while True:
                callers = len(batch) + wishes.qsize()
                batch.clear()
                batch.append(await wishes.get())
                # A peer that is frozen or cut off would spend key on requests that have failed.
                is_awake = time.monotonic() - answered_at < _AWAKE_SECONDS
                pong = None if is_awake else await connection.ping()
                await _gather(wishes, batch, callers)
                if pong:
                    await pong
                while len(batch) < _ORDERS_A_DRAW and not wishes.empty():
                    batch.append(wishes.get_nowait())
                batch[:] = [wish for wish in batch if not wish.keys.done()]
                if not batch:
                    continue
                for wish in batch:
                    wish.sent = True
                await connection.send(wire.encode(desk.ask([wish.order for wish in batch])))
                try:
                    async with asyncio.timeout(self._config.round_timeout):
                        drawn = await answers.get()
                except TimeoutError:
                    raise PeerError("no answer to a draw") from None
                answered_at = time.monotonic()
                await self._group_commit.do(
                    partial(desk.take, drawn), partial(self._hand_out, batch, drawn)
                )

        async def answer() -> None:
            while True:
                draw, expires = await questions.get(), time.time() + self._config.key_lifetime
                capacity = self._config.pool_capacity_bits
                job = partial(desk.set_aside, draw, expires, capacity, self.partners)
                drawn = await self._group_commit.do(job, partial(self._record_set_aside, draw))
                await connection.send(wire.encode(drawn))

        self._wishes, self._line = wishes, live(connection).throughput
        try:
            with contextlib.suppress(ConnectionClosed):
                await first_to_end(sort_mail(), ask(), answer())
        finally:
            self._wishes = None
            while not wishes.empty():
                batch.append(wishes.get_nowait())
            for wish in batch:
                settle(wish.keys, NoKey("the other side of the link went away"))
        # The reader reports the end of the connection, once the session has heard all of it.
        await asyncio.Event().wait()

    def _hand_out(self, batch: list[_Wish], drawn: Drawn, taken: list[list[Bits]]) -> None:
        for wish, keys, refusal in zip(batch, taken, drawn.refusals, strict=True):
            if not (refusal or wish.keys.done()):
                order = wish.order
                self.audit.record("draw", _entry(order.master, order.slave, order))
            settle(wish.keys, _refused(refusal) if refusal else keys)

    def _record_set_aside(self, draw: Draw, drawn: Drawn) -> None:
        for order in compress(draw.orders, drawn.granted):
            self.audit.record("set_aside", _entry(order.slave, order.master, order))

    async def _write(
        self, work: Callable[[], Result], record: Callable[[Result], object]
    ) -> Result:
        try:
            return await self._group_commit.do(work, record)
        except StoreError:
            raise NoKey("the key store has failed") from None

    def _forget(self, find: Callable[[], list[WaitingKey]]) -> list[WaitingKey]:
        with self.store.transaction() as state:
            draws.forget(self.store, state, keys := find())
        return keys

    async def _expire(self) -> None:
        def expired() -> list[WaitingKey]:
            return self.store.expired_waiting(time.time())

        while True:
            # Looking first spares an idle link a write each second.
            if await asyncio.to_thread(expired):
                record = partial(self.audit.record_erased, "expiry")
                await self._group_commit.do(partial(self._forget, expired), record)
            else:
                await asyncio.sleep(1)


def _entry(application: str, partner: str, order: Order) -> Entry:
    return Entry(application, partner, order.key_ids, [order.size] * len(order.key_ids))


def _give_up(wish: _Wish, grace: float) -> None:
    if wish.sent and grace:
        # The other side may have set these keys aside, so giving up now would waste them.
        wish.timer = asyncio.get_running_loop().call_later(grace, _give_up, wish, 0)
    else:
        settle(wish.keys, NoKey("the other side of the link does not answer"))


def _refused(refusal: Refusal) -> QkeError:
    kind, message = _REFUSALS[refusal]
    return kind(message)


async def _gather(wishes: asyncio.Queue[_Wish], batch: list[_Wish], callers: int) -> None:
    """Wait a moment for those who were calling a draw ago. A lone caller waits for nobody."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_GATHERING_SECONDS):
            while len(batch) < min(callers, _ORDERS_A_DRAW):
                batch.append(await wishes.get())
