"""Passing keys from node to node. It is given its links, connections and store, and opens none.

A key crosses one path once. If that fails, its source forgets it and tries another path with
new keys, and whatever reached the far end expires there.
"""

import asyncio
import uuid
from collections.abc import Awaitable, Callable, Mapping
from itertools import pairwise
from typing import Protocol

from qke.common.delivery.audit import Audit, Entry
from qke.common.errors import NoKey, PeerError, QkeError
from qke.common.randomness import Randomness
from qke.common.transport.lifetime import first_to_end
from qke.node.hop import TAG_KEY_BITS, Crossing, confirmation, is_confirmed, seal, unseal
from qke.node.messages import (
    Advert,
    Confirmation,
    Fault,
    Hello,
    Hop,
    LinkState,
    Message,
    Parcel,
    Refusal,
    decode,
    encode,
)
from qke.node.network import Network
from qke.node.routing import Routes, Step
from qke.node.supply import ANSWER_SECONDS, LinkFailed, Supply

# Each node waits this much longer than the next, so that the one nearest a fault names it.
_MARGIN_SECONDS = 0.25
# No further path is tried after this long, since common clients give up after 10 s.
_TRYING_SECONDS = 5.0
_HELLO_SECONDS = 10.0


class Connection(Protocol):
    async def send(self, message: bytes, /) -> None: ...

    async def recv(self) -> bytes | str: ...


class _Stopped(Exception):
    """The keys got no further than this link of their path."""

    def __init__(self, link: int, fault: Fault) -> None:
        self.link = link
        self.fault: Fault = fault


class _Line:
    """A connection to a neighbour, once both have said hello. Each side numbers its hops from 0."""

    def __init__(self, outward: Crossing, inward: Crossing) -> None:
        self.outward, self.inward = outward, inward
        self.hops_sent = self.hops_heard = 0
        self.outbox: asyncio.Queue[Message] = asyncio.Queue()
        # None says that the connection has ended.
        self.answers: dict[int, asyncio.Future[Confirmation | Refusal | None]] = {}
        self.dropped: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    def drop(self, cause: str) -> None:
        if not self.dropped.done():
            self.dropped.set_result(cause)
        for number in list(self.answers):
            self.answer(number, None)

    def answer(self, number: int, answer: Confirmation | Refusal | None) -> None:
        # Only the first answer counts, so a forger has one try.
        if (waiting := self.answers.pop(number, None)) and not waiting.done():
            waiting.set_result(answer)


