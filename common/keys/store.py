"""The key store: one SQLite file."""

import json
import math
import os
import shutil
import sqlite3
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from qke.common.bits import Bits
from qke.common.errors import InputError, StoreError
from qke.common.keys import schema, withholding
from qke.common.keys.bundles import Bundles
from qke.common.keys.failures import HELD, damaged, explained
from qke.common.keys.guard import Guard
from qke.common.keys.scrubber import Scrubber
from qke.common.keys.state import (
    POOLS,
    Area,
    Fingerprints,
    Origin,
    Pool,
    StoreState,
    WaitingKey,
)

# Spending rewrites one chunk, so they are small.
_CHUNK_BITS = 8 * 32_000
_HEAD_BITS = 8 * 1_500
_FAILURES = (sqlite3.DatabaseError, UnicodeDecodeError)
_SETTINGS = (
    "secure_delete = ON",
    # A temporary file, for a sort or for undoing a statement, would be beyond secure_delete.
    "temp_store = MEMORY",
    "synchronous = FULL",
    "fullfsync = ON",
    "wal_autocheckpoint = 0",
)
# Waiting keys leave this much of the disk free, for the log and for the rounds.
_SPARE_BYTES = 16 << 20
# Free pages beyond these go back to the disk. The pools soon use a few again.
_SLACK_PAGES = (2 << 20) // schema.PAGE_BYTES
_KEYS_A_MOVE = 500
_MOST_REBUILT_BYTES = 128 << 20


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
        self._waiting: Bundles | None = None
        self._free_bytes: float | None = None  # on the disk, asked once a transaction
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
            store._run("DROP TABLE waiting")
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
            if store._pragma("user_version") < schema.FORMAT_VERSION:
                with store.transaction():
                    store._migrate()
            store._bundle_single_keys()
            if store.waiting.backlog.bits[()] != store.state.waiting_bits:
                raise damaged(path, "key is missing")
            store._make_shrinkable()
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
            state, self._free_bytes = self._state.draft(), None
            self._run("BEGIN IMMEDIATE")
            try:
                if self._run("SELECT crc FROM books") != [(self._state_crc,)]:
                    raise StoreError(
                        f"the key store {self._path} was changed behind this service's back, by a "
                        "second service or a restore; stop that, and start again"
                    )
                yield state
                if self._waiting:
                    self._waiting.write()
                state.writes += 1
                encoded = state.model_dump_json(by_alias=True).encode()
                crc = zlib.crc32(encoded)
                self._run("UPDATE books SET json = ?, crc = ?", encoded, crc)
                self._give_space_back()
                self._run("COMMIT")
            except BaseException:
                if self._waiting and self._waiting.changed:
                    self._waiting = None
                if self._connection.in_transaction:
                    self._run("ROLLBACK")
                raise
            self._state, self._state_crc = state, crc
            if self._waiting:
                self._waiting.changed.clear()
            if self._guard:
                self._guard.advance(state.link, state.writes)
            if self._scrubber:
                self._scrubber.after_commit()

    def read(self, pool: Area, offset: int, count: int) -> Bits:
        chunks = self._chunks(pool, offset, offset + count) if count else []
        bits = Bits.join(
            chunk[max(0, offset - start) : offset + count - start] for start, chunk, _ in chunks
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
        for start, chunk, origin in self._chunks(pool, offset, offset):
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

    @property
    def waiting(self) -> Bundles:
        """For one thread, though any may use it inside a transaction."""
        if self._waiting is None:
            with self._lock:
                self._waiting = Bundles(self._run, self._check)
        return self._waiting

    def has_space_for(self, size: int) -> bool:
        if self._free_bytes is None:
            self._free_bytes = shutil.disk_usage(self._path).free if self._guard else math.inf
        # Each byte goes to the log first, and then to the file.
        return self._free_bytes >= _SPARE_BYTES + 2 * (size + self.waiting.unwritten_bytes())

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
        crc = schema.checksum(words, length, stride)
        self._run("INSERT INTO excerpts VALUES (?, ?, ?, ?)", length, stride, crc, words)

    def excerpts(self) -> list[tuple[int, int, bytes]]:
        rows = self._run("SELECT length, stride, crc, words FROM excerpts ORDER BY rowid")
        for length, stride, crc, words in rows:
            self._check(crc, words, length, stride)
        return [(length, stride, words) for length, stride, _crc, words in rows]

    def origins(self) -> list[tuple[str, int, float | None]]:
        """For each protocol: its bits for applications, and their top ε if all have one."""
        tails = self.state.tails
        return self._run(
            "SELECT replace(protocol, ?1, ''), sum(length), "
            "CASE WHEN min(epsilon IS NOT NULL AND (instr(protocol, ?1) OR round <= ?2)) "
            "THEN max(epsilon) END FROM chunks "
            "WHERE pool = 'alice' AND start < ?3 OR pool = 'bob' AND start < ?4 GROUP BY 1",
            *(schema.AUTHENTICATED, self.state.first_release_rounds, tails["alice"], tails["bob"]),
        )

    def _start_scrubbing(self) -> None:
        # A crash may have left spent key in the log.
        self._empty_log()
        self._scrubber = Scrubber(self._empty_log, self._lock)

    def _empty_log(self) -> None:
        if self._run("PRAGMA wal_checkpoint(TRUNCATE)")[0][0]:
            raise StoreError(f"cannot use the key store {self._path}: {HELD}")
        # Without its cache, the next transaction sees if the file was replaced meanwhile.
        self._run("PRAGMA shrink_memory")

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            with self._lock:
                return self._connection.execute(statement, values).fetchall()
        except _FAILURES as error:
            raise explained(self._path, error) from None

    def _insert(self, pool: Area, start: int, chunk: Bits, *origin: object) -> None:
        self._run(
            "INSERT INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *(pool, start, len(chunk), *origin),
            *(schema.checksum(chunk.data, pool, start, len(chunk)), schema.PADDING, chunk.data),
        )

    def _chunks(self, pool: Area, first: int, stop: int) -> list[tuple[int, Bits, list[object]]]:
        """The start, bits and origin of those that begin before `stop` and end after `first`."""
        rows = self._run(
            "SELECT start, length, crc, bits, round, protocol, epsilon FROM chunks WHERE pool = ? "
            "AND start > ? AND start < ? AND start + length > ? ORDER BY start",
            *(pool, first - _CHUNK_BITS, stop, first),
        )
        chunks = []
        for start, length, crc, data, *origin in rows:
            self._check(crc, data, pool, start, length)
            chunks.append((start, Bits(data, length), origin))
        return chunks

    def _check(self, crc: int, data: object, *labels: object) -> None:
        if not isinstance(data, bytes) or crc != schema.checksum(data, *labels):
            raise damaged(self._path, "a checksum fails")

    def _pragma(self, name: str) -> int:
        return int(self._run(f"PRAGMA {name}")[0][0])

    def _migrate(self) -> None:
        for step in schema.MIGRATIONS[max(1, self._pragma("user_version")) - 1 :]:
            for statement in step:
                self._run(statement)
        self._run(f"PRAGMA user_version = {schema.FORMAT_VERSION}")

    def _bundle_single_keys(self) -> None:
        """Formats 1 and 2 gave each waiting key a row. After a crash, this goes on where it was."""
        while self._run("SELECT 1 FROM sqlite_master WHERE name = 'waiting'"):
            with self.transaction():
                some = f"FROM waiting ORDER BY rowid LIMIT {_KEYS_A_MOVE}"
                rows = self._run(f"SELECT key_id, master, slave, expires, crc, bits {some}")
                for key_id, master, slave, expires, crc, data in rows:
                    self._check(crc, data, key_id, master, slave, expires)
                    key = Bits(data, 8 * len(data))
                    self.waiting.add([WaitingKey(key_id, master, slave, key, expires)])
                self._run(f"DELETE FROM waiting WHERE rowid IN (SELECT rowid {some})")
                if not rows:
                    self._run("DROP TABLE waiting")
            self._empty_log()

    def _give_space_back(self) -> None:
        surplus = self._pragma("freelist_count") - _SLACK_PAGES
        if surplus > 0 and self._pragma("auto_vacuum"):
            # Python stops this statement after its first page, whatever it asks for.
            for _page in range(surplus):
                self._run("PRAGMA incremental_vacuum(1)")

    def _make_shrinkable(self) -> None:
        """A file of format 1 or 2 gives space back only once it is rebuilt, which is in memory."""
        size = (self._pragma("page_count") - self._pragma("freelist_count")) * schema.PAGE_BYTES
        fits = size <= min(_MOST_REBUILT_BYTES, shutil.disk_usage(self._path).free // 2)
        if fits and not self._pragma("auto_vacuum"):
            self._run("PRAGMA auto_vacuum = INCREMENTAL")
            self._run("VACUUM")
            self._empty_log()

    def _load_state(self) -> StoreState:
        if self._pragma("user_version") > schema.FORMAT_VERSION:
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
