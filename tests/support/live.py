"""The three services in one event loop, over real sockets, with a relay on the classical link."""

import asyncio
import contextlib
from dataclasses import dataclass, field

import msgpack

from qke.channel import service as channel
from qke.common.keys.state import POOLS
from qke.common.limits import MAX_LINK_FRAME
from qke.common.log import Log
from qke.common.monitoring.observer import Observer
from qke.common.protocol import wire
from qke.common.protocol.messages import Conditions
from qke.common.service.party import open_store
from qke.common.service.setup import SEED_BITS
from qke.common.settings import Address
from qke.common.transport import sockets, tls
from qke.common.transport.lifetime import first_to_end
from qke.lab.link import free_ports
from qke.lab.party import serve_party
from support.services import Services


@dataclass
class Side:
    reports: list = field(default_factory=list)
    before: dict = field(default_factory=dict)
    after: dict = field(default_factory=dict)
    key: list = field(default_factory=list)

    @property
    def rounds(self):
        return [report for report in self.reports if report.outcome != "calibrated"]


class _Recorder(Observer):
    def __init__(self, store, role, side):
        super().__init__(store, Log(role, "text"))
        self._side = side

    def record(self, report):
        super().record(report)
        self._side.reports.append(report)


class LiveLink(Services):
    """`heard` lists what the relay read: (sender, the message's fields as plain MessagePack)."""

    def __init__(self, folder, seed_bits=SEED_BITS, **settings):
        super().__init__(folder, seed_bits, **settings)
        self.alice, self.bob, self.heard = Side(), Side(), []

    async def set_conditions(self, **conditions):
        context = tls.context(self.credentials("operator", "operator"), server=False)
        address = self.settings("channel").listen
        async with await sockets.dial(address, context, "channel", 1000) as connection:
            await connection.send(wire.encode(Conditions(**conditions)))
            await connection.recv()

    def run(self, rounds, meddle=None, bob_settings=None):
        """The relay awaits `meddle(fields)` for each message, which may change them."""
        asyncio.run(self._run(rounds, meddle, bob_settings or {}))
        return self

    async def _run(self, rounds, meddle, bob_settings):
        relay = Address("127.0.0.1", free_ports().bob)
        alices, bobs = self.settings("alice", bob=relay), self.settings("bob", **bob_settings)
        with self._store(alices, "alice") as hers, self._store(bobs, "bob") as his:

            async def alice_then_bob():
                await serve_party(
                    alices, _Recorder(hers, "alice", self.alice), rounds, key_out=self.alice.key
                )
                # Her last word may still be on its way.
                await asyncio.sleep(0.2)

            async with await self._relay(relay, meddle):
                await first_to_end(
                    channel.serve(self.settings("channel"), Log("channel", "text")),
                    serve_party(bobs, _Recorder(his, "bob", self.bob), key_out=self.bob.key),
                    alice_then_bob(),
                )

    @contextlib.contextmanager
    def _store(self, config, role):
        def pools():
            heads, level = store.state.heads, store.state.level
            return {pool: store.read(pool, heads[pool], level(pool)) for pool in POOLS}

        with contextlib.closing(open_store(config, role)) as store:
            getattr(self, role).before = pools()
            yield store
            getattr(self, role).after = pools()

    async def _relay(self, address, meddle):
        async def carry(sender, source, target):
            async for frame in source:
                fields = msgpack.unpackb(frame)
                self.heard.append((sender, dict(fields)))
                if meddle:
                    await meddle(fields)
                await target.send(msgpack.packb(fields))

        async def attend(caller):
            as_alice = tls.context(self.settings("alice"), server=False)
            listen = self.settings("bob").listen
            async with await sockets.dial(listen, as_alice, "bob", MAX_LINK_FRAME) as callee:
                await first_to_end(carry("alice", caller, callee), carry("bob", callee, caller))

        as_bob = tls.context(self.settings("bob"), server=True)
        log = Log("relay", "text")
        return await sockets.listen(address, as_bob, ["alice"], attend, MAX_LINK_FRAME, log)
