"""Whose orders the slave's side grants."""

import uuid

import pytest

from qke.common.bits import Bits
from qke.common.keys.state import Selection, StoreState
from qke.common.keys.store import KeyStore
from qke.common.protocol import draws
from qke.common.protocol.messages import Order

ALLOWANCE = 1024


class Sides:
    def __init__(self):
        pool = {"alice": Bits(bytes(range(256)) * 16, 1 << 15)}
        hers, self.his = (
            KeyStore.create(None, StoreState(link="0" * 16, role=role, secret="00"), pool)
            for role in ("alice", "bob")
        )
        self._master = draws.DrawDesk(hers, "alice", b"")
        self._slave = draws.DrawDesk(self.his, "bob", b"")

    def draw(self, *pairs, size=ALLOWANCE, partners=None):
        orders = [
            Order(master=master, slave=slave, size=size, key_ids=[uuid.uuid4().bytes])
            for master, slave in pairs
        ]
        drawn = self._slave.set_aside(self._master.ask(orders), 1e12, ALLOWANCE, partners)
        return list(map(bool, self._master.take(drawn)))


@pytest.fixture
def sides():
    return Sides()


def test_a_full_pair_blocks_only_itself_until_its_keys_go(sides):
    assert sides.draw("ab", "ab", "cb", "ad") == [True, False, True, True]
    assert sides.draw("ab", "cd", size=8) == [False, True]
    with sides.his.transaction() as state:
        draws.forget(sides.his, state, sides.his.select_waiting(Selection("a", "b"), 10))
    assert sides.draw("ab", "cb") == [True, False]


def test_a_master_that_invents_partners_blocks_only_itself(sides):
    assert sides.draw("a1", "a2", "a3") == [True] * 3
    assert sides.draw("a4", "a5", "b5") == [True, False, True]


def test_a_list_admits_its_pairs_however_many_are_full(sides):
    partners = {slave: {"a"} for slave in "123456"}
    assert all(sides.draw(*(f"a{slave}" for slave in partners), partners=partners))
    assert sides.draw("a7", "b1", partners=partners) == [False, False]


def test_the_backlog_forgets_what_a_failed_transaction_did(sides):
    assert sides.draw("ab", "ab") == [True, False]
    with pytest.raises(OSError), sides.his.transaction() as state:
        draws.forget(sides.his, state, sides.his.select_waiting(Selection(), 10))
        raise OSError
    assert sides.draw("ab") == [False]
