"""`require_epsilon` through switches and cuts, against a record of each key's ancestry."""

import contextlib
import random
import shutil
from pathlib import Path

import pytest

from qke.alice import commit as alice
from qke.common.errors import PeerError, StoreError
from qke.common.keys import commit, preshared, withholding
from qke.common.keys.seeding import seed_stores
from qke.common.keys.state import Origin
from qke.common.keys.store import KeyStore
from qke.common.monitoring.status import status
from qke.common.protocol import authentication
from qke.common.protocol.messages import Commit, Hello, Proposal, Ready, Tag, Welcome
from support.relay import run_lockstep, seeded
from support.simulation.disk import spelled
from support.simulation.miniature import Scenario, small_rounds

SAMPLES = Path(__file__).parents[2] / "samples" / "store-v1"
SERVED = ("tags", "alice", "bob")


@pytest.fixture(autouse=True)
def small():
    with small_rounds():
        yield


def pools(store):
    heads, level = store.state.heads, store.state.level
    return {pool: spelled(store.read(pool, heads[pool], level(pool))) for pool in SERVED}


def withheld(store):
    return [spelled(store.read(area, 0, bits)) for area, bits in withholding.areas(store.state)]


class Link:
    """`unproved` holds every key that has no ε, judged by its bits, not the stores' labels."""

    def __init__(self, monkeypatch, rounds_of_tags=4, stores=None):
        self.stores = stores or seed_stores(
            (None, None), seeded("init"), 8192, 512 * rounds_of_tags
        )
        self.unproved, self._connections = set(), 0

        def round_tags(tag_keys, transcript, key):
            if self._protocol != "finite-key" or self.is_tainted(spelled(tag_keys)):
                self.taint(spelled(key))
            return authentication.round_tags(tag_keys, transcript, key)

        monkeypatch.setattr(alice, "round_tags", round_tags)

    def taint(self, bits):
        self.unproved.update(bits[at : at + 48] for at in range(len(bits) - 47))

    def is_tainted(self, bits):
        return any(bits[at : at + 48] in self.unproved for at in range(len(bits) - 47))

    def connect(self, protocol="finite-key", rounds=1, strict=(), cut_before=None):
        self._protocol, self._connections = protocol, self._connections + 1
        rules = Scenario(protocol).rules.model_dump(exclude_unset=True, exclude_none=True)
        return run_lockstep(
            self.stores,
            rounds,
            str(self._connections),
            cut_before,
            {"require_epsilon": "bob" in strict},
            **rules | {"round_interval": 0, "require_epsilon": "alice" in strict},
        )[1]

    def greet(self, *strict):
        """Twice, since Bob hangs up on a greeting from before his last refill."""
        with contextlib.suppress(PeerError):
            self.connect(rounds=0, strict=strict)
        self.connect(rounds=0, strict=strict)
        hers, his = self.stores
        assert (pools(hers), withheld(hers)) == (pools(his), withheld(his))
        assert hers.state.requires_epsilon == his.state.requires_epsilon == bool(strict)


@pytest.mark.parametrize("strict", [["alice"], ["bob"], ["alice", "bob"]])
def test_either_party_withholds_old_key_for_both_and_gets_it_all_back(monkeypatch, strict):
    link = Link(monkeypatch)
    link.connect("improved", rounds=3)
    before, totals = pools(link.stores[0]), status(link.stores[0])["totals"]
    assert link.is_tainted(before["tags"]) and not link.is_tainted(before["tags"][:512])
    link.greet(*strict)
    assert pools(link.stores[0]) == {"tags": before["tags"][:512], "alice": b"", "bob": b""}
    assert status(link.stores[0])["totals"] == totals
    assert len(link.connect(rounds=12, strict=strict)["bob"]) == 12
    made = pools(link.stores[0])
    assert all(made.values()) and not any(map(link.is_tainted, made.values()))
    link.greet()
    before["tags"] = before["tags"][512:]
    assert pools(link.stores[0]) == {pool: made[pool] + before[pool] for pool in SERVED}


@pytest.mark.parametrize("cut", [None, Welcome])
@pytest.mark.parametrize("still_strict", [["bob"], []])
@pytest.mark.parametrize("side", [0, 1])
def test_either_party_has_both_erase_what_is_withheld(monkeypatch, side, still_strict, cut):
    link = Link(monkeypatch)
    link.connect("improved", rounds=3)
    for store in link.stores:
        with store.transaction() as state:
            for pool in ("alice", "bob"):
                link.taint(spelled(bits := seeded(pool).bits(64)))
                commit.append(store, state, pool, bits, Origin(round=3, protocol="improved"))
    link.greet("bob")
    assert all(withheld(link.stores[0]))
    with link.stores[side].transaction() as state:
        state.erase_withheld = True
    link.connect(rounds=0, strict=still_strict, cut_before=cut)
    link.greet(*still_strict)
    link.greet()
    for store in link.stores:
        assert not any(map(link.is_tainted, pools(store).values()))
        assert not store._run("SELECT 1 FROM chunks WHERE pool LIKE 'withheld%'")
        assert not store.state.erase_withheld


