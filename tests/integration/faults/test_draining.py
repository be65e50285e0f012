"""Attempts to use up the preshared key, one connection at a time, on the state machines."""

import pytest

from qke.alice import protocol as alice_protocol
from qke.alice.planning.planner import Planner
from qke.bob import protocol as bob_protocol
from qke.channel.fibre import Fibre
from qke.channel.simulator import ChannelSimulator
from qke.common.errors import PeerError, StoreError
from qke.common.keys import commit, recovery
from qke.common.keys.seeding import seed_stores
from qke.common.keys.state import Move, Origin, PoolBits, Refill
from qke.common.protocol import extraction, messages, wire
from qke.common.protocol.result import RoundResult
from support.eavesdropper import Relay
from support.relay import open_parties, seeded
from support.results import sampled
from support.simulation.miniature import Scenario

pytestmark = pytest.mark.usefixtures("miniature")


class Passing(Relay):
    """`change` gives what arrives in a message's place, or None to cut the link."""

    def __init__(self, stores, seed, change=lambda message: message, rounds=1, **scenario):
        rules = Scenario(**{"protocol": "improved"} | scenario).rules
        rules = rules.model_copy(update={"round_interval": 0.0})
        alice, bob = open_parties(stores, rules, rounds + 1)
        # As if one round had gone well, which spares the calibration.
        alice.plans.learn(sampled(1))
        super().__init__((alice, bob), seed, ChannelSimulator(Fibre(), seeded("fibre" + seed)))
        self._change = change
        self.run()

    def carry(self, message, receiver):
        if not (message := self._change(message)):
            raise PeerError("cut")
        super().carry(message, receiver)


def new_stores(reserve_bits=8192):
    return seed_stores((None, None), seeded("init"), 8192, reserve_bits)


def altering(kind, **fields):
    return lambda message: message.model_copy(update=fields) if type(message) is kind else message


def cutting(kind):
    return lambda message: None if type(message) is kind else message


def resealed(store, **fields):
    """For a forger who can break HMAC, against whom only the tags stand."""

    def change(message):
        if type(message) is not messages.Hello:
            return message
        changed = message.model_copy(update={k: f(message) for k, f in fields.items()})
        return wire.sealed(changed, bytes.fromhex(store.state.secret), b"")

    return change


def test_the_greeting_repeats_the_very_same_tag():
    stores = new_stores()
    (tag,) = Passing(stores, "a", cutting(messages.Tag)).all_of(messages.Tag)
    for seed, kind in enumerate((messages.Hello, messages.Welcome, messages.Proposal)):
        assert Passing(stores, str(seed), cutting(kind)).heard[0].tags == [tag.tag]
    assert [store.state.totals["rounds"] for store in stores] == [1, 1]
    assert [store.state.heads["tags"] for store in stores] == [512, 512]


def test_resuming_does_not_excuse_an_altered_transcript():
    stores, early = new_stores(), altering(messages.Measured, nonce=bytes(16))
    Passing(stores, "a", lambda message: cutting(messages.Tag)(early(message)))
    Passing(stores, "b")
    for state in (store.state for store in stores):
        assert (state.last_commit, state.pending, state.heads["kappa"]) == (0, [], 0)
        assert (state.totals["rounds_void"], state.abort_reasons) == (1, {"authentication": 1})


def test_a_forged_greeting_gets_one_try_at_a_tag():
    stores = new_stores()
    Passing(stores, "a", cutting(messages.Tag))
    # With heads that Bob will refuse, to make him undo the spending. He tries no tag at all.
    overspent = {
        "ledger": lambda hello: hello.ledger.model_copy(update={"heads": PoolBits(tags=8193)})
    }
    assert (
        "more key than was ever made"
        in Passing(stores, "b", resealed(stores[0], **overspent)).error
    )
    assert stores[1].state.heads["tags"] == 0

    guess = resealed(stores[0], tags=lambda _hello: [bytes(16)])
    Passing(stores, "c", lambda message: cutting(messages.Welcome)(guess(message)))
    Passing(stores, "d")
    assert [store.state.last_commit for store in stores] == [0, 0]


def test_alice_keeps_a_round_that_bob_could_still_commit():
    stores = new_stores()
    Passing(stores, "a", cutting(messages.Tag))
    refused = Passing(stores, "b", altering(messages.Hello, least_kappa=0))
    (welcome,) = refused.on_the_way
    with pytest.raises(PeerError, match="has not accepted the greeting"):
        refused.deliver(welcome)
    Passing(stores, "c", cutting(messages.Proposal))
    assert [store.state.last_commit for store in stores] == [512, 512]


