"""A node as a service: its key API, its monitor, and its connections to links and neighbours."""

from collections.abc import Iterator
from contextlib import AsyncExitStack, closing
from functools import partial
from typing import Any

from prometheus_client.core import GaugeMetricFamily, Metric
from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed

from qke.common.certificates.authority import node_name
from qke.common.delivery.audit import Audit
from qke.common.delivery.client import KeyClient, is_from_qke
from qke.common.delivery.etsi import serve_keys
from qke.common.delivery.operator import operator_routes
from qke.common.errors import InputError, PeerError, StoreError
from qke.common.keys.store import KeyStore
from qke.common.log import Log
from qke.common.monitoring.monitor import serve_monitor
from qke.common.protocol.waiting import WaitingRules
from qke.common.randomness import Randomness
from qke.common.service.host import storage_warning
from qke.common.transport import sockets, tls
from qke.common.transport.lifetime import first_to_end
from qke.common.transport.liveness import live
from qke.node.config import ROLE, NodeConfig
from qke.node.keys import NodeKeys
from qke.node.messages import MAX_FRAME
from qke.node.network import check_site, read_network
from qke.node.supply import Supply


async def serve_node(config: NodeConfig, log: Log) -> None:
    site, network = config.site, read_network(config.network)
    check_site(config.network, network, site)
    links, audit = network.neighbours[site], Audit(log)
    async with AsyncExitStack() as stack:
        store = stack.enter_context(closing(_open_store(config)))
        supplies = {}
        for neighbour, link in links.items():
            end = link.end_at(site)
            client = KeyClient(end.api, end, link.end_at(neighbour).sae_id, any_vendor=True)
            await stack.enter_async_context(client)
            supplies[neighbour] = Supply(link, client, log, is_from_qke(end.ca))
        rules = WaitingRules(config.key_lifetime, config.max_waiting_bits)
        keys = NodeKeys(site, network, supplies, store, rules, audit, Randomness())

        async def converse(expected: list[str], connection: Connection) -> None:
            name = tls.peer_of(connection.transport).name
            neighbour = next((each for each in expected if node_name(each) == name), None)
            if neighbour is None:
                wanted = " or ".join(map(node_name, expected)) or "no node"
                log.problem(name, f"refused {name[:64]!r}: the network file has {wanted} there")
                return
            try:
                await keys.relay.converse(neighbour, connection)
            except ConnectionClosed:
                log.problem(neighbour, f"the connection to {neighbour} {live(connection).ending}")
            except PeerError as error:
                log.problem(neighbour, f"dropped the connection to {neighbour}: {error}")

        # Of two neighbours, the one whose name sorts first dials.
        answer = partial(converse, [each for each in links if each < site])
        server_tls, client_tls = (tls.context(config, role, log=log) for role in (True, False))
        await stack.enter_async_context(
            await sockets.listen(config.listen, server_tls, [ROLE], answer, MAX_FRAME, log)
        )
        if config.api_listen:
            await stack.enter_async_context(
                serve_keys(
                    keys, audit, config.api_listen, config, config.app_ca, operator_routes(keys)
                )
            )
        await stack.enter_async_context(serve_monitor(config.monitor_listen, _Watched(keys)))
        log.event("started", f"started: site {site}, with links to {', '.join(links)}")
        if warning := storage_warning(config.store):
            log.problem("store", warning)
        dialling = (
            sockets.keep_dialling(
                each.address, client_tls, ROLE, partial(converse, [name]), MAX_FRAME, log, name
            )
            for each in network.sites
            if (name := each.name) in links and site < name
        )
        await first_to_end(
            keys.run(), keys.relay.run(), tls.watch_own(config, log, config.app_ca), *dialling
        )


def _open_store(config: NodeConfig) -> KeyStore:
    holder, name = tls.own_holder(config, ROLE), node_name(config.site)
    if holder.name != name:
        raise InputError(f"{config.certificate} is {holder.name}'s; use that of {name}")
    store = KeyStore.open(config.store)
    if (store.state.link, store.state.role) != (holder.link, name):
        store.close()
        raise StoreError(
            f"{config.store} is not the store of {name} in this network; "
            "use the site's folder from `qke network init`"
        )
    return store


class _Watched:
    def __init__(self, keys: NodeKeys) -> None:
        self._keys = keys

    def missing(self) -> list[str]:
        """The neighbours that no key can be sent to, whatever the pools hold."""
        return [state.neighbour for state in self._keys.relay.link_states() if state.fault]

    def state(self) -> dict[str, Any]:
        relay = self._keys.relay
        links = {site: advert.links for site, advert in relay.routes.adverts.items()}
        links[relay.site] = relay.link_states()
        return {
            "site": relay.site,
            "waiting_bits": self._keys.room.store.state.waiting_bits,
            "links": [
                {"site": site, **state.model_dump()} for site in links for state in links[site]
            ],
        }

    def collect(self) -> Iterator[Metric]:
        bits, up = (
            GaugeMetricFamily(f"qke_node_link_{name}", meaning, labels=["neighbour"])
            for name, meaning in (
                ("bits", "What this node can draw from a link"),
                ("up", "Whether a link and its far node answer"),
            )
        )
        for state in self._keys.relay.link_states():
            bits.add_metric([state.neighbour], state.bits)
            up.add_metric([state.neighbour], not state.fault)
        yield from (bits, up, *self._keys.audit.collect())
