"""The draws' state machine, with the line and the clock in the test's hands."""

import pytest

from qke.common.bits import Bits
from qke.common.errors import InputError, KeysNotFound, NoKey, PeerError
from qke.common.keys.state import Selection, StoreState
from qke.common.keys.store import KeyStore
from qke.common.protocol import waiting, wire
from qke.common.protocol.draws import PATIENCE, Draws
from qke.common.protocol.waiting import WaitingRoom, WaitingRules
from qke.common.protocol.world import Ping, World
from qke.common.randomness import Randomness

ALLOWANCE, LIFETIME, TIMEOUT = 1024, 100, 30


class Side:
    def __init__(self, role, clock, rules):
        pool = {"alice": Bits(bytes(range(256)) * 16, 1 << 15)}
        self.store = KeyStore.create(None, StoreState(link="0" * 16, role=role, secret="00"), pool)
        self.outputs, self.trail = [], []
        self.room = WaitingRoom(
            self.store, rules, clock, lambda action, _: self.trail.append(action)
        )
        world = World(role, self.store, Randomness(), clock, self.outputs.append)
        self.draws = Draws(world, self.room, b"", TIMEOUT)

    def said(self):
        self.draws.advance()
        (output,) = self.outputs
        self.outputs.clear()
        return output if output == Ping() else wire.decode(output.frame).message

    def hear(self, message):
        self.draws.receive(message)
        self.room.commit()


class Sides:
    def __init__(self, **rules):
        self.now, self.replies = 0.0, []
        rules = WaitingRules(LIFETIME, ALLOWANCE, **rules)
        self.alice, self.bob = (Side(role, lambda: self.now, rules) for role in ("alice", "bob"))

    def request(self, *pairs, size=8, number=1):
        for master, slave in pairs:
            self.alice.draws.request(master, slave, size, number, self.replies.append, PATIENCE)

    def ask(self):
        """Alice's draw, after a pause."""
        self.now += 0.5
        assert self.alice.said() == Ping()
        self.now += 0.5
        self.alice.draws.hear_pong()
        return self.alice.said()

    def answer(self, draw):
        self.bob.hear(draw)
        self.alice.hear(self.bob.said())

    def draw(self, *pairs, size=ALLOWANCE, number=1):
        self.replies.clear()
        self.request(*pairs, size=size, number=number)
        self.answer(self.ask())
        return [not isinstance(reply, Exception) for reply in self.replies]


@pytest.fixture
def sides():
    return Sides()


def test_a_full_pair_blocks_only_itself_until_its_keys_go(sides):
    assert sides.draw("ab", "ab", "cb", "ad") == [True, False, True, True]
    assert sides.draw("ab", "cd", size=8) == [False, True]
    sides.bob.room.discard(Selection("a", "b"), print)
    assert sides.draw("ab", "cb") == [True, False]
    sides.now += LIFETIME + 1
    assert sides.draw("ab", "cb") == [False, False], "the expiry shares the commit, and comes last"
    assert sides.draw("ab", "cb") == [True, True]
    assert {"discard", "expiry"} <= set(sides.bob.trail)


def test_a_master_that_invents_partners_blocks_only_itself(sides):
    assert sides.draw("a1", "a2", "a3") == [True] * 3
    assert sides.draw("a4", "a5", "b5") == [True, False, True]


def test_a_list_admits_its_pairs_however_many_are_full():
    sides = Sides(partners={slave: {"a"} for slave in "123456"})
    assert all(sides.draw(*(f"a{slave}" for slave in "123456")))
    assert sides.draw("a7", "b1") == [False, False]
    assert all(isinstance(reply, InputError) for reply in sides.replies)


def test_a_failed_transaction_is_forgotten(sides):
    assert sides.draw("ab", "ab") == [True, False]
    sides.bob.room.discard(Selection(), print)
    sides.bob.room.do(lambda _state: 1 / 0, print)
    with pytest.raises(ZeroDivisionError):
        sides.bob.room.commit()
    assert sides.draw("ab") == [False] and "discard" not in sides.bob.trail


def test_jobs_share_a_commit_and_are_audited_before_any_is_answered(sides):
    sides.draw("ab", "ab", size=8)
    first, last = (keys[0].key_id for keys in sides.replies)
    bob, seen = sides.bob, []
    before = bob.store.state.writes

    def reply(keys):
        seen.append((type(keys), bob.store.state.writes - before, bob.trail.count("collection")))

    for key_id in (first, first, last):
        bob.room.collect("a", "b", [key_id], reply)
    bob.room.commit()
    assert seen == [(list, 1, 2), (KeysNotFound, 1, 2), (list, 1, 2)]


