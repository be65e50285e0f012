"""A real key store in memory, with a hook on each side of every write."""

import functools
import sqlite3
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import msgpack
import numpy as np

from qke.common.keys import store


def spelled(bits):
    """One byte a bit, so that a substring search finds a bit string at any offset."""
    return _spell(bits.data, len(bits))


@functools.lru_cache(maxsize=64)
def _spell(data, length):
    return np.unpackbits(np.frombuffer(data, np.uint8), count=length, bitorder="little").tobytes()


class Disk:
    """Stands in for the store. Only its database survives `reopen`."""

    def __init__(self, seeded, before_write, after_write):
        self._database = sqlite3.connect(":memory:", isolation_level=None)
        seeded._connection.backup(self._database)
        self._before_write, self._after_write = before_write, after_write
        self.kappa_read = b""
        self.reopen()

    def __getattr__(self, name):
        return getattr(self.store, name)

    @property
    def state(self):
        return self.store.state

    def reopen(self):
        # They mean nothing in memory, and would make SQLite compile every statement again.
        settings, store._SETTINGS = store._SETTINGS, ()
        try:
            self.store = store.KeyStore(Path("memory"), self._database, None)
        finally:
            store._SETTINGS = settings

    @contextmanager
    def transaction(self):
        with self.store.transaction() as state:
            yield state
            self._before_write()
        self._after_write()

    def read(self, pool, offset, count):
        bits = self.store.read(pool, offset, count)
        if pool == "kappa":
            self.kappa_read = spelled(bits)
        return bits

    def pools(self):
        """The key in the database's rows, whatever the state says of it."""
        held = defaultdict(bytes)
        rows = self._database.execute("SELECT pool, bits, length FROM chunks ORDER BY pool, start")
        for pool, data, length in rows:
            held[pool] += _spell(data, length)
        return held

    def labels(self):
        """Beside `pools`, a 1 for each bit to which the rows give an ε."""
        labels = defaultdict(bytes)
        for pool, length, has_epsilon in self._database.execute(
            "SELECT pool, length, protocol = 'preshared' OR epsilon IS NOT NULL "
            "AND protocol LIKE '%authenticated' FROM chunks ORDER BY pool, start"
        ):
            labels[pool] += bytes([has_epsilon]) * length
        return labels

    def waiting_keys(self):
        """As they lie in the database's rows, whatever the store's index says."""
        return {
            key_ids[16 * at : 16 * at + 16]: data[size * at : size * at + size]
            for (packed,) in self._database.execute("SELECT requests FROM bundles")
            for *_labels, size, key_ids, data in msgpack.unpackb(packed)
            for at in range(len(key_ids) // 16)
        }
