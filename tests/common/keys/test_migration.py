"""Stores that the first release wrote, after a relay had cut its link at every tag.

The reserve is empty, Alice has a round pending, and the pools hold key, made from a public seed.
"""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from qke.common.errors import StoreError
from qke.common.keys import schema
from qke.common.keys.state import POOLS
from qke.common.keys.store import KeyStore
from qke.common.monitoring.status import status
from support.consumer import has_repeat
from support.relay import run_lockstep

SAMPLES = Path(__file__).parents[2] / "samples" / "store-v1-drained"
KILLED_MIDWAY = """
import os, sys, pathlib
from qke.common.keys.store import KeyStore
real = KeyStore._run
def run(store, statement, *values):
    rows = real(store, statement, *values)
    if statement.startswith(sys.argv[2]):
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
    killed = subprocess.run([sys.executable, "-P", "-c", KILLED_MIDWAY, paths[0], statement])
    assert killed.returncode == 9
    assert version(paths[0]) == (schema.FORMAT_VERSION if statement == "COMMIT" else 1)
    with closing(KeyStore.open(paths[0])) as store:
        assert (held(store), status(store), store.excerpts()) == (*before, [])


def test_a_step_that_fails_undoes_those_before_it(paths, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(StoreError):
        patch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, ("DROP TABLE absent",)])
        KeyStore.open(paths[0])
    assert version(paths[0]) == 1
    KeyStore.open(paths[0]).close()