@pytest.mark.parametrize(("callers", "awaited"), [(1, 1), (5, 5), (100, 64)])
def test_a_draw_waits_for_its_recent_callers_and_no_others(sides, callers, awaited):
    sides.request(*["ab"] * callers)
    sides.answer(sides.ask())
    for _ in range(awaited - max(0, callers - 64)):
        sides.alice.draws.advance()
        assert not sides.alice.outputs
        sides.request("ab")
    assert len(sides.alice.said().orders) == awaited


def test_callers_who_have_left_do_not_stop_a_draw(sides):
    sides.draw(*["ab"] * 5, size=8)
    sides.request("ab")
    sides.now += sides.alice.draws.advance()
    assert 0 < sides.now - 1 < 0.03 and len(sides.alice.said().orders) == 1


def test_a_frozen_peer_spends_no_key_on_requests_that_have_failed(sides):
    sides.request("ab")
    assert sides.alice.said() == Ping()
    sides.now += PATIENCE
    sides.alice.draws.advance()
    assert isinstance(sides.replies.pop(), NoKey)
    sides.alice.draws.hear_pong()
    sides.alice.draws.advance()
    assert not sides.alice.outputs and sides.draw("ab") == [True]


def test_a_request_that_was_sent_waits_longer_and_its_connection_longer_still(sides):
    sides.request("ab")
    sides.ask()
    for sides.now, replies in ((2.9 * PATIENCE, 0), (3 * PATIENCE, 1)):
        sides.alice.draws.advance()
        assert len(sides.replies) == replies
    sides.now += TIMEOUT
    with pytest.raises(PeerError, match="no answer to a draw"):
        sides.alice.draws.advance()


def test_no_work_outlives_its_connection(sides):
    sides.request("ab")
    sides.bob.draws.receive(sides.ask())
    for side in (sides.alice, sides.bob):
        side.draws.close()
        side.room.commit()
    assert sides.bob.store.state.heads["alice"] == 0 and isinstance(sides.replies[0], NoKey)


@pytest.mark.parametrize("draws", [["ab", "ab"], ["ab"]], ids=["in one draw", "in the next"])
def test_a_draw_that_repeats_a_key_id_changes_nothing(sides, monkeypatch, draws):
    monkeypatch.setattr(Randomness, "token", lambda _self, size: bytes(size))
    assert len(draws) == 2 or sides.draw("ab", size=8) == [True]
    before = sides.bob.store.state
    with pytest.raises(PeerError, match="already in use"):
        sides.draw(*draws, size=8)
    after = sides.bob.store.state
    assert (after.heads, after.waiting_bits) == (before.heads, before.waiting_bits)


def test_a_replayed_draw_or_answer_is_refused(sides):
    sides.request("ab")
    sides.bob.hear(draw := sides.ask())
    sides.alice.hear(drawn := sides.bob.said())
    for side, message in ((sides.bob, draw), (sides.alice, drawn)):
        with pytest.raises(PeerError):
            side.hear(message)


def test_short_keys_are_capped_by_their_number(sides, monkeypatch):
    monkeypatch.setattr(waiting, "KEYS_A_PAIR", 10)
    monkeypatch.setattr(waiting, "KEYS_IN_ALL", 50)
    assert sides.draw("ab", "ab", "ab", size=8, number=5) == [True, True, False]
    assert sides.draw("a1", "a2", "a3", "a4", "b1", size=8, number=10) == [1, 1, 1, 0, 1]
    assert sides.draw("c1", size=8) == [False] and "no room" in str(sides.replies[0])


def test_a_request_that_can_never_wait_is_not_told_to_try_again(sides):
    assert sides.draw("ab", number=2) == [False] and isinstance(sides.replies[0], InputError)


def test_many_keys_expire_without_a_pause(sides, monkeypatch):
    monkeypatch.setattr(waiting, "KEYS_A_DISCARD", 3)
    sides.draw("ab", size=8, number=10)
    sides.now += LIFETIME
    sides.bob.room.commit()
    while sides.bob.room.jobs:
        sides.bob.room.commit()
    assert sides.bob.store.state.waiting_bits == 0
