"""Driving a waiting room from asyncio, for any service that keeps keys until they are collected."""

import asyncio
import time
from collections.abc import Callable

from qke.common.delivery.audit import Audit
from qke.common.delivery.service import Keys
from qke.common.errors import InputError, QkeError
from qke.common.keys.state import Selection, Store, StoreState, WaitingKey
from qke.common.protocol.draws import refused
from qke.common.protocol.messages import Order
from qke.common.protocol.waiting import KEYS_A_DISCARD, Reply, WaitingRoom, WaitingRules

_MOST_TURNS = 8


class Keeper:
    def __init__(self, store: Store, rules: WaitingRules, audit: Audit) -> None:
        self.room = WaitingRoom(store, rules, time.time, audit.record_keys)
        self.audit = audit
        self._has_news = asyncio.Event()

    async def collect(self, master: str, slave: str, key_ids: list[bytes]) -> Keys:
        return await self.ask(lambda reply: self.room.collect(master, slave, key_ids, reply))

    async def keep(self, order: Order, data: bytes) -> None:
        """Let the order's keys, joined in `data`, wait here. On return they are on disk."""

        def work(state: StoreState) -> list[WaitingKey]:
            if any(key_id in self.room.store.waiting for key_id in order.key_ids):
                raise InputError("a key ID is already in use")
            if refusal := self.room.refusal(order):
                raise refused(refusal)
            self.room.keep(state, order, data)
            return []

        await self.ask(lambda reply: self.room.do(work, reply))

    async def discard(self, selection: Selection) -> tuple[int, int]:
        """Returns how many keys, and how many bits."""
        sizes: list[int] = []
        while True:
            keys = await self.ask(lambda reply: self.room.discard(selection, reply))
            sizes += map(len, keys.values())
            if len(keys) < KEYS_A_DISCARD:
                return len(sizes), sum(sizes)

    async def ask(self, begin: Callable[[Reply], object]) -> Keys:
        """Give a state machine a request, and wait for its reply."""
        answer: asyncio.Future[list[WaitingKey] | QkeError] = asyncio.Future()
        begin(lambda outcome: None if answer.done() else answer.set_result(outcome))
        self._has_news.set()
        if isinstance(outcome := await answer, QkeError):
            raise outcome
        return {key.key_id: key.key for key in outcome}

    async def run(self) -> None:
        while True:
            self._has_news.clear()
            # On the event loop: a thread would wait for the GIL after each short statement.
            with self.audit.log.together():
                self.room.commit()
            pause = min(0 if self.room.jobs else 1, self._advance())
            alarm = asyncio.get_running_loop().call_later(pause, self._has_news.set)
            await self._has_news.wait()
            alarm.cancel()
            await self._linger()

    def _advance(self) -> float:
        """A hook for other work. Returns the seconds until there is more."""
        return 1

    async def _linger(self) -> None:
        """Let the loop turn while jobs come. Clients that are served together return together."""
        seen = 0
        for _ in range(_MOST_TURNS):
            if len(self.room.jobs) == seen:
                return
            seen = len(self.room.jobs)
            # A request takes three turns from its socket to the queue.
            for _turn in range(3):
                await asyncio.sleep(0)
