"""The key service of a link's party: it drives the draws over the connection to the peer."""

import asyncio
import contextlib
import math
import time

from websockets.exceptions import ConnectionClosed

from qke.common.delivery.audit import Audit
from qke.common.delivery.keeper import Keeper
from qke.common.delivery.service import Keys, Stock
from qke.common.errors import InputError, NoKey, PeerError, Unauthorised
from qke.common.keys.state import Store
from qke.common.protocol.draws import PATIENCE, Draws, drawable_bits
from qke.common.protocol.messages import Draw, Drawn
from qke.common.protocol.waiting import WaitingRules
from qke.common.protocol.world import Output, Role, ToPeer, World
from qke.common.randomness import Randomness
from qke.common.settings import PartyConfig
from qke.common.transport.lifetime import first_to_end
from qke.common.transport.liveness import LiveConnection

# An honest peer never leaves more than a ping, a draw and an answer unsent.
_BACKLOG = 8


class Delivery(Keeper):
    def __init__(self, role: Role, config: PartyConfig, store: Store, audit: Audit) -> None:
        allowance, partners = config.pool_capacity_bits, config.partners(role)
        rules = WaitingRules(config.key_lifetime, allowance, partners, config.require_epsilon)
        super().__init__(store, rules, audit)
        self._config = config
        self._outputs: asyncio.Queue[Output] = asyncio.Queue()
        self._world = World(role, store, Randomness(), time.monotonic, self._outputs.put_nowait)
        self._link: tuple[Draws, LiveConnection, asyncio.Future[None]] | None = None

    def admit(self, caller: str, partner: str) -> None:
        listed = self.room.rules.partners
        if listed is not None and caller not in listed:
            raise Unauthorised("the caller is not among this side's `applications`")
        if listed is not None and partner not in listed[caller]:
            names = ", ".join(map(repr, sorted(listed[caller])[:8]))
            raise InputError(f"{partner!r} is not a partner of the caller, whose list has {names}")

    async def stock(self, master: str, slave: str) -> Stock:
        config, role = self._config, self._world.role
        return Stock(
            config.kme_id(role),
            config.kme_id(self._world.peer),
            drawable_bits(self.room, role),
            config.pool_capacity_bits // 2,
            config.require_epsilon or self.room.store.state.requires_epsilon,
        )

    async def draw(self, master: str, slave: str, size: int, number: int) -> Keys:
        if size * number > drawable_bits(self.room, self._world.role):
            (await self.stock(master, slave)).refuse_if_too_large(size * number)
            # Bob's protocol is only the least that he accepts.
            if self._world.role == "alice" and not self._config.traits.verifies_key:
                raise InputError(
                    f"the link runs `{self._config.protocol}`, whose key is never delivered; "
                    "set another protocol"
                )
        if not self._link:
            raise NoKey("the other side of the link is not connected")
        draws, connection, _ = self._link
        # On a slow line, a draw waits behind the rounds' frames.
        wait = PATIENCE * (2 if connection.throughput.bytes_a_second < math.inf else 1)
        return await self.ask(lambda reply: draws.request(master, slave, size, number, reply, wait))

    async def exchange(
        self,
        context: asyncio.Future[bytes],
        connection: LiveConnection,
        incoming: asyncio.Queue[Draw | Drawn],
    ) -> None:
        """Carry draws both ways, from the greeting until the connection ends."""
        timeout = self._config.round_timeout
        draws = Draws(self._world, self.room, await asyncio.shield(context), timeout)
        broken: asyncio.Future[None] = asyncio.Future()

        async def hear() -> None:
            while self._outputs.qsize() < _BACKLOG:
                draws.receive(await incoming.get())
                self._has_news.set()
            raise PeerError("it sends and does not read")

        def hear_pong(pong: asyncio.Future[float]) -> None:
            if not pong.cancelled() and pong.exception() is None:
                draws.hear_pong()
                self._has_news.set()

        async def speak() -> None:
            while True:
                if isinstance(output := await self._outputs.get(), ToPeer):
                    await connection.send(output.frame)
                else:
                    asyncio.ensure_future(await connection.ping()).add_done_callback(hear_pong)

        self._link = draws, connection, broken
        try:
            with contextlib.suppress(ConnectionClosed):
                await first_to_end(hear(), speak(), asyncio.wait_for(broken, None))
        finally:
            self._link = None
            draws.close()
            while not self._outputs.empty():
                self._outputs.get_nowait()
        # The reader reports the end of the connection, once the session has heard all of it.
        await asyncio.Event().wait()

    def _advance(self) -> float:
        if self._link and not self._link[2].done():
            draws, _, broken = self._link
            try:
                return draws.advance()
            except PeerError as error:
                broken.set_exception(error)
        return math.inf
