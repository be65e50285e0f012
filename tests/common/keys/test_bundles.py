"""Waiting keys in a store: what they cost, and that they behave as a plain table would."""

import random
from collections import Counter
from contextlib import closing, suppress

import pytest

from qke.common.bits import Bits
from qke.common.keys import bundles
from qke.common.keys.seeding import seed_stores
from qke.common.keys.state import Selection, WaitingKey
from qke.common.keys.store import KeyStore
from qke.common.randomness import Randomness


@pytest.fixture
def path(tmp_path):
    for store in seed_stores((tmp_path / "keys.db", None), Randomness(), 4096, 4096):
        store.close()
    return tmp_path / "keys.db"


def request(dice, number, size=256, master="alice-app", slave="bob-app"):
    expires = dice.random()
    return [
        WaitingKey(
            dice.randbytes(16), master, slave, Bits(dice.randbytes(size // 8), size), expires
        )
        for _ in range(number)
    ]


def change(store, state, added=(), erased=()):
    store.waiting.add(added)
    store.waiting.erase(erased)
    state.waiting_bits = store.waiting.backlog.bits[()]


def test_they_agree_with_a_dictionary_through_rollbacks_and_restarts(path, monkeypatch):
    monkeypatch.setattr(bundles, "_FULL_BYTES", 400)
    dice, table = random.Random(0), {}
    for _start in range(5):
        with closing(KeyStore.open(path)) as store:
            for _step in range(30):
                names = dice.choice("ab"), dice.choice("xy")
                added = request(dice, dice.randint(0, 14), dice.choice((8, 256, 4000)), *names)
                after = table | {key.key_id: key for key in added}
                erased = dice.sample(list(after.values()), min(len(after), dice.randint(0, 9)))
                with suppress(KeyboardInterrupt), store.transaction() as state:
                    change(store, state, added, erased)
                    if dice.random() < 0.2:
                        raise KeyboardInterrupt
                    table = {key_id: key for key_id, key in after.items() if key not in erased}

                assert store.waiting.find(list(after)) == list(table.values())
                ids = dice.choice(((), dice.sample(list(after), len(after) // 2)))
                master, by = dice.choice((None, "a")), dice.choice((0.3, 1))
                expected = sorted(
                    key.expires
                    for key in table.values()
                    if master in (None, key.master) and key.expires <= by
                    if not ids or key.key_id in ids
                )
                found = store.waiting.select(Selection(master, None, ids, by), 20)
                assert [key.expires for key in found] == expected[:20]
                pairs = Counter((key.master, key.slave) for key in table.values())
                assert store.waiting.backlog.keys.items() >= pairs.items()
    assert len(table) > 100


@pytest.mark.slow
def test_100_000_keys_take_little_space_and_give_it_back(path):
    dice = random.Random(0)
    with closing(KeyStore.open(path)) as store:
        for _ in range(98):
            with store.transaction() as state:
                change(store, state, [key for _ in range(8) for key in request(dice, 128)])
    assert path.stat().st_size < 8_000_000
    with closing(KeyStore.open(path)) as store:
        assert store.waiting.backlog.keys[()] > 100_000
        with store.transaction() as state:
            while keys := store.waiting.select(Selection(), 1000):
                change(store, state, erased=keys)
    assert path.stat().st_size < 2_200_000


@pytest.mark.parametrize("kept", ["each drawn alone", "one of each request"])
def test_no_way_of_drawing_gives_each_key_a_page(path, kept):
    dice, empty = random.Random(0), path.stat().st_size
    with closing(KeyStore.open(path)) as store:
        for number in range(300):
            keys = request(dice, 1 if kept == "each drawn alone" else 128, slave=f"app-{number}")
            with store.transaction() as state:
                change(store, state, keys, keys[1:])
    assert path.stat().st_size - empty < 300 * 400


def test_sqlite_uses_no_temporary_file(path):
    with closing(KeyStore.open(path)) as store:
        assert store._pragma("temp_store") == 2
