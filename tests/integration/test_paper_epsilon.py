"""The ε of `improved`: the round, and what Eve can and cannot do about it."""

import math

import pytest
from scipy.stats import entropy, hypergeom

from qke import InputError, load_code
from qke.alice.planning import paper_sizing
from qke.common.protocol import paper_round
from qke.testing import MemoryLink, Message


def last(link, kind):
    return [message.fields for message in link.messages if message.type == kind][-1]


def ones(data):
    return int.from_bytes(data).bit_count()


def with_terms(**changes):
    def hook(message):
        if message.type != "proposal" or "mu" not in message.fields["terms"]:
            return message
        terms = {k: v for k, v in (message.fields["terms"] | changes).items() if v is not None}
        return message.replace(terms=terms)

    return hook


@pytest.mark.parametrize("qber", [0.02, 0.06])
def test_a_count_of_the_wire_leaves_room_for_the_key(qber):
    """From the messages and SciPy alone. Dropped blocks are left with none of the phase errors."""
    link = MemoryLink(qber=qber, round_bits=300_000)
    outcome = link.run_round()
    terms, code = last(link, "proposal")["terms"], load_code(outcome.report["code"])
    blocks, kept, decoded = (
        terms["blocks"],
        *(ones(last(link, m)["blocks"]) for m in ("passed", "decoded")),
    )
    tested = ones(last(link, "kept")["kept"]) - blocks * code.n
    hers, his = (int.from_bytes(last(link, kind)["bits"]) for kind in ("sample", "sample_reply"))
    errors, tail = (hers ^ his).bit_count(), 1e-20 / 12
    bound = outcome.report["bound"]
    assert [bound[name] for name in ("n", "c", "blocks", "kept", "k", "x", "epsilon")] == [
        *(code.n, code.c, blocks, kept, tested, errors, 1e-10)
    ]
    total, most = blocks * code.n + tested, bound["phase_errors"]
    assert hypergeom.pmf(range(errors + 1), total, most + errors + 1, tested).sum() <= tail

    disclosed = sum(
        8 * len(last(link, kind)["bits"]) // count
        for kind, count in (("syndromes", blocks), ("check", decoded))
    )
    rate = bound["kept_phase_errors"] / (kept * code.n)
    secret = kept * (code.n * (1 - entropy([rate, 1 - rate], base=2)) - disclosed)
    gain = outcome.key_bits - link.alice.preshared_bits_spent
    assert 0 < gain <= secret - blocks * math.log2(3) + math.log2(tail)
    assert link.alice.key == link.bob.key
    sent = [message.type for message in link.messages if message.round == outcome.round]
    assert sent[-8:] == [
        "syndromes",
        "decoded",
        "check",
        "passed",
        "spread",
        "ready",
        "tag",
        "commit",
    ]


def test_key_stops_before_eve_knows_more_than_kappa_hides():
    """She knows each bit that she has measured in Alice's basis, half of those that she takes."""
    link, made = MemoryLink(qber=0.005, round_bits=100_000), []
    assert link.run_round().committed
    for share in (step / 20 for step in range(1, 8)):
        link.set(eve=share)
        for outcome in (link.run_round(), link.run_round()):
            if outcome.committed:
                bound = outcome.report["bound"]
                assert share / 2 * bound["kept"] * bound["n"] < bound["needed_bits"]
                assert bound["needed_bits"] <= bound["kept"] * bound["c"]
                made.append(share)
    assert 0.15 <= max(made) <= 0.28
    link.set(eve=0)
    outcomes = [link.run_round() for _ in range(2)]
    assert outcomes[-1].report["epsilon"] == 1e-10 and outcomes[-1].committed
    assert not link.bob.status["pool_bits_without_epsilon"]


def test_a_round_that_fails_the_rule_spends_its_epsilon_and_no_preshared_key():
    """Each party stops by itself. Here a relay tells Alice that all but one block were lost."""

    def drop_blocks(message):
        if message.type != "passed":
            return message if message.type != "abort" else None
        return message.replace(blocks=b"\1".ljust(len(message.fields["blocks"]), b"\0"))

    link = MemoryLink()
    link.intercept(drop_blocks)
    outcome = link.run_round()
    assert outcome.reason == "too_many_errors" and "with 1 of" in outcome.detail
    assert not [message for message in link.messages if message.type == "spread"]
    for party in (link.alice, link.bob):
        assert party.preshared_bits_spent == party.auth_bits_spent == 0
        assert party.status["epsilon_sum"] == 1e-10


