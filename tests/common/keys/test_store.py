import itertools
import random
import re
import shutil
import sqlite3
import stat
import subprocess
from contextlib import closing
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qke.common.bits import Bits
from qke.common.errors import InputError, StoreError
from qke.common.keys import commit, scrubber
from qke.common.keys.seeding import seed_stores
from qke.common.keys.state import POOLS, Origin, WaitingKey
from qke.common.keys.store import KeyStore
from qke.common.randomness import Randomness
from support.services import wait_until

ORIGIN = Origin(round=1, protocol="improved")


def seeded(path=None):
    store, twin = seed_stores((path, None), Randomness(bytes(32)), 4096, 4096)
    twin.close()
    return store


@pytest.fixture
def path(tmp_path):
    seeded(tmp_path / "keys.db").close()
    return tmp_path / "keys.db"


def append(store, state, pool, bits):
    store.write(pool, state.tails[pool], bits, ORIGIN)
    state.tails[pool] += len(bits)


def spend(store, count=512):
    with store.transaction() as state:
        return commit.take(store, state, "tags", count)


def waiting_key(number, data=bytes(range(32)), expires=10.0):
    return WaitingKey(number.to_bytes(16), "master", "slave", Bits(data, 8 * len(data)), expires)


def contents(store):
    state = store.state
    pools = [store.read(pool, state.heads[pool], state.level(pool)) for pool in POOLS]
    return state, pools, store.waiting.find([number.to_bytes(16) for number in range(4)])


sizes = st.integers(0, 70) | st.integers(127_990, 128_010) | st.integers(0, 300_000)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(sizes, sizes), max_size=6))
def test_a_pool_is_a_queue_of_bits(steps):
    randomness, expected = Randomness(bytes(32)), b""
    with closing(seeded()) as store:
        for added, wanted in steps:
            new = randomness.bits(added)
            expected += new.unpack().tobytes()
            with store.transaction() as state:
                append(store, state, "bob", new)
                taken = commit.take(store, state, "bob", min(wanted, len(expected)))
            assert taken.unpack().tobytes() == expected[:wanted]
            expected = expected[wanted:]
            assert store.state.level("bob") == len(expected)


def test_spent_key_cannot_be_read_again(path):
    with closing(KeyStore.open(path)) as store:
        spend(store, 3)
        with pytest.raises(StoreError, match="key is missing"):
            store.read("tags", 2, 8)


def test_a_transaction_is_all_or_nothing(path):
    with closing(KeyStore.open(path)) as store:
        before = contents(store)
        with pytest.raises(KeyboardInterrupt), store.transaction() as state:
            commit.take(store, state, "kappa", 100)
            append(store, state, "alice", Bits(b"key", 24))
            store.waiting.add([waiting_key(0)])
            state.totals["rounds"] = 1
            raise KeyboardInterrupt
        assert contents(store) == before
        spend(store)
        after = contents(store)
    with closing(KeyStore.open(path)) as store:
        assert contents(store) == after != before


def test_a_write_that_a_crash_cut_short_is_undone(path, tmp_path):
    (tmp_path / "crashed").mkdir()
    with closing(KeyStore.open(path)) as store:
        before = contents(store)
        with store.transaction() as state:
            commit.take(store, state, "tags", 512)
            # More than SQLite's cache holds, so that the log is half written.
            append(store, state, "bob", Randomness().bits(1 << 25))
            assert path.with_name("keys.db-wal").stat().st_size > 1 << 20
            for file in tmp_path.glob("keys.db*"):
                shutil.copy(file, tmp_path / "crashed")
    with closing(KeyStore.open(tmp_path / "crashed" / "keys.db")) as store:
        assert contents(store) == before