def test_a_replayed_greeting_buys_no_second_forgery():
    stores = new_stores()
    hello = Passing(stores, "a", altering(messages.Tag, tag=bytes(16))).heard[0]
    replay = Passing(stores, "b", lambda message: hello)
    assert "from before the last refill or void round" in replay.error
    assert not replay.ends["bob"].session.greeted


@pytest.mark.parametrize("mu", [0, 3])
def test_noise_that_a_small_mu_lets_through_costs_nothing(monkeypatch, mu):
    def correct(code, *arguments):
        blocks, decoded = real(code, *arguments)
        wrong = blocks.to_array()
        wrong[0] ^= 1
        return type(blocks).from_array(wrong), decoded

    real = extraction.correct
    monkeypatch.setattr(extraction, "correct", correct)
    monkeypatch.setattr(
        extraction, "check_bits", lambda code, blocks, places: _zeros(blocks, places)
    )
    stores = new_stores()
    (report,) = Passing(stores, "", mu=mu).reports["alice"]
    assert (report.reason, stores[0].state.heads["tags"]) == ("authentication", 0)

    for side in (alice_protocol, bob_protocol):
        monkeypatch.setattr(side, "SAFE_MU", 0)
    assert "its tags do not match" in Passing(stores, "again", mu=mu).error


def _zeros(blocks, places):
    """Check bits that miss the error."""
    return type(blocks).from_array(0 * blocks.to_array()[: len(places)])


def test_void_rounds_slow_the_link_until_new_key_has_paid_for_them():
    rules, state = Scenario("improved").rules, new_stores()[0].state

    def wait(void_rounds):
        planner = Planner(rules, state)
        planner.learn(sampled(1))
        owing = state.model_copy(update={"wasted_tag_bits": 512 * void_rounds})
        for now in range(100):
            if plan := planner.next(owing, [], seeded(""), now):
                return now, bool(planner.next(owing, [plan], seeded(""), now + 1))

    assert [wait(count) for count in (0, 4, 40, 4000)] == [
        (0, True),
        (1, False),
        (10, False),
        (60, False),
    ]

    stores = new_stores()
    Passing(stores, "a", altering(messages.Tag, tag=bytes(16)))
    assert not Passing(stores, "b").all_of(messages.Proposal)
    assert stores[0].state.wasted_tag_bits == 512


def test_the_round_that_covers_an_alignment_runs_alone():
    # Or a second could start between Bob's commit and Alice's, and cover it at her side only.
    rules, state = Scenario("improved").rules, new_stores()[0].state
    planner = Planner(rules, state)
    planner.learn(sampled(1))
    planner.learn(RoundResult(2, "aligned"))
    plan = planner.next(state, [], seeded(""), 0)
    assert plan and not planner.next(state, [plan], seeded(""), 1)


def with_pool(stores, *origins):
    for number, origin in enumerate(origins):
        for store in stores:
            with store.transaction() as state:
                commit.append(store, state, "bob", seeded(str(number)).bits(1000), origin)
    return stores


def test_refilled_key_remembers_its_origins():
    origins = (
        Origin(round=1, protocol="improved"),
        Origin(round=2, protocol="finite-key", epsilon=1e-9),
    )
    stores = with_pool(new_stores(0), *origins)
    Passing(stores, "", cutting(messages.Proposal))
    for store in stores:
        assert store.origins_of("tags", 0, 2000) == [(1000, origin) for origin in origins]


def test_a_reserve_that_runs_out_in_a_connection_is_refilled_by_the_next():
    stores = with_pool(new_stores(2048), Origin(round=1, protocol="improved"))
    assert "a new greeting refills it" in Passing(stores, "a", rounds=9, protocol="original").error
    with pytest.raises(StoreError, match="qke preshare add"):
        Passing(stores, "b", rounds=9, protocol="original")
    assert stores[1].state.totals["rounds"] == 5


@pytest.mark.parametrize(("hers", "his", "stale"), [(1, 0, "bob"), (0, 2, "alice")])
def test_a_store_that_lacks_a_refill_is_found_out(hers, his, stale):
    def summary(number):
        moves = [Move(source="alice", offset=0, bits=1, target="tags")]
        refill = Refill(number=number, added=[], moves=moves)
        return new_stores()[0].state.summary().model_copy(update={"refill": refill})

    with pytest.raises(StoreError, match="as if restored from a backup"):
        recovery.check_summaries(stale, summary(hers), summary(his))
