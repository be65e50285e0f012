"""Crashes and cuts, simulated on the real state machines and stores."""

from collections import Counter

import pytest

from qke.alice import session
from qke.alice.planning.settlement import Settlement
from qke.bob import acceptance
from qke.common.keys import commit, recovery, refill, withholding
from qke.common.keys.state import TAG_KEY_BITS
from qke.common.protocol import checks
from qke.common.protocol.messages import Hello
from qke.common.protocol.round import Aborted
from qke.common.protocol.waiting import WaitingRoom
from qke.common.protocols import PROTOCOLS
from support.simulation import link as link_module
from support.simulation.miniature import Scenario
from support.simulation.oracle import Violation
from support.simulation.schedules import (
    ALL_FAULTS,
    CRASHES_AND_CUTS,
    changing_schedule,
    every_point,
    every_point_of_recovery,
    random_schedule,
    run,
)

pytestmark = pytest.mark.usefixtures("miniature")


@pytest.mark.parametrize("half", [0, 1])
@pytest.mark.slow
def test_random_schedules(request, half):
    schedules, seen = request.config.getoption("schedules") // 2, Counter()
    first = request.config.getoption("first_seed") + half * schedules
    for seed in range(first, first + schedules):
        link = random_schedule(seed)
        seen += link.counts + Counter(points=len(link.points), rounds=link.oracle.agreed_rounds)
        for report in link.reports["alice"]:
            seen.update((report.outcome, report.reason))
        seen += link.oracle.refills + Counter(subject for subject, _line in link.notices)
        seen.update((link.scenario.source, f"Z {link.scenario.z_basis}"))
        if seed % 500 == 499:
            print(f"schedules up to seed {seed:,} have passed", flush=True)
    print(f"{schedules:,} schedules: {dict(seen)}")
    # A simulation that never got into trouble would prove nothing.
    endings = ("in_doubt", "timeout", "channel_lost", "too_many_errors", "authentication")
    lasting = ("cuts at chosen messages", "writes to a full disk")
    upkeep = ("refill", "adoption", "preshared key", "added key")
    for event in (*ALL_FAULTS, *endings, *lasting, *upkeep, "decoy", "Z 0.7"):
        assert seen[event] > schedules / 100, event
    assert min(seen["drawn by alice"], seen["drawn by bob"]) > schedules / 2


@pytest.mark.slow
def test_no_key_with_an_epsilon_descends_from_key_without_one(request):
    schedules, seen = request.config.getoption("schedules") // 4, Counter()
    first = request.config.getoption("first_seed")
    for seed in range(first, first + schedules):
        link = changing_schedule(seed)
        seen += link.oracle.refills + Counter(report.reason for report in link.reports["alice"])
    print(f"{schedules:,} schedules: {dict(seen)}")
    upkeep = ("refill", "adoption", "switch", "purge")
    for event in (*upkeep, "authentication", "rounds of improved with an ε"):
        assert seen[event] > schedules / 100, event


def test_a_seed_fixes_the_whole_run():
    first, again, other = (random_schedule(seed) for seed in (1, 1, 4))
    assert first.points == again.points != other.points
    assert first.parties["bob"].disk.pools() == again.parties["bob"].disk.pools()


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.slow
def test_a_fault_at_every_point_and_another_during_recovery(protocol):
    # `original` has one round in flight and makes no key to draw, so one round shows it all.
    is_original = protocol == "original"
    scenario = Scenario(protocol, rounds=1 if is_original else 2, calibrates=is_original)
    smooth = run(scenario)
    assert {"before alice writes", "after bob writes", "bob hears tag"} <= set(smooth.points)
    assert ("alice hears request" in smooth.points) == (protocol == "finite-key")
    if not is_original:
        assert smooth.counts["in flight"] == 2
        assert smooth.counts["drawn by alice"] and smooth.counts["drawn by bob"]

    recoveries = {}
    for faults, link in every_point(scenario):
        if link.counts["connections"] > 1:
            recoveries.setdefault(link.states_at_greeting[1], (faults, link))
    assert len(recoveries) > 3
    for faults, link in recoveries.values():
        assert sum(1 for _ in every_point_of_recovery(scenario, faults, link)) >= 3 * 6


@pytest.mark.parametrize("protocol", ["improved", "finite-key"])
@pytest.mark.parametrize(
    "hardship",
    [
        "besiege link 12 tag",
        "besiege link 24 tag commit hello welcome",
        "fill bob 12 tag hello",
        "fill alice 12 commit welcome",
    ],
)
def test_a_hardship_that_outlasts_the_reserve_costs_none_of_it(protocol, hardship):
    scenario = Scenario(protocol, rounds=1, draws=0, reserve_bits=2 * TAG_KEY_BITS)
    link = run(scenario, faults={0: (hardship,)})
    assert link.counts["connections"] > 12
    assert link.oracle.spent["alice"]["tags"] == TAG_KEY_BITS * link.oracle.agreed_rounds
    assert not link.oracle.refills