def test_bob_checks_the_rule_himself(monkeypatch):
    def only_at_bob(round, *arguments):
        return real(round, *arguments) if round.world.role == "bob" else None

    real, link = paper_round.require_rule, MemoryLink(code="PG1(2,5,10,2)", qber=0.005)
    assert link.run_round().committed
    monkeypatch.setattr(paper_round, "require_rule", only_at_bob)
    monkeypatch.setattr(paper_sizing, "highest_error_rate", lambda _shape: 1.0)
    link.set(qber=0.0215)
    assert "Eve may know" in link.run_round().detail
    assert [message.sender for message in link.messages if message.type == "abort"] == ["bob"]


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"bound": None}, "the terms have no ε"),
        ({"bound": {"epsilon": 1e-9, "shuffled": True}}, "at most 1e-10"),
        ({"mu": 15}, "an ε needs mu of at least 16"),
    ],
)
def test_bob_refuses_weaker_terms(changes, complaint):
    link = MemoryLink(bob_settings={"mu": 0})
    link.intercept(with_terms(**changes))
    assert complaint in link.run_round().detail


@pytest.mark.parametrize("change", [{"standing": "errors"}, {"seal": bytes(32)}])
def test_a_relay_cannot_tell_bob_that_the_link_has_no_epsilon(change):
    link = MemoryLink()
    link.intercept(lambda each: each.replace(**change) if each.type == "calibrated" else each)
    while link.step().type != "calibrated":
        pass
    assert link.bob.status["has_epsilon"] is None
    assert link.run_round().report["epsilon"] == 1e-10
    assert link.bob.status["has_epsilon"]


def test_bob_hears_again_why_there_is_no_epsilon():
    def strip_once(message):
        if message.type != "calibrated" or stripped:
            return message
        stripped.append(message)
        return Message.of("alice", "bob", "calibrated", round=message.round)

    link, stripped = MemoryLink(code="PG1(2,5)"), []
    link.intercept(strip_once)
    assert [link.run_round().reason for _ in range(2)] == ["refused", None]


def test_an_altered_matrix_voids_the_round():
    link = MemoryLink()
    link.intercept(
        lambda m: m.replace(seed=bytes(len(m.fields["seed"]))) if m.type == "spread" else m
    )
    assert link.run_round().reason == "authentication"
    assert link.alice.preshared_bits_spent == link.bob.preshared_bits_spent == 0


def test_noise_at_the_first_calibration_does_not_take_the_epsilon_away():
    link = MemoryLink(eve=1)
    assert link.run_round().reason == "too_many_errors"
    link.set(eve=0)
    outcomes = [link.run_round() for _ in range(2)]
    assert outcomes[-1].committed and outcomes[-1].report["epsilon"] == 1e-10


def test_an_error_rate_that_only_the_fixed_E1_stands_pauses_a_link_with_an_epsilon():
    settings = {"code": "PG1(2,5,10,2)", "round_bits": 60_000}
    late, early = MemoryLink(qber=0.005, **settings), MemoryLink(qber=0.0235, **settings)
    assert late.run_round().committed
    late.set(qber=0.0235)
    for crashes in (False, True):
        if crashes:
            late.crash("alice")
        assert {late.run_round().reason for _ in range(3)} == {"too_many_errors"}
    assert "c is too small" in next(
        filter(None, (early.run_round().report["why_no_epsilon"] for _ in range(12)))
    )


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({"code": "PG1(2,5)"}, "c is too small"),
        ({"seed_bits": 1}, "too little preshared key"),
        ({"mu": 15}, "μ is below 16"),
        ({"protocol": "original"}, "`original`"),
        ({"round_bits": 1100}, "rounds are too small"),
        ({"qber": 0.07, "round_bits": 30_000}, "more errors"),
    ],
)
def test_what_cannot_have_one_still_runs_and_says_why_unless_one_is_asked_for(settings, why):
    link = MemoryLink(**settings)
    # One preshared bit pays for one block, which at 2% fails more often than not.
    report = next(each for each in (link.run_round() for _ in range(60)) if each.committed).report
    assert why in report["why_no_epsilon"] and report["epsilon"] is None
    assert not link.alice.status["epsilon_sum"]
    for demand in ({"epsilon": 1e-10}, {"require_epsilon": True}):
        if "qber" in settings:
            assert not MemoryLink(**settings | demand).run_round().committed
        else:
            with pytest.raises(InputError, match="ε"):
                MemoryLink(**settings | demand)


@pytest.mark.parametrize("demand", [{"epsilon": 1e-10}, {"require_epsilon": True}])
def test_bob_alone_can_ask_for_one(demand):
    assert MemoryLink(code="PG1(2,5)", bob_settings=demand).run_round().reason == "refused"
    assert MemoryLink(bob_settings=demand).run_round().report["epsilon"] == 1e-10