class Relay:
    def __init__(
        self,
        site: str,
        network: Network,
        supplies: Mapping[str, Supply],
        keep: Callable[[Parcel, bytes], Awaitable[None]],
        randomness: Randomness,
        audit: Audit,
    ) -> None:
        """`keep` puts keys on disk for their slave, or raises a QkeError."""
        self.site = site
        self.routes = Routes(network)
        self._network = network
        self._supplies = supplies
        self._keep = keep
        self._randomness = randomness
        self._audit, self._log = audit, audit.log
        self._lines: dict[str, _Line] = {}
        # Hops outlive the connection that brought them, since later links have paid for them.
        self._serving: set[asyncio.Task[None]] = set()

    async def run(self) -> None:
        try:
            await first_to_end(*(each.watch(self._advertise) for each in self._supplies.values()))
        finally:
            for task in self._serving:
                task.cancel()

    def link_states(self) -> list[LinkState]:
        return [
            LinkState(
                neighbour=neighbour,
                bits=supply.bits,
                capacity_bits=supply.capacity_bits,
                fault=supply.fault if neighbour in self._lines else "cut",
            )
            for neighbour, supply in self._supplies.items()
        ]

    def route(
        self, master: str, slave: str, bits: int, failed: Mapping[Step, Fault] = {}
    ) -> list[str]:
        """The path that keys of this many bits would take now."""
        self.routes.set_states(self.site, self.link_states())
        target = self._network.application[slave].site
        needs_epsilon = self.needs_epsilon(master, slave)
        return self.routes.find(self.site, target, bits + TAG_KEY_BITS, needs_epsilon, failed)

    def _has_epsilon(self, path: list[str]) -> bool:
        """Keys that cross no link have none."""
        links = [self._network.neighbours[site][neighbour] for site, neighbour in pairwise(path)]
        return bool(links) and all(link.require_epsilon for link in links)

    async def send(self, master: str, slave: str, size: int, number: int) -> tuple[Parcel, bytes]:
        """New keys, joined, which the slave's node has on disk. Raises NoKey."""
        clock, failed = asyncio.get_running_loop().time, dict[Step, Fault]()
        start, token = clock(), self._randomness.token
        while clock() - start < _TRYING_SECONDS:
            path = self.route(master, slave, size * number, failed)
            ids, keys = token(16 * number), token(size * number // 8)
            parcel = Parcel(
                path=path,
                master=master,
                slave=slave,
                key_ids=[
                    uuid.UUID(bytes=ids[at : at + 16], version=4).bytes
                    for at in range(0, len(ids), 16)
                ],
                size=size,
                has_epsilon=self._has_epsilon(path),
            )
            deadline = clock() + ANSWER_SECONDS + len(path) * _MARGIN_SECONDS
            try:
                await self._deliver(parcel, keys, deadline)
            except _Stopped as stop:
                failed[path[stop.link], path[stop.link + 1]] = stop.fault
                if stop.fault == "full":
                    break
            else:
                self._audit.record("draw", _entry(parcel))
                return parcel, keys
        raise NoKey(f"the keys did not reach {path[-1]}: {self.routes.describe(failed)}")

    async def converse(self, neighbour: str, connection: Connection) -> None:
        """Carry hops and adverts both ways. It ends by raising what ended the connection."""
        line = await self._greet(neighbour, connection)
        if earlier := self._lines.get(neighbour):
            earlier.drop("it has connected anew")
        self._lines[neighbour] = line
        self._log.recovered(neighbour, f"connected to {neighbour}")
        for advert in self.routes.adverts.values():
            line.outbox.put_nowait(advert)
        self._advertise()

        async def speak() -> None:
            while True:
                await connection.send(encode(await line.outbox.get()))

        async def listen() -> None:
            while True:
                if hop := self._hear(line, decode(await connection.recv())):
                    self._serving.add(task := asyncio.create_task(self._serve(line, hop)))
                    task.add_done_callback(self._serving.discard)

        async def until_dropped() -> None:
            raise PeerError(await asyncio.shield(line.dropped))

        try:
            await first_to_end(speak(), listen(), until_dropped())
        finally:
            line.drop("it has ended")
            if self._lines.get(neighbour) is line:
                del self._lines[neighbour]
                self._advertise()

    async def _greet(self, neighbour: str, connection: Connection) -> _Line:
        nonce = self._randomness.token(16)
        try:
            async with asyncio.timeout(_HELLO_SECONDS):
                await connection.send(encode(Hello(nonce=nonce)))
                hello = decode(await connection.recv())
        except TimeoutError:
            hello = None
        if not isinstance(hello, Hello):
            raise PeerError("it did not say hello")
        return _Line(
            outward=Crossing(self.site, neighbour, nonce, hello.nonce),
            inward=Crossing(neighbour, self.site, hello.nonce, nonce),
        )

    def _hear(self, line: _Line, message: Message) -> Hop | None:
        """Deal with the message, unless it is a hop to serve."""
        match message:
            case Hop() if message.number == line.hops_heard:
                line.hops_heard += 1
                return message
            case Confirmation() | Refusal():
                line.answer(message.number, message)
            case Advert() if not self.routes.is_news(message):
                pass
            case Advert() if message.site == self.site:
                # It is from before a restart, and ours must overtake it.
                self._advertise(after=message)
            case Advert():
                self._flood(message, but=line)
            case _:
                raise PeerError(f"a {message.type} that is replayed or out of turn")
        return None

    def _advertise(self, after: Advert | None = None) -> None:
        last, links = after or self.routes.adverts.get(self.site), self.link_states()
        if after or not last or last.links != links:
            self._flood(Advert(site=self.site, serial=last.serial + 1 if last else 0, links=links))

    def _flood(self, advert: Advert, but: _Line | None = None) -> None:
        self.routes.learn(advert)
        for line in self._lines.values():
            if line is not but:
                line.outbox.put_nowait(advert)

    async def _serve(self, line: _Line, hop: Hop) -> None:
        deadline = asyncio.get_running_loop().time() + hop.milliseconds / 1000
        parcel, sender = hop.parcel, line.inward.sender
        # Until the tag has passed, this only labels a refusal.
        link = max(0, parcel.path.index(self.site) - 1) if self.site in parcel.path else 0
        try:
            link_keys = await self._supplies[sender].collect(hop.link_key_ids)
            if (keys := unseal(line.inward, hop, link_keys)) is None:
                raise LinkFailed("bad_tag")
            if 8 * len(keys) != parcel.bits or not self._fits_network(parcel, sender):
                raise LinkFailed("unlisted")
            await self._deliver(parcel, keys, deadline)
        except _Stopped as stop:
            answer: Message = Refusal(number=hop.number, link=stop.link, fault=stop.fault)
        except LinkFailed as failure:
            cause = self.routes.describe({(sender, self.site): failure.fault})
            self._log.problem(f"hops from {sender}", f"refused a hop from {sender}: {cause}")
            answer = Refusal(number=hop.number, link=link, fault=failure.fault)
        except QkeError as error:
            self._log.problem(f"hops from {sender}", f"refused a hop from {sender}: {error}")
            answer = Refusal(number=hop.number, link=link, fault="full")
        else:
            self._audit.record("relay", _entry(parcel))
            answer = confirmation(hop, link_keys)
        line.outbox.put_nowait(answer)

    def _fits_network(self, parcel: Parcel, sender: str) -> bool:
        """Whether this node's own network file bears out all that the parcel says."""
        network, path = self._network, parcel.path
        homes = [network.application.get(name) for name in (parcel.master, parcel.slave)]
        return (
            [home and home.site for home in homes] == [path[0], path[-1]]
            and len(set(path)) == len(path)
            and (sender, self.site) in pairwise(path)
            and all(after in network.neighbours[site] for site, after in pairwise(path))
            and (
                self._has_epsilon(path)
                if parcel.has_epsilon
                else not self.needs_epsilon(parcel.master, parcel.slave)
            )
        )

    def needs_epsilon(self, *applications: str) -> bool:
        return any(self._network.application[name].require_epsilon for name in applications)

    async def _deliver(self, parcel: Parcel, keys: bytes, deadline: float) -> None:
        """Returns once the path's last node has the keys on disk."""
        if self.site == parcel.path[-1]:
            await self._keep(parcel, keys)
            return
        link = parcel.path.index(self.site)
        neighbour, links_left = parcel.path[link + 1], len(parcel.path) - 1 - link
        supply = self._supplies[neighbour]
        try:
            answer = await self._cross(neighbour, parcel, keys, deadline)
        except LinkFailed as failure:
            answer = Refusal(number=0, link=link, fault=failure.fault)
        if isinstance(answer, Confirmation):
            supply.hop_succeeded()
            return
        culprit = answer.link if link <= answer.link < link + links_left else link
        # The other faults are in the node's adverts already, or are not the link's.
        if culprit == link and answer.fault not in ("low", "cut", "full", "unlisted"):
            supply.hop_failed(answer.fault)
            self._advertise()
        raise _Stopped(culprit, answer.fault)

    async def _cross(
        self, neighbour: str, parcel: Parcel, keys: bytes, deadline: float
    ) -> Confirmation | Refusal:
        """The neighbour's answer. The pad lives only here, so it serves one hop, come what may."""
        if not (line := self._lines.get(neighbour)):
            raise LinkFailed("cut")
        try:
            async with asyncio.timeout_at(deadline):
                link_keys = await self._supplies[neighbour].draw(parcel.bits + TAG_KEY_BITS)
        except TimeoutError:
            raise LinkFailed("late") from None
        if line.dropped.done():
            raise LinkFailed("cut")
        loop = asyncio.get_running_loop()
        milliseconds = max(0, round(1000 * (deadline - loop.time() - _MARGIN_SECONDS)))
        hop = seal(line.outward, line.hops_sent, parcel, keys, link_keys, milliseconds)
        line.hops_sent += 1
        waiting = line.answers[hop.number] = loop.create_future()
        line.outbox.put_nowait(hop)
        try:
            async with asyncio.timeout_at(deadline):
                answer: Confirmation | Refusal | None = await waiting
        except TimeoutError:
            raise LinkFailed("late") from None
        finally:
            line.answers.pop(hop.number, None)
        if answer is None:
            raise LinkFailed("cut")
        if isinstance(answer, Confirmation) and not is_confirmed(hop, answer, link_keys):
            self._log.problem(neighbour, f"the tag of a confirmation from {neighbour} failed")
            raise LinkFailed("bad_tag")
        return answer


def _entry(parcel: Parcel) -> Entry:
    sizes = [parcel.size] * len(parcel.key_ids)
    return Entry(
        parcel.master, parcel.slave, parcel.key_ids, sizes, parcel.path, parcel.has_epsilon
    )
