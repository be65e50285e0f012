"""The key store: one SQLite file."""

import json
import os
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from qke.common.bits import Bits
from qke.common.errors import InputError, StoreError
from qke.common.keys import schema, withholding
from qke.common.keys.failures import HELD, damaged, explained
from qke.common.keys.guard import Guard
from qke.common.keys.scrubber import Scrubber
from qke.common.keys.state import (
    POOLS,
    Area,
    Backlog,
    Fingerprints,
    Origin,
    Pool,
    Selection,
    StoreState,
    WaitingKey,
)

# Spending rewrites one chunk, so they are small.
_CHUNK_BITS = 8 * 32_000
_HEAD_BITS = 8 * 1_500
_PADDING = bytes(schema.PAGE_BYTES)
_FAILURES = (sqlite3.DatabaseError, UnicodeDecodeError)
_SELECT_WAITING = "SELECT key_id, master, slave, bits, expires, crc FROM waiting WHERE"
_SETTINGS = ("secure_delete = ON", "synchronous = FULL", "fullfsync = ON", "wal_autocheckpoint = 0")


class KeyStore:
    """Implements `state.Store`, for any number of threads."""

    def __init__(
        self, path: Path, connection: sqlite3.Connection, state: StoreState | None
    ) -> None:
        self._path = path
        self._connection = connection
        self._lock = threading.RLock()
        self._guard: Guard | None = None
        self._scrubber: Scrubber | None = None
        self._backlog: Backlog | None = None
        for setting in _SETTINGS:
            self._run(f"PRAGMA {setting}")
        self._state_crc = 0
        self._state = state or self._load_state()

    @classmethod
    def create(cls, path: Path | None, state: StoreState, seeds: dict[Pool, Bits]) -> "KeyStore":
        """A new store, in memory if there is no path."""
        if path:
            os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
        connection = _connect(str(path or ":memory:"))
        connection.executescript(schema.FIRST_FORMAT)
        store = cls(path or Path("memory"), connection, state)
        if path:
            store._start_scrubbing()
        with store.transaction() as state:
            store._migrate()
            for pool, seed in seeds.items():
                store.write(pool, 0, seed, Origin(round=0, protocol="preshared"))
                state.tails[pool] = len(seed)
        return store

    @classmethod
    def inspect(cls, path: Path) -> "KeyStore":
        """Open a store to look at it, even while its service runs."""
        if not path.is_file():
            raise InputError(f"there is no key store at {path}; correct `store`, or run `qke init`")
        try:
            return cls(path, _connect(str(path)), None)
        except _FAILURES as error:
            raise explained(path, error) from None

    @classmethod
    def open(cls, path: Path) -> "KeyStore":
        """Open a store for its one service, after checking all of it, in today's format."""
        store = cls.inspect(path)
        try:
            store._guard = Guard(path)
            store._state = store._load_state()
            store._verify()
            store._guard.check(store.state.link, store.state.writes)
            store._start_scrubbing()
            if store._version() < schema.FORMAT_VERSION:
                with store.transaction():
                    store._migrate()
        except BaseException:
            store.close()
            raise
        return store

    def close(self) -> None:
        with self._lock:
            if self._scrubber:
                self._scrubber.finish()
            self._connection.close()
            if self._guard:
                self._guard.release()

    @property
    def state(self) -> StoreState:
        return self._state

    @contextmanager
    def transaction(self) -> Iterator[StoreState]:
        with self._lock:
            state = self._state.draft()
            self._run("BEGIN IMMEDIATE")
            try:
                if self._run("SELECT crc FROM books") != [(self._state_crc,)]:
                    raise StoreError(
                        f"the key store {self._path} was changed behind this service's back, by a "
                        "second service or a restore; stop that, and start again"
                    )
                yield state
                state.writes += 1
                encoded = state.model_dump_json(by_alias=True).encode()
                crc = zlib.crc32(encoded)
                self._run("UPDATE books SET json = ?, crc = ?", encoded, crc)
                self._run("COMMIT")
            except BaseException:
                self._backlog = None
                if self._connection.in_transaction:
                    self._run("ROLLBACK")
                raise
            self._state, self._state_crc = state, crc
            if self._guard:
                self._guard.advance(state.link, state.writes)
            if self._scrubber:
                self._scrubber.after_commit()

    def read(self, pool: Area, offset: int, count: int) -> Bits:
        chunks = self._chunks(pool, offset, offset + count) if count else []
        bits = Bits.join(
            chunk[max(0, offset - start) : offset + count - start] for start, chunk in chunks
        )
        if len(bits) != count:
            raise damaged(self._path, "key is missing")
        return bits

    def origins_of(self, pool: Area, offset: int, count: int) -> list[tuple[int, Origin]]:
        rows = self._run(
            "SELECT min(start + length, ?) - max(start, ?), round, protocol, epsilon FROM chunks "
            "WHERE pool = ? AND start < ? AND start + length > ? ORDER BY start",
            *(offset + count, offset, pool, offset + count, offset),
        )
        return [(length, _origin(*labels)) for length, *labels in rows]

    def write(self, pool: Area, offset: int, bits: Bits, origin: Origin) -> None:
        protocol = origin.protocol + schema.AUTHENTICATED * origin.is_authenticated
        for at in range(0, len(bits), _CHUNK_BITS):
            chunk = bits[at : at + _CHUNK_BITS]
            self._insert(pool, offset + at, chunk, origin.round, protocol, origin.epsilon)

    def erase_before(self, pool: Area, offset: int) -> None:
        for start, chunk in self._chunks(pool, offset, offset):
            (origin,) = self._run(
                "SELECT round, protocol, epsilon FROM chunks WHERE pool = ? AND start = ?",
                *(pool, start),
            )
            # The next draw rewrites the first piece again, so that one is short.
            for at, stop in (
                (offset, offset + _HEAD_BITS),
                (offset + _HEAD_BITS, start + len(chunk)),
            ):
                if piece := chunk[at - start : stop - start]:
                    self._insert(pool, at, piece, *origin)
        self._run("DELETE FROM chunks WHERE pool = ? AND start < ?", pool, offset)

    def erase_from(self, pool: Area, offset: int) -> None:
        self._run("DELETE FROM chunks WHERE pool = ? AND start >= ?", pool, offset)

    def add_waiting(self, keys: Sequence[WaitingKey]) -> None:
        for key in keys:
            labels = (key.key_id, key.master, key.slave, float(key.expires))
            row = (*labels, _checksum(key.key.data, *labels), _PADDING, key.key.data)
            self._run("INSERT INTO waiting VALUES (?, ?, ?, ?, ?, ?, ?)", *row)
            if self._backlog:
                self._backlog.add(key.master, key.slave, len(key.key))

    def find_waiting(self, key_ids: Sequence[bytes]) -> list[WaitingKey]:
        rows = self._run_on_each(f"{_SELECT_WAITING} key_id IN", key_ids)
        found = {key.key_id: key for key in self._waiting(rows)}
        return [found[key_id] for key_id in key_ids if key_id in found]

    def expired_waiting(self, now: float) -> list[WaitingKey]:
        return self._waiting(self._run(f"{_SELECT_WAITING} expires <= ? LIMIT 10000", now))

    def select_waiting(self, selection: Selection, limit: int) -> list[WaitingKey]:
        """The oldest first."""
        master, slave, key_ids = selection.master, selection.slave, selection.key_ids
        named = f"AND key_id IN ({','.join('?' * len(key_ids))})" if key_ids else ""
        rows = self._run(
            f"{_SELECT_WAITING} master = coalesce(?, master) AND slave = coalesce(?, slave) "
            f"{named} ORDER BY expires LIMIT ?",
            *(master, slave, *key_ids, limit),
        )
        return self._waiting(rows)

    def erase_waiting(self, keys: Sequence[WaitingKey]) -> None:
        self._run_on_each("DELETE FROM waiting WHERE key_id IN", [key.key_id for key in keys])
        if self._backlog:
            for key in keys:
                self._backlog.add(key.master, key.slave, -len(key.key))

    def withhold_waiting(self, withholds: bool) -> None:
        self._run("DELETE FROM withheld_waiting")
        if withholds:
            self._run("INSERT INTO withheld_waiting SELECT key_id FROM waiting")

    def is_withheld(self, key_ids: Sequence[bytes]) -> bool:
        return bool(self._run_on_each("SELECT 1 FROM withheld_waiting WHERE key_id IN", key_ids))

    def backlog(self) -> Backlog:
        """Counted when first asked for, and kept up from then on."""
        with self._lock:
            if self._backlog is None:
                rows = self._run("SELECT master, slave, 8 * length(bits) FROM waiting")
                self._backlog = Backlog()
                for row in rows:
                    self._backlog.add(*row)
            return self._backlog

    def add_fingerprints(self, fingerprints: Fingerprints) -> None:
        self._run("INSERT OR IGNORE INTO marks SELECT value FROM json_each(?)", _json(fingerprints))

    def known_fingerprints(self, fingerprints: Fingerprints) -> set[int]:
        # Go through whichever is shorter, the table or the list.
        rows = self._run("SELECT mark FROM marks LIMIT ?", len(fingerprints) + 1)
        if len(rows) > len(fingerprints):
            query = "SELECT mark FROM json_each(?) CROSS JOIN marks ON mark = value"
            return {mark for (mark,) in self._run(query, _json(fingerprints))}
        marks, asked = np.array(rows, np.int64).ravel(), np.asarray(fingerprints, np.int64)
        return set(marks[np.isin(marks, asked)].tolist())

    def add_excerpt(self, length: int, stride: int, words: bytes) -> None:
        crc = _checksum(words, length, stride)
        self._run("INSERT INTO excerpts VALUES (?, ?, ?, ?)", length, stride, crc, words)

    def excerpts(self) -> list[tuple[int, int, bytes]]:
        rows = self._run("SELECT length, stride, crc, words FROM excerpts ORDER BY rowid")
        for length, stride, crc, words in rows:
            self._check(crc, words, length, stride)
        return [(length, stride, words) for length, stride, _crc, words in rows]

    def origins(self) -> list[tuple[str, int, float | None]]:
        """For each protocol: the bits that it has in the applications' pools, and their top ε."""
        return self._run(
            "SELECT replace(protocol, ?, ''), sum(length), max(epsilon) FROM chunks "
            "WHERE pool = 'alice' AND start < ? OR pool = 'bob' AND start < ? GROUP BY 1",
            *(schema.AUTHENTICATED, self.state.tails["alice"], self.state.tails["bob"]),
        )

    def _start_scrubbing(self) -> None:
        def empty_log() -> None:
            if self._run("PRAGMA wal_checkpoint(TRUNCATE)")[0][0]:
                raise StoreError(f"cannot use the key store {self._path}: {HELD}")
            # Without its cache, the next transaction sees if the file was replaced meanwhile.
            self._run("PRAGMA shrink_memory")

        # A crash may have left spent key in the log.
        empty_log()
        self._scrubber = Scrubber(empty_log, self._lock)

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            with self._lock:
                return self._connection.execute(statement, values).fetchall()
        except _FAILURES as error:
            raise explained(self._path, error) from None

    def _run_on_each(self, statement: str, values: Sequence[object]) -> list[Any]:
        """For a statement that ends in IN."""
        parts = (values[start : start + 500] for start in range(0, len(values), 500))
        return [
            row
            for part in parts
            for row in self._run(f"{statement} ({','.join('?' * len(part))})", *part)
        ]

    def _insert(self, pool: Area, start: int, chunk: Bits, *origin: object) -> None:
        self._run(
            "INSERT INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *(pool, start, len(chunk), *origin),
            *(_checksum(chunk.data, pool, start, len(chunk)), _PADDING, chunk.data),
        )

    def _chunks(self, pool: Area, first: int, stop: int) -> list[tuple[int, Bits]]:
        """The chunks that begin before `stop` and end after `first`."""
        rows = self._run(
            "SELECT start, length, crc, bits FROM chunks WHERE pool = ? "
            "AND start > ? AND start < ? AND start + length > ? ORDER BY start",
            *(pool, first - _CHUNK_BITS, stop, first),
        )
        for start, length, crc, data in rows:
            self._check(crc, data, pool, start, length)
        return [(start, Bits(data, length)) for start, length, _crc, data in rows]

    def _waiting(self, rows: list[Any]) -> list[WaitingKey]:
        keys = []
        for key_id, master, slave, data, expires, crc in rows:
            self._check(crc, data, key_id, master, slave, expires)
            keys.append(WaitingKey(key_id, master, slave, Bits(data, 8 * len(data)), expires))
        return keys

    def _check(self, crc: int, data: object, *labels: object) -> None:
        if not isinstance(data, bytes) or crc != _checksum(data, *labels):
            raise damaged(self._path, "a checksum fails")

    def _version(self) -> int:
        return int(self._run("PRAGMA user_version")[0][0])

    def _migrate(self) -> None:
        for step in schema.MIGRATIONS[max(1, self._version()) - 1 :]:
            for statement in step:
                self._run(statement)
        self._run(f"PRAGMA user_version = {schema.FORMAT_VERSION}")

    def _load_state(self) -> StoreState:
        if self._version() > schema.FORMAT_VERSION:
            raise StoreError(f"{self._path} was written by a newer qke; upgrade qke")
        try:
            ((encoded, crc),) = self._run("SELECT CAST(json AS BLOB), crc FROM books")
            if zlib.crc32(encoded) == crc:
                self._state_crc = crc
                return StoreState.model_validate_json(encoded)
        except (ValueError, TypeError, ValidationError):
            pass
        raise damaged(self._path, "its state is unreadable")

    def _verify(self) -> None:
        if self._run("PRAGMA integrity_check(1)") != [("ok",)]:
            raise damaged(self._path, "SQLite's integrity check fails")
        state, stride = self.state, 64 * _CHUNK_BITS
        spans: list[tuple[Area, int, int]] = [
            *(
                (pool, state.heads[pool], state.tails[pool] + state.incoming(pool))
                for pool in POOLS
            ),
            *((area, 0, bits) for area, bits in withholding.areas(state)),
        ]
        for area, start, stop in spans:
            for offset in range(start, stop, stride):
                self.read(area, offset, min(stride, stop - offset))
        for file in self.state.added:
            self.read("added", file.start, file.bits)
        key_ids = [key_id for (key_id,) in self._run("SELECT key_id FROM waiting")]
        waiting_bits = sum(len(key.key) for each in key_ids for key in self.find_waiting([each]))
        if waiting_bits != self.state.waiting_bits:
            raise damaged(self._path, "key is missing")


def _origin(round: int, label: str, epsilon: float | None) -> Origin:
    protocol = label.removesuffix(schema.AUTHENTICATED)
    return Origin(
        round=round, protocol=protocol, epsilon=epsilon, is_authenticated=protocol != label
    )


def _connect(location: str) -> sqlite3.Connection:
    return sqlite3.connect(location, timeout=30, isolation_level=None, check_same_thread=False)


def _json(fingerprints: Fingerprints) -> str:
    """Sorted, so that SQLite visits each page once."""
    return json.dumps(np.sort(np.asarray(fingerprints, np.int64)).tolist())


def _checksum(data: bytes, *labels: object) -> int:
    return zlib.crc32(data, zlib.crc32(" ".join(map(str, labels)).encode()))
