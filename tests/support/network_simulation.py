"""Real nodes on a simulated clock, with simulated links and connections. A seed replays a run.

The relay, the routing, the tags and the stores are the product's. The links' key services are
stand-ins, and there is no TLS, so a test may do to a frame what a broken TLS would allow.
"""

import asyncio
import contextlib
import io
import json
import random
import selectors
import uuid

from qke.common.delivery.audit import Audit
from qke.common.errors import PeerError, QkeError
from qke.common.keys.state import StoreState
from qke.common.keys.store import KeyStore
from qke.common.log import Log
from qke.common.protocol.waiting import WaitingRules
from qke.common.randomness import Randomness
from qke.common.transport.lifetime import first_to_end
from qke.node import messages
from qke.node.keys import NodeKeys
from qke.node.network import Network
from qke.node.supply import Supply

RING = "a-b b-c c-d d-a"
# As a qke link's status has them.
SIZES = {"key_size": 256, "min_key_size": 8, "max_key_size": 65536, "max_key_per_request": 128}


def network_of(links, with_epsilon=(), needing_epsilon=()):
    """Each site has one application, of its own name in capitals."""
    pairs = [name.split("-") for name in links.split()]
    sites = list(dict.fromkeys(site for pair in pairs for site in pair))
    files = dict.fromkeys(("ca", "certificate", "private_key"), "none")
    network = Network(
        site=[{"name": site, "address": f"{site}:1"} for site in sites],
        application=[
            {"name": site.upper(), "site": site, "require_epsilon": site in needing_epsilon}
            for site in sites
        ],
        link=[
            {
                "require_epsilon": "-".join(pair) in with_epsilon,
                "end": [{"site": site, "api": "kme:1", "sae_id": site, **files} for site in pair],
            }
            for pair in pairs
        ],
    )
    network.check()
    return network


class _Clock(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "everything waits, and no timer is set"
        self.now += timeout
        return []


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self):
        super().__init__(_Clock())

    def time(self):
        return self._selector.now


def simulate(scenario, links=RING, seed=0, network=None, **link_options):
    """Run `await scenario(simulation)` once all nodes have met."""

    async def main():
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, error: errors.append(error))
        simulation = Simulation(network or network_of(links), seed, link_options)
        for site in simulation.stores:
            simulation.start(site)
        await asyncio.sleep(2)
        result = await scenario(simulation)
        for task in simulation.tasks.values():
            assert not task.done() or task.cancelled() or task.result()
        assert not errors
        return result

    with asyncio.Runner(loop_factory=_Loop) as runner:
        return runner.run(main())


class FakeLink:
    """Both key services of a link. A pool is full again each second, unless Eve is there."""

    def __init__(self, sites, chance, capacity=1 << 17, sizes=SIZES, redelivers=False):
        self.sites, self.chance, self.sizes = sites, chance, sizes
        self.capacity, self.redelivers = capacity, redelivers
        self.pools, self.filled_at = dict.fromkeys(sites, capacity), 0
        self.eve, self.extension = False, {"qke_requires_epsilon": True}
        self.down, self.frozen, self.refuses = set(), set(), False
        self.made, self.waiting = {}, {}

    @property
    def spent(self):
        return 8 * sum(map(len, self.made.values()))

    async def call(self, site, work):
        """The service may die before or after it has acted."""
        await self._reach(site)
        now = asyncio.get_running_loop().time()
        if now - self.filled_at >= 1 and not (self.eve or self.down):
            self.pools, self.filled_at = dict.fromkeys(self.sites, self.capacity), now
        answer = work()
        await self._reach(site)
        return answer

    async def _reach(self, site):
        await asyncio.sleep(60 if site in self.frozen else self.chance.uniform(0, 0.01))
        if site in self.down:
            raise QkeError("nothing answers")