def test_finite_key_under_tags_from_improved_has_no_epsilon_until_key_is_added(monkeypatch):
    link = Link(monkeypatch)
    link.connect("improved", rounds=4)
    link.connect(rounds=20)
    assert status(link.stores[0])["pool_by_protocol"]["finite-key"]["bits"]
    with pytest.raises(StoreError, match=r"without an ε.*qke preshare add"):
        link.connect(strict=["bob"])
    assert not any(pools(link.stores[0]).values())
    for store in link.stores:
        preshared.add_key(store, seeded("file").token(1024), "file")
    assert link.connect(rounds=12, strict=["bob"])["bob"]
    assert not any(map(link.is_tainted, pools(link.stores[0]).values()))


def test_key_with_an_epsilon_in_the_pool_pays_for_tags(monkeypatch):
    link = Link(monkeypatch, rounds_of_tags=18)
    link.connect(rounds=2)
    link.connect("improved", rounds=16)
    assert link.is_tainted(pools(link.stores[0])["tags"][:512])
    assert link.connect(rounds=2, strict=["alice"])["bob"]
    assert not any(map(link.is_tainted, pools(link.stores[0]).values()))


def test_stores_that_disagree_on_their_key_do_not_switch(monkeypatch):
    link = Link(monkeypatch)
    for store, protocol in zip(link.stores, ("improved", "preshared"), strict=True):
        with store.transaction() as state:
            origin = Origin(round=0, protocol=protocol)
            commit.append(store, state, "alice", seeded("").bits(64), origin)
    with pytest.raises(PeerError, match="does not fit this store"):
        link.connect(strict=["alice"])


def test_of_the_first_releases_key_only_the_preshared_counts(monkeypatch, tmp_path):
    paths = [Path(shutil.copy(SAMPLES / name, tmp_path)) for name in ("alice.db", "bob.db")]
    with contextlib.ExitStack() as stack:
        stores = [stack.enter_context(contextlib.closing(KeyStore.open(path))) for path in paths]
        before = status(stores[1])
        assert set(before["pool_by_protocol"]) == {"improved", "finite-key"}
        link = Link(monkeypatch, stores=stores)
        link.greet("bob")
        assert status(stores[0])["pool_bits"] == 0
        assert stores[1].waiting.is_withheld([bytes(range(16))])
    with contextlib.ExitStack() as stack:
        link.stores = [stack.enter_context(contextlib.closing(KeyStore.open(p))) for p in paths]
        link.greet()
        assert status(link.stores[1])["pool_by_protocol"] == before["pool_by_protocol"]


@pytest.mark.parametrize("seed", range(6))
def test_no_mix_of_switches_and_cuts_serves_or_loses_key_without_an_epsilon(monkeypatch, seed):
    link, dice = Link(monkeypatch, rounds_of_tags=5), random.Random(seed)
    # Two finite-key rounds get preshared tag keys, and two get some from `improved`.
    link.connect("improved", rounds=3)
    link.connect("finite-key", rounds=4)
    for _ in range(10):
        strict = dice.choice([(), (), ("alice",), ("bob",)])
        protocol = "finite-key" if strict or dice.random() < 0.4 else "improved"
        cut = dice.choice([None, None, Hello, Welcome, Proposal, Ready, Tag, Commit])
        with contextlib.suppress(PeerError, StoreError):
            link.connect(protocol, dice.randint(1, 4), strict, cut)
        for store in link.stores:
            if store.state.requires_epsilon:
                assert not any(map(link.is_tainted, pools(store).values()))
        if dice.random() < 0.3:
            # A draw that breaks off: only the slave's side has spent it.
            link.greet(*strict)
            side = dice.randrange(2)
            slave, pool = link.stores[side], ("bob", "alice")[side]
            with slave.transaction() as state:
                commit.take(slave, state, pool, min(256, state.level(pool)))
    link.greet("alice")
    assert not any(map(link.is_tainted, pools(link.stores[0]).values()))
    link.greet()
    state = status(link.stores[0])
    held = state["pool_bits"] + state["auth_bits"] + state["preshared_bits"]
    seeds, totals = 8192 + 5 * 512, state["totals"]
    assert held == seeds + totals["net_key_bits"] - totals["drawn_bits"]