def test_the_store_its_journal_and_its_lock_are_private(path):
    with closing(KeyStore.open(path)) as store, store.transaction() as state:
        commit.take(store, state, "tags", 512)
        modes = {file.name: stat.S_IMODE(file.stat().st_mode) for file in path.parent.iterdir()}
    assert modes == dict.fromkeys(("keys.db", "keys.db-wal", "keys.db-shm", "keys.db.lock"), 0o600)


class Marked:
    """Key whose every eight bytes differ, and can be found in a file."""

    def __init__(self, path):
        self._folder, self._made = path.parent, 0

    def key(self, words):
        self._made += words
        return b"".join(b"K%07d" % word for word in range(self._made - words, self._made))

    def within(self, data):
        return set(re.findall(rb"K\d{7}", data))

    def on_disk(self):
        return self.within(b"".join(file.read_bytes() for file in self._folder.iterdir()))


@pytest.fixture(params=[1000, 0], ids=["pages stay", "pages move to shrink the file"])
def unhurried(monkeypatch, request):
    """As if each commit came a second after the last."""
    monkeypatch.setattr("qke.common.keys.store._SLACK_PAGES", request.param)
    monkeypatch.setattr(scrubber, "time", SimpleNamespace(monotonic=itertools.count().__next__))


def test_under_load_spent_key_is_gone_a_moment_later(path):
    marked = Marked(path)
    with closing(KeyStore.open(path)) as store:
        with store.transaction() as state:
            append(store, state, "alice", Bits(marked.key(500), 64 * 500))
        for _ in range(500):
            with store.transaction() as state:
                commit.take(store, state, "alice", 64)
        # In another process, since closing a file here would drop SQLite's locks on it.
        search = ["grep", "-rqE", "K[0-9]{7}", path.parent]
        wait_until(lambda: subprocess.run(search).returncode == 1, timeout=30)


def test_opening_a_store_erases_what_a_crash_left_in_its_log(path, tmp_path, monkeypatch):
    (tmp_path / "crashed").mkdir()
    marked = Marked(tmp_path / "crashed" / "keys.db")
    monkeypatch.setattr(scrubber.Scrubber, "after_commit", lambda _: None)
    with closing(KeyStore.open(path)) as store:
        with store.transaction() as state:
            append(store, state, "alice", Bits(marked.key(4), 256))
        with store.transaction() as state:
            commit.take(store, state, "alice", 256)
        for file in tmp_path.glob("keys.db*"):
            shutil.copy(file, tmp_path / "crashed")
    assert marked.on_disk()
    with closing(KeyStore.open(tmp_path / "crashed" / "keys.db")) as store:
        assert store.state.heads["alice"] == 256
        assert not marked.on_disk()


# Rows of mixed sizes, erased out of order, make SQLite move the rest between pages.


def test_collected_keys_leave_no_trace(path, unhurried):
    dice, marked, waiting = random.Random(1), Marked(path), []
    with closing(KeyStore.open(path)) as store:
        for step in range(60):
            with store.transaction():
                for number in range(100 * step, 100 * step + dice.randint(20, 80)):
                    waiting.append(waiting_key(number, marked.key(dice.choice((4, 4, 8, 20)))))
                    store.waiting.add(waiting[-1:])
                dice.shuffle(waiting)
                gone = dice.randint(20, 75)
                store.waiting.erase(waiting[:gone])
                del waiting[:gone]
            assert marked.on_disk() <= marked.within(b"".join(key.key.data for key in waiting))
        assert len(marked.on_disk()) > 3 * len(waiting) > 0


