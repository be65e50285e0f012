"""The keys that wait for their slaves, and the transactions that key delivery shares. No I/O."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

from qke.common.bits import Bits
from qke.common.errors import InputError, KeysNotFound, NoKey, PeerError, QkeError, Unauthorised
from qke.common.keys.state import Selection, Store, StoreState, WaitingKey
from qke.common.protocol.messages import Order, Refusal

Result = TypeVar("Result")
Action = Literal["draw", "relay", "set_aside", "collection", "expiry", "discard"]
Reply = Callable[[list[WaitingKey] | QkeError], object]
KEYS_A_DISCARD = 1000
# However short they are, each takes memory for the index.
KEYS_A_PAIR, KEYS_IN_ALL = 1 << 17, 1 << 20
# Without a list a master can invent partners, so all of its pairs share this many allowances.
_ALLOWANCES_A_MASTER = 4


class WaitingRules(NamedTuple):
    lifetime: float
    allowance_bits: int  # for each master and slave
    partners: Mapping[str, Collection[str]] | None = None  # of each application on this side
    require_epsilon: bool = False


class WaitingRoom:
    """Work is queued, and `commit` does all of it in one transaction, which is the costly part."""

    def __init__(
        self,
        store: Store,
        rules: WaitingRules,
        wall_clock: Callable[[], float],
        audit: Callable[[Action, Sequence[WaitingKey]], object],
    ) -> None:
        self.store, self.rules, self.audit = store, rules, audit
        self.jobs: list[tuple[Callable[[StoreState], Any], Callable[[Any], object]]] = []
        self._wall_clock = wall_clock
        self._moved: list[tuple[Action, list[WaitingKey]]] = []
        self._swept_at = 0

    def do(
        self, work: Callable[[StoreState], Result], reply: Callable[[Result | QkeError], object]
    ) -> None:
        """`work` may refuse only before it has changed anything. The reply follows the commit."""
        self.jobs.append((work, reply))

    def commit(self) -> None:
        """Call it while there are jobs, and once a second."""
        self._expire()
        jobs, self.jobs, self._moved = self.jobs, [], []
        if not jobs:
            return
        try:
            with self.store.transaction() as state:
                outcomes = [_attempt(work, state) for work, _reply in jobs]
        except QkeError:
            for _work, reply in jobs:
                reply(NoKey("the key store has failed"))
            raise
        for action, keys in self._moved:
            self.audit(action, keys)
        for (_work, reply), outcome in zip(jobs, outcomes, strict=True):
            reply(outcome)

    def refusal(self, order: Order) -> Refusal | None:
        """Why the order's keys may not wait here."""
        partners, allowance = self.rules.partners, self.rules.allowance_bits
        if partners is not None and order.master not in partners.get(order.slave, ()):
            return "unlisted"
        if order.bits > allowance:
            return "oversized"
        backlog, count = self.store.waiting.backlog, len(order.key_ids)
        allowances: dict[tuple[str, ...], int] = {(order.master, order.slave): 1}
        if partners is None:
            allowances[order.master,] = _ALLOWANCES_A_MASTER
        for names, times in allowances.items():
            is_too_long = backlog.bits[names] + order.bits > times * allowance
            if is_too_long or backlog.keys[names] + count > times * KEYS_A_PAIR:
                return "uncollected"
        is_full = backlog.keys[()] + count > KEYS_IN_ALL
        return "full" if is_full or not self.store.has_space_for(order.bits // 8) else None

    def keep(self, state: StoreState, order: Order, data: bytes) -> None:
        keys = cut(order, data, self._wall_clock() + self.rules.lifetime)
        self.store.waiting.add(keys)
        state.waiting_bits += order.bits
        self._moved.append(("set_aside", keys))

    def collect(self, master: str, slave: str, key_ids: list[bytes], reply: Reply) -> None:
        """Hand over all of the keys, once, or none."""

        def work(state: StoreState) -> list[WaitingKey]:
            now = self._wall_clock()
            keys = [key for key in self.store.waiting.find(key_ids) if key.expires > now]
            if any(key.slave != slave for key in keys):
                raise Unauthorised("the caller is not the named recipient of every key")
            if len(keys) != len(key_ids) or any(key.master != master for key in keys):
                raise KeysNotFound
            if state.requires_epsilon:
                is_withheld = self.store.waiting.is_withheld(key_ids)
            else:
                # This party's setting holds even before a greeting has put it into force.
                is_withheld = self.rules.require_epsilon
            if is_withheld:
                raise InputError(
                    "a key was drawn before require_epsilon came into force; draw anew"
                )
            return self._erase(state, "collection", keys)

        self.do(work, reply)

    def discard(self, selection: Selection, reply: Reply) -> None:
        """Only KEYS_A_DISCARD at a time, so that requests go on."""
        self.do(partial(self._erase_some, "discard", selection), reply)

    def _expire(self) -> None:
        now = self._wall_clock()
        if int(now) == self._swept_at:
            return
        # Looking first spares an idle link a write each second.
        if self.store.waiting.select(expired := Selection(expired_by=now), 1):
            self.do(partial(self._erase_some, "expiry", expired), self._expire_more)
        self._swept_at = int(now)

    def _expire_more(self, erased: list[WaitingKey] | QkeError) -> None:
        if isinstance(erased, list) and len(erased) == KEYS_A_DISCARD:
            self._swept_at = 0
            self._expire()

    def _erase_some(self, action: Action, some: Selection, state: StoreState) -> list[WaitingKey]:
        return self._erase(state, action, self.store.waiting.select(some, KEYS_A_DISCARD))

    def _erase(self, state: StoreState, action: Action, keys: list[WaitingKey]) -> list[WaitingKey]:
        self.store.waiting.erase(keys)
        state.waiting_bits -= sum(len(key.key) for key in keys)
        self._moved.append((action, keys))
        return keys


def cut(order: Order, data: bytes, expires: float = 0.0) -> list[WaitingKey]:
    size = order.size // 8
    keys = (Bits(data[start : start + size], order.size) for start in range(0, len(data), size))
    return [
        WaitingKey(key_id, order.master, order.slave, key, expires)
        for key_id, key in zip(order.key_ids, keys, strict=True)
    ]


def _attempt(work: Callable[[StoreState], Result], state: StoreState) -> Result | QkeError:
    try:
        return work(state)
    except (InputError, KeysNotFound, Unauthorised, NoKey, PeerError) as refusal:
        return refusal
