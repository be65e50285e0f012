"""Drawing keys for applications. No I/O.

Each side is the master of its own pool, so draws never overlap. The slave's side sets the keys
aside first, durably, and only then does the master take its copy.
"""

from collections.abc import Collection, Mapping

from qke.common.bits import Bits
from qke.common.errors import InputError, KeysNotFound, PeerError, Unauthorised
from qke.common.keys import commit
from qke.common.keys.state import Backlog, Store, StoreState, WaitingKey
from qke.common.protocol import wire
from qke.common.protocol.messages import Draw, Drawn, Order, Refusal
from qke.common.protocol.world import Role

# Without a list a master can invent partners, so all of its pairs share this many allowances.
_ALLOWANCES_A_MASTER = 4
Partners = Mapping[str, Collection[str]]


class DrawDesk:
    """One party's half of the draws on one connection."""

    def __init__(self, store: Store, role: Role, context: bytes) -> None:
        self._store = store
        self._own: Role = role
        self._other: Role = "bob" if role == "alice" else "alice"
        self._secret = bytes.fromhex(store.state.secret)
        self._context = context
        self._asked: Draw | None = None
        self._sent = self._heard = 0

    def ask(self, orders: list[Order]) -> Draw:
        """As the master. Wait for the answer before asking again."""
        self._sent += 1
        self._asked = Draw(
            sequence=self._sent, limit=self._store.state.tails[self._own], orders=orders
        )
        return wire.sealed(self._asked, self._secret, self._context + self._own.encode())

    def set_aside(
        self, draw: Draw, expires: float, capacity_bits: int, partners: Partners | None = None
    ) -> Drawn:
        """As the slave. Each order is granted whole or not at all.

        `capacity_bits` may wait for each pair. `partners` lists, for each slave, its masters.
        """
        wire.check_seal(draw, self._secret, self._context + self._other.encode())
        if draw.sequence != self._heard + 1:
            raise PeerError("a draw out of sequence")
        self._heard += 1
        key_ids = [key_id for order in draw.orders for key_id in order.key_ids]
        with self._store.transaction() as state:
            if len(set(key_ids)) < len(key_ids) or self._store.find_waiting(key_ids):
                raise PeerError("a draw with a key ID that is already in use")
            offset = state.heads[self._other]
            # Only key that both parties have committed.
            shared = min(draw.limit, state.tails[self._other]) - offset
            refusals = self._judge(state, draw.orders, shared, capacity_bits, partners)
            drawn = Drawn(sequence=draw.sequence, offset=offset, refusals=refusals)
            keys = self._take(state, self._other, draw.orders, drawn.granted)
            waiting = [
                WaitingKey(key_id, order.master, order.slave, key, expires)
                for order, order_keys in zip(draw.orders, keys, strict=True)
                for key_id, key in zip(order.key_ids, order_keys, strict=False)
            ]
            self._store.add_waiting(waiting)
            state.waiting_bits += sum(len(key.key) for key in waiting)
        return wire.sealed(drawn, self._secret, self._context + self._other.encode())

    def take(self, drawn: Drawn) -> list[list[Bits]]:
        """As the master: the keys of each order, and none for an order that was not granted."""
        wire.check_seal(drawn, self._secret, self._context + self._own.encode())
        asked, self._asked = self._asked, None
        if not asked or (drawn.sequence, len(drawn.granted)) != (self._sent, len(asked.orders)):
            raise PeerError("an answer to a draw that was not asked")
        wanted = sum(
            _bits(order) * ok for order, ok in zip(asked.orders, drawn.granted, strict=True)
        )
        with self._store.transaction() as state:
            if drawn.offset != state.heads[self._own] or wanted > state.level(self._own):
                raise PeerError("a draw from the wrong place in the pool")
            return self._take(state, self._own, asked.orders, drawn.granted)

    def _judge(
        self,
        state: StoreState,
        orders: list[Order],
        shared: int,
        capacity_bits: int,
        partners: Partners | None,
    ) -> list[Refusal | None]:
        # While all that waits fits in one allowance, nobody's share needs counting.
        is_crowded = state.waiting_bits + sum(map(_bits, orders)) > capacity_bits
        before, added = self._store.backlog() if is_crowded else Backlog(), Backlog()
        refusals: list[Refusal | None] = []
        for order in orders:
            bits, master, pair = _bits(order), order.master, (order.master, order.slave)
            room = capacity_bits - before.pairs[pair] - added.pairs[pair]
            if partners is None:
                held = before.masters[master] + added.masters[master]
                room = min(room, _ALLOWANCES_A_MASTER * capacity_bits - held)
            if partners is not None and master not in partners.get(order.slave, ()):
                refusals.append("unlisted")
            elif bits > min(shared, room):
                refusals.append("empty" if bits > shared else "uncollected")
            else:
                refusals.append(None)
                shared -= bits
                added.add(*pair, bits)
        return refusals

    def _take(
        self, state: StoreState, pool: Role, orders: list[Order], granted: list[bool]
    ) -> list[list[Bits]]:
        sizes = [
            [order.size] * len(order.key_ids) * ok
            for order, ok in zip(orders, granted, strict=True)
        ]
        data = commit.take(self._store, state, pool, sum(map(sum, sizes))).data
        keys: list[list[Bits]] = []
        start = 0
        for order_sizes in sizes:
            keys.append([])
            for size in order_sizes:
                keys[-1].append(Bits(data[start : start + size // 8], size))
                start += size // 8
        return keys


def collect(
    store: Store, state: StoreState, order: Order, now: float, requires_epsilon: bool = False
) -> list[Bits]:
    """Hand over all of the order's keys, once, or raise and change nothing."""
    key_ids, master, slave = order.key_ids, order.master, order.slave
    found = {key.key_id: key for key in store.find_waiting(key_ids) if key.expires > now}
    if any(key.slave != slave for key in found.values()):
        raise Unauthorised("the caller is not the named recipient of every key")
    if len(found) != len(key_ids) or any(key.master != master for key in found.values()):
        raise KeysNotFound
    # This party's setting holds even before a greeting has put it into force.
    if store.is_withheld(key_ids) if state.requires_epsilon else requires_epsilon:
        raise InputError("a key was drawn before require_epsilon came into force; draw anew")
    forget(store, state, list(found.values()))
    return [found[key_id].key for key_id in key_ids]


def forget(store: Store, state: StoreState, keys: list[WaitingKey]) -> None:
    store.erase_waiting(keys)
    state.waiting_bits -= sum(len(key.key) for key in keys)


def _bits(order: Order) -> int:
    return order.size * len(order.key_ids)