def test_spent_and_void_key_leaves_no_trace(path, unhurried):
    dice, marked, held = random.Random(2), Marked(path), {"alice": b"", "bob": b""}
    with closing(KeyStore.open(path)) as store:
        for _ in range(60):
            with store.transaction() as state:
                for pool in dice.choices(list(held), k=10):
                    key = marked.key(dice.randint(2, dice.choice((30, 100, 2500))))
                    append(store, state, pool, Bits(key, 8 * len(key)))
                    count = min(len(held[pool] + key), 8 * dice.randint(0, 900))
                    commit.take(store, state, pool, 8 * count)
                    held[pool] = (held[pool] + key)[count:]
                store.write("bob", state.tails["bob"], Bits(marked.key(50), 3200), ORIGIN)
            with store.transaction() as state:
                commit.discard_pending(store, state, "disconnected", "", 0.0)
            assert marked.on_disk() <= marked.within(b"".join(held.values()))
        assert len(marked.on_disk()) > sum(map(len, held.values())) / 9 > 0


def test_fingerprints_are_remembered(path):
    with closing(KeyStore.open(path)) as store, store.transaction():
        store.add_fingerprints([*range(0, 2400, 2), 4])
    with closing(KeyStore.open(path)) as store:
        assert store.known_fingerprints(range(1200)) == set(range(0, 1200, 2))


def test_damage_anywhere_is_refused_or_harmless(path):
    with closing(KeyStore.open(path)) as store:
        with store.transaction() as state:
            append(store, state, "bob", Randomness(bytes(32)).bits(10_000))
            store.waiting.add([waiting_key(number) for number in range(4)])
            state.waiting_bits = 4 * 256
        sound = contents(store)
    whole, dice, refused = path.read_bytes(), random.Random(0), 0
    places = dice.sample([place for place, byte in enumerate(whole) if byte], 400)
    flipped = [
        whole[:at] + bytes([whole[at] ^ 1 << dice.randrange(8)]) + whole[at + 1 :] for at in places
    ]
    for damaged in (*flipped, *(whole[:size] for size in range(0, len(whole), 1500))):
        path.write_bytes(damaged)
        try:
            store = KeyStore.open(path)
        except StoreError as error:
            assert re.search("is damaged .* `qke init`|newer qke", str(error))
            refused += 1
        else:
            with closing(store):
                assert contents(store) == sound
    assert refused > 300


def test_a_store_serves_one_service_but_can_be_inspected(path):
    with closing(KeyStore.open(path)) as store:
        with pytest.raises(StoreError, match="another service is already using"):
            KeyStore.open(path)
        spend(store)
        with closing(KeyStore.inspect(path)) as view:
            assert view.state == store.state
    KeyStore.open(path).close()


def test_deleting_the_lock_file_does_not_let_two_services_use_one_key(path):
    with closing(KeyStore.open(path)) as first:
        path.with_name("keys.db.lock").unlink()
        with closing(KeyStore.open(path)) as second:
            spend(second)
        with pytest.raises(StoreError, match="second service or a restore"):
            spend(first)


def test_a_backup_copied_over_a_store_in_use_is_noticed(path):
    backup = path.read_bytes()
    with closing(KeyStore.open(path)) as store:
        spend(store)
        path.write_bytes(backup)
        with pytest.raises(StoreError, match="second service or a restore"):
            spend(store)
    with pytest.raises(StoreError, match="restored from a backup"):
        KeyStore.open(path)


@pytest.mark.parametrize("lock", [b"", b"\xff" * 80, b"1 0123456789abcdef 99999\n"])
def test_a_lock_file_that_says_nothing_of_this_store_raises_no_alarm(path, lock):
    path.with_name("keys.db.lock").write_bytes(lock)
    with closing(KeyStore.open(path)) as store:
        assert len(spend(store)) == 512


def test_a_store_of_a_newer_format_is_left_alone(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 999")
    before = path.read_bytes()
    with pytest.raises(StoreError, match="upgrade qke"):
        KeyStore.open(path)
    assert path.read_bytes() == before


def test_a_missing_store_is_not_made_up_and_a_present_one_not_replaced(path, tmp_path):
    with pytest.raises(InputError, match="there is no key store"):
        KeyStore.open(tmp_path / "other.db")
    assert not list(tmp_path.glob("other*"))
    with pytest.raises(FileExistsError):
        seeded(path)