class _Client:
    def __init__(self, link, site):
        self.link, self.site = link, site

    async def status(self):
        link, size = self.link, self.link.sizes["key_size"]
        return await link.call(
            self.site,
            lambda: {
                **link.sizes,
                "stored_key_count": link.pools[self.site] // size,
                "max_key_count": link.capacity // size,
                "status_extension": link.extension,
            },
        )

    async def take(self, number, size):
        link, sizes = self.link, self.link.sizes
        assert number <= sizes["max_key_per_request"]
        assert sizes["min_key_size"] <= size <= sizes["max_key_size"]

        def work():
            if link.down or link.refuses or number * size > link.pools[self.site]:
                raise QkeError("503")
            link.pools[self.site] -= number * size
            ids = [str(uuid.UUID(bytes=link.chance.randbytes(16))) for _ in range(number)]
            keys = {key_id: link.chance.randbytes(size // 8) for key_id in ids}
            link.made |= keys
            link.waiting |= dict.fromkeys(keys, self.site)
            return keys

        return await link.call(self.site, work)

    async def get(self, key_ids):
        link = self.link
        assert len(key_ids) <= link.sizes["max_key_per_request"]

        def work():
            if any(link.waiting.get(key_id, self.site) == self.site for key_id in key_ids):
                raise QkeError("400")
            for key_id in () if link.redelivers else set(key_ids):
                del link.waiting[key_id]
            # The standard promises no order.
            return {key_id: link.made[key_id] for key_id in sorted(key_ids)}

        return await link.call(self.site, work)


class _Socket:
    """One end of a connection. Frames arrive in order, until either end hangs up."""

    def __init__(self, simulation, site, peer):
        self.simulation, self.site, self.peer = simulation, site, peer
        self.inbox, self.other, self.is_open = asyncio.Queue(), None, True

    async def send(self, frame):
        message = messages.decode(frame)
        self.simulation.sent.append((self.site, self.peer, message))
        if message := self.simulation.tamper(self.site, self.peer, message):
            self.other.inbox.put_nowait(messages.encode(message))

    async def recv(self):
        frame = await self.inbox.get()
        await asyncio.sleep(self.simulation.chance.uniform(0, 0.004))
        if not self.is_open:
            raise ConnectionError
        return frame

    def cut(self):
        for end in (self, self.other):
            end.is_open = False
            end.inbox.put_nowait(b"")


class Simulation:
    def __init__(self, network, seed, link_options):
        self.network, self.chance = network, random.Random(seed)
        self.links = {
            link.name: FakeLink(link.name.split("-"), self.chance, **link_options)
            for link in network.links
        }
        self.stores = {
            site: KeyStore.create(None, StoreState(link="", role=site, secret=""), {})
            for site in network.neighbours
        }
        self.logs = {site: io.StringIO() for site in self.stores}
        self.nodes, self.tasks, self.sockets, self.calls = {}, {}, {}, {}
        self.sent, self.tamper = [], lambda _sender, _receiver, message: message

    def start(self, site, network=None, allowance_bits=1 << 26):
        network = network or self.network
        log = Log(site, "json", self.logs[site])
        supplies = {
            neighbour: Supply(link, _Client(self.links[link.name], site), log, is_qke=True)
            for neighbour, link in network.neighbours[site].items()
        }
        node = self.nodes[site] = NodeKeys(
            site,
            network,
            supplies,
            self.stores[site],
            WaitingRules(3600, allowance_bits),
            Audit(log),
            Randomness(self.chance.randbytes(32)),
        )
        lines = [self._keep_connected(node, site, neighbour) for neighbour in supplies]
        self.tasks[site] = asyncio.create_task(first_to_end(node.run(), node.relay.run(), *lines))
        self.calls[site] = []

    def kill(self, site):
        """Only its store survives."""
        del self.nodes[site]
        for ends, socket in self.sockets.items():
            if site in ends:
                socket.cut()
        for task in (self.tasks[site], *self.calls[site]):
            task.cancel()

    async def take(self, master, slave, number=1, size=256):
        return await self._call(master, slave, lambda node: node.draw(master, slave, size, number))

    async def get(self, slave, master, key_ids):
        return await self._call(slave, master, lambda node: node.collect(master, slave, [*key_ids]))

    async def stock(self, master, slave):
        return await self._call(master, slave, lambda node: node.stock(master, slave))

    def hops(self):
        return [each for each in self.sent if each[2].type == "hop"]

    def events(self, site, *kinds):
        events = map(json.loads, self.logs[site].getvalue().splitlines())
        return [event for event in events if event["event"] in kinds]

    def last_path(self, site):
        return "".join(self.events(site, "draw")[-1]["path"])

    async def _call(self, caller, partner, work):
        """ConnectionRefusedError if the node is down, and ConnectionResetError if it dies."""
        if not (node := self.nodes.get(site := caller.lower())):
            raise ConnectionRefusedError
        node.admit(caller, partner)
        self.calls[site].append(task := asyncio.create_task(work(node)))
        await asyncio.wait([task])
        if task.cancelled():
            raise ConnectionResetError
        return task.result()

    async def _keep_connected(self, node, site, neighbour):
        while True:
            socket = self.sockets.get((site, neighbour))
            if not (socket and socket.is_open) and neighbour in self.nodes:
                socket, other = _Socket(self, site, neighbour), _Socket(self, neighbour, site)
                socket.other, other.other = other, socket
                self.sockets |= {(site, neighbour): socket, (neighbour, site): other}
            if socket and socket.is_open:
                with contextlib.suppress(ConnectionError, PeerError):
                    await node.relay.converse(neighbour, socket)
                socket.cut()
            await asyncio.sleep(self.chance.uniform(0.05, 0.3))
