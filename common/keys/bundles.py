"""The waiting keys in a store. They lie in bundles, one to a row, and their index is in memory.

A row costs a page of padding, so keys share rows. A transaction writes each changed bundle once.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, islice
from typing import Any

import msgpack

from qke.common.bits import Bits
from qke.common.keys import schema
from qke.common.keys.state import Backlog, Selection, WaitingKey

_ID_BYTES = 16
# Collecting one key rewrites its bundle, so they are small.
_FULL_BYTES = 8192
_BUNDLES_AT_HAND = 2


@dataclass
class _Label:
    """What is known of a bundle without reading it."""

    size: int = 0  # in bytes
    first_expiry: float = math.inf
    pairs: set[tuple[str, str]] = field(default_factory=set)

    def add(self, master: str, slave: str, expires: float, size: int) -> None:
        self.size += size
        self.first_expiry = min(self.first_expiry, expires)
        self.pairs.add((master, slave))


class Bundles:
    """Implements `state.WaitingKeys`. `run` runs SQL, and `check` raises if a checksum fails."""

    def __init__(self, run: Callable[..., list[Any]], check: Callable[..., None]) -> None:
        self.backlog = Backlog()
        self.changed: dict[int, dict[bytes, WaitingKey]] = {}
        # As the last write left them. A key is mostly collected a moment after it was set aside.
        self._written: dict[int, dict[bytes, WaitingKey]] = {}
        self._run, self._check = run, check
        self._rows: dict[bytes, int] = {}  # by key ID
        self._labels: dict[int, _Label] = {}
        self._unfilled: set[int] = set()
        self._last_row = 0
        for (row,) in run("SELECT id FROM bundles ORDER BY id"):
            self._last_row, self._labels[row] = row, _Label()
            for master, slave, expires, size, key_ids, data in self._read(row):
                self._rows.update(dict.fromkeys(_pieces(key_ids, _ID_BYTES), row))
                self._labels[row].add(master, slave, expires, len(key_ids) + len(data))
                self.backlog.add(master, slave, len(data) // size, 8 * len(data))
            if self._labels[row].size < _FULL_BYTES / 2:
                self._unfilled.add(row)

    def __contains__(self, key_id: bytes) -> bool:
        return key_id in self._rows

    def add(self, keys: Iterable[WaitingKey]) -> None:
        for key in keys:
            if not self._unfilled:
                row = self._last_row = self._last_row + 1
                self._labels[row], self.changed[row] = _Label(), {}
                self._unfilled.add(row)
            row = self._rows[key.key_id] = next(iter(self._unfilled))
            self._to_change(row)[key.key_id] = key
            self._labels[row].add(key.master, key.slave, key.expires, _bytes(key))
            self.backlog.add(key.master, key.slave, 1, len(key.key))
            if self._labels[row].size >= _FULL_BYTES:
                self._unfilled.remove(row)

    def find(self, key_ids: Sequence[bytes]) -> list[WaitingKey]:
        rows = {key_id: self._rows[key_id] for key_id in key_ids if key_id in self._rows}
        bundles = {row: self._keys(row) for row in set(rows.values())}
        return [bundles[row][key_id] for key_id, row in rows.items()]

    def select(self, selection: Selection, limit: int) -> list[WaitingKey]:
        named = set(selection.key_ids)
        rows = {self._rows[key_id] for key_id in named if key_id in self._rows}
        labels = {row: self._labels[row] for row in rows} if named else self._labels
        due = [row for row, label in labels.items() if label.first_expiry <= selection.expired_by]
        found: list[WaitingKey] = []
        for row in sorted(due, key=lambda row: labels[row].first_expiry):
            if len(found) == limit and labels[row].first_expiry >= found[-1].expires:
                break
            if any(selection.has_pair(*pair) for pair in labels[row].pairs):
                found += (
                    key
                    for key in self._keys(row).values()
                    if selection.has_pair(key.master, key.slave)
                    and key.expires <= selection.expired_by
                    and (key.key_id in named or not named)
                )
                found = sorted(found, key=lambda key: key.expires)[:limit]
        return found

    def erase(self, keys: Iterable[WaitingKey]) -> None:
        for key in keys:
            row = self._rows.pop(key.key_id)
            del self._to_change(row)[key.key_id]
            self._labels[row].size -= _bytes(key)
            self.backlog.add(key.master, key.slave, -1, -len(key.key))
            if self._labels[row].size < _FULL_BYTES / 2:
                self._unfilled.add(row)

    def withhold(self, withholds: bool) -> None:
        self._run("DELETE FROM withheld_waiting")
        for key_id in sorted(self._rows) if withholds else ():
            self._run("INSERT INTO withheld_waiting VALUES (?)", key_id)

    def is_withheld(self, key_ids: Sequence[bytes]) -> bool:
        query = f"SELECT 1 FROM withheld_waiting WHERE key_id IN ({','.join('?' * len(key_ids))})"
        return bool(self._run(query, *key_ids))

    def unwritten_bytes(self) -> int:
        return sum(self._labels[row].size + schema.PAGE_BYTES for row in self.changed)

    def write(self) -> None:
        """At the end of a transaction. Clear `changed` once it has committed."""
        if self.changed:
            self._written = dict(islice(self.changed.items(), _BUNDLES_AT_HAND))
        for row, keys in self.changed.items():
            self._run("DELETE FROM bundles WHERE id = ?", row)
            if not keys:
                del self._labels[row]
                self._unfilled.remove(row)
                continue
            self._labels[row], requests = _Label(), []
            for (master, slave, expires, size), group in groupby(keys.values(), _request):
                key_ids, data = zip(*((key.key_id, key.key.data) for key in group), strict=True)
                requests.append((master, slave, expires, size, b"".join(key_ids), b"".join(data)))
                self._labels[row].add(master, slave, expires, len(data) * (_ID_BYTES + size))
            packed = msgpack.packb(requests)
            crc = schema.checksum(packed, row)
            self._run("INSERT INTO bundles VALUES (?, ?, ?, ?)", row, crc, schema.PADDING, packed)

    def _to_change(self, row: int) -> dict[bytes, WaitingKey]:
        if row not in self.changed:
            self.changed[row] = self._keys(row)
        return self.changed[row]

    def _keys(self, row: int) -> dict[bytes, WaitingKey]:
        if row in self.changed:
            return self.changed[row]
        if row in self._written:
            return self._written[row].copy()
        return {
            key_id: WaitingKey(key_id, master, slave, Bits(key, 8 * size), expires)
            for master, slave, expires, size, key_ids, data in self._read(row)
            for key_id, key in zip(_pieces(key_ids, _ID_BYTES), _pieces(data, size), strict=True)
        }

    def _read(self, row: int) -> Any:
        rows = self._run("SELECT crc, requests FROM bundles WHERE id = ?", row)
        crc, packed = rows[0] if rows else (0, None)
        self._check(crc, packed, row)
        return msgpack.unpackb(packed)


def _request(key: WaitingKey) -> tuple[str, str, float, int]:
    """What the keys of one request have in common."""
    return key.master, key.slave, key.expires, len(key.key.data)


def _bytes(key: WaitingKey) -> int:
    return _ID_BYTES + len(key.key.data)


def _pieces(data: bytes, size: int) -> Iterator[bytes]:
    return (data[start : start + size] for start in range(0, len(data), size))
