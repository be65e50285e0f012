"""The pace of a real device. No I/O.

A sound round is large, and is computed at once. So rounds keep their size, and their key is held
back and then released evenly. Alice starts the next round just before that key runs out.
"""

import math
import threading
import time
from collections.abc import Callable

from qke.common.keys.state import Pool, Store, StoreState
from qke.common.report import RoundReport

_POOLS: tuple[Pool, Pool] = ("alice", "bob")
# The next round starts this much sooner than its key is needed, besides twice the last one's time.
_SPARE_SECONDS = 0.25


class Pacer:
    """The protocol's thread and the key API's both call it. Key already stored is not held."""

    def __init__(
        self,
        key_rate: float | None,
        clock: float | None,
        store: Store,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        self._key_rate, self._clock = key_rate or math.inf, clock or math.inf
        self._store, self._now = store, now
        self._lock = threading.Lock()
        self._held = dict.fromkeys(_POOLS, 0.0)
        self._tails = {pool: store.state.tails[pool] for pool in _POOLS}
        self._updated = now()
        # When the source would have sent the signals so far, and the rate have given their key.
        self._signals_end = self._net_key_end = -math.inf
        self._lead = _SPARE_SECONDS
        self._last_gave_key = False

    def seconds_left(self) -> float:
        """Until the rounds so far would be over on the device."""
        return max(self._signals_end, self._net_key_end) - self._now()

    def note(self, report: RoundReport | None) -> None:
        """Call it after each round, and after each greeting, which may commit key too."""
        with self._lock:
            self._release(state := self._store.state)
            # A round in doubt is reported again when it ends.
            if report and report.outcome != "in_doubt":
                start = report.started
                self._lead = _SPARE_SECONDS + 2 * (report.finished - start)
                self._signals_end = max(self._signals_end, start) + report.qubits_sent / self._clock
                if self._net_key_end == -math.inf:
                    self._net_key_end = start
                self._net_key_end += report.net_key_bits / self._key_rate
            self._last_gave_key = any(state.tails[pool] > self._tails[pool] for pool in _POOLS)
            for pool in _POOLS:
                self._held[pool] += state.tails[pool] - self._tails[pool]
                self._tails[pool] = state.tails[pool]

    def held_bits(self, pool: Pool) -> int:
        with self._lock:
            self._release(state := self._store.state)
            # Key whose round has not been noted yet is all held.
            return math.ceil(self._held[pool]) + max(0, state.tails[pool] - self._tails[pool])

    def is_round_due(self) -> bool:
        with self._lock:
            self._release(state := self._store.state)
            emptier = min(_POOLS, key=lambda pool: self._available(pool, state))
            held, sending = self._held[emptier], self._signals_end - self._updated
            # If one side alone draws, its part of a round is gone before the round's time is up.
            if self._last_gave_key and (total := sum(self._held.values())):
                sending *= held / total
            return max(held / self._key_rate, sending) <= self._lead

    def _available(self, pool: Pool, state: StoreState) -> float:
        return self._tails[pool] - state.heads[pool] - self._held[pool]

    def _release(self, state: StoreState) -> None:
        """To the emptier pool first, as a round's key goes, so the rate follows the demand."""
        now = self._now()
        if (seconds := now - self._updated) <= 0:
            return
        held, total = self._held, sum(self._held.values())
        share = seconds / max(self._signals_end - self._updated, seconds)
        bits = min(total * share, seconds * self._key_rate)
        gap = self._available("bob", state) - self._available("alice", state)
        hers = min(max((bits + gap) / 2, bits - held["bob"], 0), held["alice"], bits)
        held["alice"], held["bob"] = held["alice"] - hers, max(0, held["bob"] - bits + hers)
        self._updated = now
