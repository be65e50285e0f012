"""Version 1 of the key store: a pair of files that every later release must open whole.

They hold key of both protocols, a drawn key that waits at Bob, a recording's fingerprint, and a
round that Bob has committed and Alice has not. Their key is from a public seed.
"""

import hashlib
import json
import shutil
from pathlib import Path

import pytest

from qke.common.keys.state import POOLS
from qke.common.keys.store import KeyStore
from qke.common.monitoring.status import status
from support.relay import run_lockstep

SAMPLES = Path(__file__).parents[2] / "samples" / "store-v1"


def content(store):
    heads, level = store.state.heads, store.state.level
    pools = {pool: store.read(pool, heads[pool], level(pool)).data for pool in POOLS}
    return {
        "pools": {pool: hashlib.sha256(data).hexdigest() for pool, data in pools.items()},
        "waiting": [key.key.data.hex() for key in store.waiting.find([bytes(range(16))])],
        "marks": sorted(store.known_fingerprints([-7, 8])),
    }


@pytest.fixture
def stores(tmp_path):
    names = ("alice.db", "bob.db")
    opened = [KeyStore.open(Path(shutil.copy(SAMPLES / name, tmp_path))) for name in names]
    yield opened
    for store in opened:
        store.close()


def test_they_open_whole(stores):
    for store, expected in zip(
        stores, json.loads((SAMPLES / "expected.json").read_text()), strict=True
    ):
        assert content(store) == expected["content"]
        now, then = status(store), expected["status"]
        assert now.pop("totals").items() >= then.pop("totals").items()
        assert now.items() >= then.items()


def test_their_epsilon_is_shown_with_what_the_release_did_not_check(stores):
    for store in stores:
        with store.transaction():
            pass
        assert "version 0.1" in status(KeyStore.inspect(store._path))["assumptions"][-1]


def test_they_recover_and_go_on_to_make_key(stores):
    assert [status(store)["rounds_in_doubt"] for store in stores] == [1, 0]

    _frames, keys = run_lockstep(stores, 1, "later", code="PG1(2,5)", round_bits=10_000)

    # Her first is that of the round which the sample leaves in doubt.
    assert keys["alice"][1:] == keys["bob"] != []
    assert content(stores[0])["pools"] == content(stores[1])["pools"]
