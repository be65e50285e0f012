"""Stores that earlier releases wrote, with key from a public seed.

In the drained pair, a relay has cut the link at every tag: the reserve is empty, and Alice has a
round pending. In the others, keys of several sizes wait at Bob, some of them withheld.
"""

import hashlib
import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from qke.common.errors import StoreError
from qke.common.keys import schema
from qke.common.keys.state import POOLS, Selection
from qke.common.keys.store import KeyStore
from qke.common.monitoring.status import status
from support.consumer import has_repeat
from support.relay import run_lockstep

SAMPLES = Path(__file__).parents[2] / "samples" / "store-v1-drained"
KILLED_MIDWAY = """
import os, sys, pathlib
from qke.common.keys import store as module
from qke.common.keys.store import KeyStore
module._KEYS_A_MOVE, left = 5, iter(range(int(sys.argv[3]) - 1, -1, -1))
real = KeyStore._run
def run(store, statement, *values):
    rows = real(store, statement, *values)
    if statement.startswith(sys.argv[2]) and not next(left):
        os._exit(9)
    return rows
KeyStore._run = run
KeyStore.open(pathlib.Path(sys.argv[1]))
"""


@pytest.fixture
def paths(tmp_path):
    return [Path(shutil.copy(SAMPLES / name, tmp_path)) for name in ("alice.db", "bob.db")]


def version(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def held(store):
    return {
        pool: store.read(pool, store.state.heads[pool], store.state.level(pool)) for pool in POOLS
    }


def kill_midway(path, statement, times=1):
    command = [sys.executable, "-P", "-c", KILLED_MIDWAY, path, statement, str(times)]
    assert subprocess.run(command).returncode == 9


def looked_at(path):
    with closing(KeyStore.inspect(path)) as store:
        return held(store), status(store)


def test_an_empty_reserve_is_refilled_from_the_pool(paths):
    with closing(KeyStore.open(paths[0])) as alice, closing(KeyStore.open(paths[1])) as bob:
        before, pool = status(alice), [held(alice)[master] for master in ("alice", "bob")]
        assert (before["auth_bits"], before["rounds_in_doubt"]) == (0, 1)

        # The clock stands still here, so there is no pause for what the first release lost.
        _frames, keys = run_lockstep((alice, bob), 1, code="EG1(2,4)", round_bits=10_000)

        after = status(alice)
        assert keys["alice"] == keys["bob"] != [] and held(alice) == held(bob)
        assert after["totals"]["refilled_bits"] == 32 * 512
        assert (after["totals"]["rounds_void"], after["totals"]["drawn_bits"]) == (128, 0)
        assert after["pool_bits"] == before["pool_bits"] - 32 * 512
        assert any(bits[512:1024] == held(alice)["tags"][:512] for bits in pool)
        assert not has_repeat(held(alice).values())


def test_only_a_service_changes_the_format_and_it_changes_nothing_else(paths):
    before = looked_at(paths[0])
    assert version(paths[0]) == 1
    KeyStore.open(paths[0]).close()
    assert (version(paths[0]), looked_at(paths[0])) == (schema.FORMAT_VERSION, before)


@pytest.mark.slow
@pytest.mark.parametrize("statement", ["PRAGMA user_version =", "COMMIT"])
def test_a_crash_in_the_middle_loses_nothing(paths, statement):
    before = looked_at(paths[0])
    kill_midway(paths[0], statement)
    assert version(paths[0]) == (schema.FORMAT_VERSION if statement == "COMMIT" else 1)
    with closing(KeyStore.open(paths[0])) as store:
        assert (held(store), status(store), store.excerpts()) == (*before, [])


def test_a_step_that_fails_undoes_those_before_it(paths, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, ("DROP TABLE absent",)])
        KeyStore.open(paths[0])
    assert version(paths[0]) == 1
    KeyStore.open(paths[0]).close()


@pytest.mark.parametrize("release", [1, 2])
@pytest.mark.parametrize(
    "crash",
    [
        None,
        *(
            pytest.param(crash, marks=pytest.mark.slow)
            for crash in (("INSERT INTO bundles", 2), ("COMMIT", 3), ("DROP",), ("VACUUM",))
        ),
    ],
    ids=str,
)
def test_waiting_keys_come_through_whole(tmp_path, release, crash):
    sample = SAMPLES.with_name(f"store-v{release}-waiting")
    path = Path(shutil.copy(sample / "bob.db", tmp_path))
    before = looked_at(path)
    assert version(path) == release
    if crash:
        kill_midway(path, *crash)
    with closing(KeyStore.open(path)) as store:
        assert [
            {
                "key_id": key.key_id.hex(),
                "master": key.master,
                "slave": key.slave,
                "expires": key.expires,
                "sha256": hashlib.sha256(key.key.data).hexdigest(),
                "withheld": store.waiting.is_withheld([key.key_id]),
            }
            for key in store.waiting.select(Selection(), 100)
        ] == json.loads((sample / "expected.json").read_text())
        assert store._pragma("auto_vacuum"), "it can give space back"
    assert looked_at(path) == before
    assert path.stat().st_size < (sample / "bob.db").stat().st_size
