"""The key store's tables: those of format 1, and the steps from each format to the next."""

import zlib

# When SQLite rebalances a table it can leave copies of rows behind, which secure_delete misses. It
# moves only the part of a row that fits in one page, so a page of padding comes before any key.
PAGE_BYTES = 2048
PADDING = bytes(PAGE_BYTES)
# Follows a chunk's `protocol` if its origin `is_authenticated`. A new column would lie behind the
# bits, where it is slow to read.
AUTHENTICATED = ", authenticated"

FIRST_FORMAT = f"""
PRAGMA page_size = {PAGE_BYTES};
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA journal_mode = WAL;
PRAGMA user_version = 1;
CREATE TABLE books (json BLOB NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE chunks (
    pool TEXT NOT NULL, start INTEGER NOT NULL, length INTEGER NOT NULL,
    round INTEGER NOT NULL, protocol TEXT NOT NULL, epsilon REAL,
    crc INTEGER NOT NULL, padding BLOB NOT NULL, bits BLOB NOT NULL, PRIMARY KEY (pool, start));
CREATE TABLE waiting (
    key_id BLOB PRIMARY KEY, master TEXT NOT NULL, slave TEXT NOT NULL,
    expires REAL NOT NULL, crc INTEGER NOT NULL, padding BLOB NOT NULL, bits BLOB NOT NULL);
CREATE INDEX waiting_by_expiry ON waiting (expires);
CREATE TABLE marks (mark INTEGER PRIMARY KEY);
INSERT INTO books VALUES (x'', 0);
"""

# The statements that lead to format 2, to format 3, and so on. All that a store lacks run in one
# transaction. A new field of the state needs none: its default stands for what older stores mean.
MIGRATIONS: list[tuple[str, ...]] = [
    (
        "CREATE TABLE excerpts (length INTEGER NOT NULL, stride INTEGER NOT NULL, "
        "crc INTEGER NOT NULL, words BLOB NOT NULL)",
        "CREATE TABLE withheld_waiting (key_id BLOB PRIMARY KEY)",
    ),
    # The keys of `waiting` then move here a few at a time, which needs little free space.
    (
        "CREATE TABLE bundles (id INTEGER PRIMARY KEY, crc INTEGER NOT NULL, "
        "padding BLOB NOT NULL, requests BLOB NOT NULL)",
    ),
]
FORMAT_VERSION = 1 + len(MIGRATIONS)


def checksum(data: bytes, *labels: object) -> int:
    return zlib.crc32(data, zlib.crc32(" ".join(map(str, labels)).encode()))