@pytest.mark.parametrize(
    "stock", [{"pool_bits": 3000, "kappa_bits": 0}, {}], ids=["refill", "added key"]
)
def test_a_fault_at_every_point_of_a_revival(stock):
    scenario = Scenario("improved", rounds=1, draws=0, reserve_bits=0, **stock)
    first_round = run(scenario).points.index("bob hears proposal")
    for point in range(first_round):
        for fault in CRASHES_AND_CUTS:
            assert run(scenario, faults={point: (fault,)}).oracle.refills


# Planted bugs. Most do no harm until a fault strikes.


def abort_spends_kappa(monkeypatch):
    def discard_pending(store, state, *why):
        commit.spend_to(store, state, "kappa", state.heads["kappa"] + state.pledged_kappa())
        real(store, state, *why)

    real = commit.discard_pending
    monkeypatch.setattr(commit, "discard_pending", discard_pending)


def abort_spends_tag_keys(monkeypatch):
    def record_abort(store, *abort):
        with store.transaction() as state:
            commit.take(store, state, "tags", min(TAG_KEY_BITS, state.level("tags")))
        real(store, *abort)

    real = commit.record_abort
    monkeypatch.setattr(commit, "record_abort", record_abort)


def alice_does_not_spend_her_tag_keys(monkeypatch):
    def spend_to(store, state, pool, offset):
        if (state.role, pool) != ("alice", "tags"):
            real(store, state, pool, offset)

    real = commit.spend_to
    monkeypatch.setattr(commit, "spend_to", spend_to)


def a_void_round_gives_its_tag_keys_back(monkeypatch):
    def peek(store, state, pool, skipped, count):
        bits = real_peek(store, state, pool, skipped, count)
        if (state.role, pool) == ("alice", "tags"):
            taken[state.heads[pool] + count] = bits
        return bits

    def discard_pending(store, state, *why):
        for pending in reversed(state.pending if state.role == "alice" else []):
            state.heads["tags"] = pending.commit - TAG_KEY_BITS
            store.write("tags", state.heads["tags"], taken[pending.commit], pending.origin)
        real_discard(store, state, *why)

    taken, real_peek, real_discard = {}, commit.peek, commit.discard_pending
    monkeypatch.setattr(commit, "peek", peek)
    monkeypatch.setattr(commit, "discard_pending", discard_pending)
    monkeypatch.setattr(recovery, "catch_up", lambda *_: None)


def a_wrong_tag_spends_nothing(monkeypatch):
    def try_tag(store, state, tag):
        return tag == state.pending[0].alice_tag and real(store, state, tag)

    real = commit.try_tag
    monkeypatch.setattr(commit, "try_tag", try_tag)


def the_commit_leaves_one_bit_of_kappa(monkeypatch):
    def stage(*arguments):
        *others, kappa_bits, tags = arguments
        return real(*others, max(0, kappa_bits - 1), tags)

    real = commit.stage
    monkeypatch.setattr(commit, "stage", stage)


def a_refill_copies_its_key(monkeypatch):
    def transfer(store, state, source, target, count):
        bits = commit.peek(store, state, source, 0, count)
        commit.append(store, state, target, bits, refill.PRESHARED)

    monkeypatch.setattr(commit, "transfer", transfer)


def alice_forgets_that_she_has_refilled(monkeypatch):
    def apply(store, state, due):
        before = state.refill
        real(store, state, due)
        state.refill = due if state.role == "bob" else before

    real = refill.apply
    monkeypatch.setattr(refill, "apply", apply)
    monkeypatch.setattr(link_module, "_MOST_STEPS", 1000)


def added_key_is_not_compared(monkeypatch):
    def plan(state, alice, *needs):
        checks = [file.check for file in state.added] if alice.added else []
        return real(state, alice.model_copy(update={"added": checks}), *needs)

    real = refill.plan
    monkeypatch.setattr(refill, "plan", plan)


def the_greeting_repeats_no_tag(monkeypatch):
    monkeypatch.setattr(session, "Hello", lambda **fields: Hello(**fields | {"tags": []}))


def nothing_is_refilled(monkeypatch):
    monkeypatch.setattr(refill, "plan", lambda *_: None)


def added_key_is_never_adopted(monkeypatch):
    def plan(state, alice, *needs):
        return real(state, alice.model_copy(update={"added": []}), *needs)

    real = refill.plan
    monkeypatch.setattr(refill, "plan", plan)
    monkeypatch.setattr(link_module, "_MOST_STEPS", 1000)


def a_collected_key_is_kept(monkeypatch):
    monkeypatch.setattr(WaitingRoom, "_erase", lambda _room, _state, _action, keys: keys)


def recovery_commits_all_that_is_in_doubt(monkeypatch):
    def settle_pending(store, state, *_):
        while state.pending:
            commit.commit_oldest(store, state)

    monkeypatch.setattr(recovery, "settle_pending", settle_pending)


