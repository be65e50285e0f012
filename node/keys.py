"""A node's key service: the relay draws keys, and a link's kind of store keeps them."""

import contextlib
from collections.abc import Mapping

from qke.common.delivery.audit import Audit
from qke.common.delivery.keeper import Keeper
from qke.common.delivery.requests import KEY_SIZE, MAX_KEYS_A_REQUEST
from qke.common.delivery.service import Keys, Stock
from qke.common.errors import InputError, NoKey, Unauthorised
from qke.common.keys.state import Store
from qke.common.protocol.messages import Order
from qke.common.protocol.waiting import WaitingRules, cut
from qke.common.randomness import Randomness
from qke.node.hop import TAG_KEY_BITS
from qke.node.messages import Parcel
from qke.node.network import Network
from qke.node.relay import Relay
from qke.node.supply import Supply

_FULL_REQUEST_BITS = MAX_KEYS_A_REQUEST * KEY_SIZE


class NodeKeys(Keeper):
    def __init__(
        self,
        site: str,
        network: Network,
        supplies: Mapping[str, Supply],
        store: Store,
        rules: WaitingRules,
        audit: Audit,
        randomness: Randomness,
    ) -> None:
        # Every pair is listed, so each has an allowance of its own.
        everyone = network.application.keys()
        super().__init__(store, rules._replace(partners=dict.fromkeys(everyone, everyone)), audit)
        self.relay = Relay(site, network, supplies, self._keep, randomness, audit)
        self._applications = network.application

    def admit(self, caller: str, partner: str) -> None:
        site, application = self.relay.site, self._applications.get(caller)
        if not application or application.site != site:
            raise Unauthorised(f"the network file does not list the caller at the site {site}")
        if partner not in self._applications:
            raise InputError(f"the network file lists no application {partner!r}")

    async def stock(self, master: str, slave: str) -> Stock:
        needs_epsilon = self.relay.needs_epsilon(master, slave)
        ends = self.relay.site, self._applications[slave].site
        stored = capacity = self.room.rules.allowance_bits
        try:
            path = self.relay.route(master, slave, KEY_SIZE)
        except NoKey as error:
            return Stock(*ends, 0, capacity, needs_epsilon, {"qke_problem": str(error)})
        # A link that is nearly dry must not hide a longer path from a caller who waits for stock.
        with contextlib.suppress(NoKey):
            path = self.relay.route(master, slave, _FULL_REQUEST_BITS)
        for state in self.relay.routes.states_along(path):
            stored = min(stored, _after_tags(state.bits))
            capacity = min(capacity, _after_tags(state.capacity_bits))
        return Stock(*ends, stored, capacity, needs_epsilon, {"qke_path": path})

    async def draw(self, master: str, slave: str, size: int, number: int) -> Keys:
        parcel, keys = await self.relay.send(master, slave, size, number)
        return {key.key_id: key.key for key in cut(_order(parcel), keys)}

    async def _keep(self, parcel: Parcel, keys: bytes) -> None:
        await self.keep(_order(parcel), keys)


def _order(parcel: Parcel) -> Order:
    return Order(master=parcel.master, slave=parcel.slave, size=parcel.size, key_ids=parcel.key_ids)


def _after_tags(bits: int) -> int:
    """What a link's bits can carry in the largest requests, each of which pays for two tags."""
    requests, rest = divmod(bits, _FULL_REQUEST_BITS + TAG_KEY_BITS)
    return requests * _FULL_REQUEST_BITS + max(0, rest - TAG_KEY_BITS)