def recovery_voids_all_that_is_in_doubt(monkeypatch):
    def settle_pending(store, state, *_):
        commit.discard_pending(store, state, "disconnected", "", 0.0)

    monkeypatch.setattr(recovery, "settle_pending", settle_pending)


def recovery_does_not_catch_up(monkeypatch):
    monkeypatch.setattr(recovery, "catch_up", lambda *_: None)


def an_abort_quotes_raw_bits(monkeypatch):
    def compare_samples(round, sifted, ours, *others):
        counts = real(round, sifted, ours, *others)
        if counts.qber > 0.1:
            raise Aborted("too_many_errors", f"our sample begins {ours.bits.data[:16].hex()}")
        return counts

    real = checks.compare_samples
    monkeypatch.setattr(checks, "compare_samples", compare_samples)


@pytest.mark.parametrize(
    ("invariant", "plant"),
    [
        (1, abort_spends_kappa),
        (1, abort_spends_tag_keys),
        (2, alice_does_not_spend_her_tag_keys),
        (2, a_void_round_gives_its_tag_keys_back),
        (2, a_wrong_tag_spends_nothing),
        (3, a_refill_copies_its_key),
        (3, the_commit_leaves_one_bit_of_kappa),
        (3, a_collected_key_is_kept),
        (4, recovery_commits_all_that_is_in_doubt),
        (4, recovery_voids_all_that_is_in_doubt),
        (4, recovery_does_not_catch_up),
        (4, added_key_is_not_compared),
        (6, an_abort_quotes_raw_bits),
        (10, the_greeting_repeats_no_tag),
        (10, alice_forgets_that_she_has_refilled),
        (10, nothing_is_refilled),
        (10, added_key_is_never_adopted),
    ],
)
@pytest.mark.slow
def test_it_catches_a_planted_bug(monkeypatch, invariant, plant):
    plant(monkeypatch)
    with pytest.raises(Violation) as caught:
        for seed in range(1, 1000, 3):
            random_schedule(seed)
    assert caught.value.invariant == invariant


def after_exposure():
    """A round without an ε, a void one under its tag keys, and then an ε is asked for."""
    scenario = Scenario("improved", rounds=2, window=1, draws=0, has_large_c=True, reserve_bits=512)
    void = run(scenario).points.index("bob hears tag") + 1
    faults = {void: ("forge bob 1 tag",)}
    points = run(scenario, faults=faults).points
    change = points.index("alice hears welcome", void) + 3
    faults[change] = ("change to improved, auto, strict alice", "add equal key")
    return scenario, faults


@pytest.mark.slow
def test_a_fault_at_every_point_of_a_purge():
    scenario, faults = after_exposure()
    smooth, change = run(scenario, faults=faults), max(faults)
    assert smooth.oracle.refills["purge"] and smooth.oracle.refills["exposed κ dropped"]
    start = smooth.points.index("alice hears sample_reply", change)
    for point in range(start, smooth.points.index("alice hears welcome", start) + 4):
        for fault in CRASHES_AND_CUTS:
            assert run(scenario, faults=faults | {point: (fault,)}).oracle.keeps_epsilon


def kappa_is_not_followed(monkeypatch):
    def without_epsilon(store, state):
        return real(store, state).model_copy(update={"kappa": 0})

    real = withholding.without_epsilon
    monkeypatch.setattr(withholding, "without_epsilon", without_epsilon)
    monkeypatch.setattr(commit, "_follow_kappa", lambda *_: None)


def exposed_kappa_is_used(monkeypatch):
    def follow_kappa(store, state, *others):
        real(store, state, *others)
        state.kappa_exposed_to = 0

    real = commit._follow_kappa
    monkeypatch.setattr(commit, "_follow_kappa", follow_kappa)


def tag_keys_are_not_followed(monkeypatch):
    def stage(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(commit, "bits_with_epsilon", lambda _store, _pool, _offset, count: count)
            return real(*arguments)

    real = commit.stage
    monkeypatch.setattr(commit, "stage", stage)
    monkeypatch.setattr(commit, "may_tag_with_epsilon", lambda _: True)


def the_link_falls_back(monkeypatch):
    def uses_epsilon(settlement, state):
        return real(settlement, state) and not state.last_commit

    real = Settlement.uses_epsilon
    monkeypatch.setattr(Settlement, "uses_epsilon", uses_epsilon)
    monkeypatch.setattr(acceptance, "_check_bound", lambda *_: None)


@pytest.mark.parametrize(
    "plant",
    [kappa_is_not_followed, exposed_kappa_is_used, tag_keys_are_not_followed, the_link_falls_back],
)
@pytest.mark.slow
def test_it_catches_a_planted_bug_in_the_ancestry_of_key(monkeypatch, plant):
    scenario, faults = after_exposure()
    plant(monkeypatch)
    with pytest.raises(Violation) as caught:
        # Chance seldom arranges for this one to do harm.
        if plant is exposed_kappa_is_used:
            run(scenario, faults=faults)
        for seed in range(300):
            changing_schedule(seed)
    assert caught.value.invariant == 11
