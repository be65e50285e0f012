import random

import pytest

from qke.testing import MemoryLink
from support.flows import altering, assert_equal_stores, flipped, run_rounds, stores

SMALL = {"code": "PG1(2,5)", "round_bits": 50_000, "qber": 0.01}
UP_TO_THE_SAMPLE = [
    ("alice", "proposal"),
    ("bob", "acceptance"),
    ("bob", "measured"),
    ("alice", "bases"),
    ("bob", "kept"),
    ("alice", "sample"),
    ("bob", "sample_reply"),
]
GOOD_ROUND = [
    *UP_TO_THE_SAMPLE,
    ("alice", "syndromes"),
    ("bob", "decoded"),
    ("alice", "check"),
    ("bob", "passed"),
    ("bob", "ready"),
    ("alice", "tag"),
    ("bob", "commit"),
]


def flow(link, number):
    public = (m for m in link.messages if "channel" not in (m.sender, m.receiver))
    return [(m.sender, m.type) for m in public if m.round == number]


def assert_aborts(link, reason, last_message):
    """Round 2, after the calibration, ends there and leaves both stores as they were."""
    before, outcome = stores(link), link.run_round()
    expected = GOOD_ROUND[: GOOD_ROUND.index(last_message) + 1]
    heard = flow(link, 2)
    assert heard[: len(expected)] == expected
    assert {kind for _sender, kind in heard[len(expected) :]} == {"abort"}
    assert stores(link) == before
    for party in (link.alice, link.bob):
        assert [report["reason"] for report in party.rounds[1:]] == [reason]
        assert not party.key
    return outcome.report


def pool(party, name):
    """As a number, whose lowest bit is the next to be spent."""
    return int.from_bytes(party.pool_contents[name], "little")


def test_a_good_round_has_exactly_the_papers_messages():
    link = MemoryLink(**SMALL)
    assert link.run_round().committed

    assert flow(link, None) == [("alice", "hello"), ("bob", "welcome")]
    assert flow(link, 1) == [*UP_TO_THE_SAMPLE, ("alice", "calibrated")]
    assert flow(link, 2) == GOOD_ROUND
    alices, bobs = (
        [message["type"] for message in party.rounds[1]["messages"]]
        for party in (link.alice, link.bob)
    )
    assert alices[:5] == ["proposal", "acceptance", "prepare", "measured", "bases"]
    assert bobs[:6] == ["proposal", "acceptance", "measure", "outcomes", "measured", "bases"]


def test_both_parties_end_with_the_same_new_key():
    link = MemoryLink(**SMALL)
    before, outcomes = sum(link.alice.pools.values()), run_rounds(link, 12)

    assert link.alice.key == link.bob.key
    assert abs(int.from_bytes(link.alice.key).bit_count() / (8 * len(link.alice.key)) - 0.5) < 0.01
    assert_equal_stores(link)
    gain = sum(link.alice.pools.values()) - before
    assert gain == sum(outcome.report["net_key_bits"] for outcome in outcomes) > 200_000


def test_syndromes_hold_one_bit_for_each_independent_row():
    link = MemoryLink(**SMALL)
    blocks = link.run_round().report["blocks"]

    (syndromes,) = (m.fields["bits"] for m in link.messages if m.type == "syndromes")
    # PG1(2,5) has 1,057 rows of rank 244.
    assert len(syndromes) == (244 * blocks + 7) // 8


def test_too_few_sifted_bits_abort_at_step_5():
    link = MemoryLink(**SMALL)

    @link.intercept
    def darken_the_channel(message):
        if message.type == "calibrated":
            link.set(loss=1.0)
        return message

    assert_aborts(link, "too_few_sifted", ("bob", "kept"))


def test_an_eavesdropper_is_caught_at_step_6():
    report = assert_aborts(MemoryLink(eve=1.0, **SMALL), "too_many_errors", ("bob", "sample_reply"))

    assert report["qber"] == pytest.approx(0.255, abs=0.015)


def test_blocks_that_decode_are_no_reason_to_go_on():
    """At 8%, PG1(2,4) still corrects some blocks, but it removes less than Eve may know."""
    link = MemoryLink(**SMALL | {"code": "PG1(2,4)", "qber": 0.08})

    assert_aborts(link, "too_many_errors", ("bob", "sample_reply"))


def test_the_syndrome_check_aborts_when_no_block_decodes():
    def scramble(bits):
        return random.Random(1).randbytes(len(bits) - 1) + b"\0"

    link = altering("syndromes", "bits", scramble, **SMALL)

    assert_aborts(link, "syndrome_check", ("bob", "decoded"))


def test_the_mu_check_aborts_when_no_block_passes():
    def invert(bits):
        return bytes(byte ^ 255 for byte in bits[:-1]) + b"\0"

    assert_aborts(altering("check", "bits", invert, **SMALL), "mu_check", ("bob", "passed"))


def test_the_mu_check_catches_real_undetected_errors():
    # So many blocks that 100 or more fail each check on average.
    link = MemoryLink(**SMALL | {"code": "PG1(2,4)", "round_bits": 800_000, "qber": 0.04, "mu": 32})
    kappa, report = pool(link.alice, "kappa"), link.run_round().report

    assert report["blocks_failed_syndrome"] > 20
    assert report["blocks_failed_check"] > 20
    assert link.alice.key == link.bob.key != b""
    # c = 1, and a dropped block spends nothing.
    passed = report["blocks"] - report["blocks_failed_syndrome"] - report["blocks_failed_check"]
    assert report["key_bits"] == passed * (110 - 32)
    for party in (link.alice, link.bob):
        assert pool(party, "kappa") % 2**1000 == (kappa >> passed) % 2**1000


def test_the_original_protocol_ends_with_unequal_keys():
    link = MemoryLink(protocol="original", code="PG1(2,4)", round_bits=200_000, qber=0.04)
    kappa, report = pool(link.alice, "kappa"), link.run_round().report

    assert flow(link, 2) == [*UP_TO_THE_SAMPLE, ("alice", "syndromes"), *GOOD_ROUND[-3:]]
    assert len(link.alice.key) == len(link.bob.key) == (110 * report["blocks"] + 7) // 8
    assert link.alice.key != link.bob.key
    for party in (link.alice, link.bob):
        assert pool(party, "kappa") == kappa >> report["blocks"]
        assert party.pools["alice"] == party.pools["bob"] == 0


def test_a_pool_grows_from_one_bit():
    link = MemoryLink(seed_bits=1, **SMALL)
    assert link.alice.pools["kappa"] == 1
    first, *_, last = run_rounds(link, 6)

    assert (first.report["blocks"], last.report["blocks"]) == (1, 50_000 // 1057)
    assert_equal_stores(link)
    assert link.alice.pools["alice"] > 10_000


def test_loss_costs_qubits_but_no_blocks():
    for outcome in run_rounds(MemoryLink(loss=0.9, **SMALL), 2):
        report = outcome.report
        assert (outcome.committed, report["blocks"]) == (True, 50_000 // 1057)
        assert report["qubits_detected"] / report["qubits_sent"] == pytest.approx(0.1, abs=0.003)


@pytest.mark.parametrize(
    ("kind", "name", "change"),
    [
        ("measured", "detected", lambda count: count - 1),
        ("sample_reply", "bits", flipped),
        ("proposal", "terms", lambda terms: terms | {"threshold": 0.02}),
        ("tag", "tag", flipped),
    ],
)
def test_a_message_altered_by_a_relay_voids_the_round(kind, name, change):
    link = altering(kind, name, change, number=2, **SMALL)
    tags, (void, good) = pool(link.alice, "tags"), run_rounds(link, 2)

    assert (void.reason, good.committed) == ("authentication", True)
    for party in (link.alice, link.bob):
        ended = [each for each in party.rounds[1:] if each["outcome"] != "in_doubt"]
        assert [each["reason"] for each in ended] == ["authentication", None]
        assert len(party.key) == (good.key_bits + 7) // 8
        assert pool(party, "tags") == tags >> 2 * 512
    assert_equal_stores(link)


@pytest.mark.parametrize(
    ("alices", "bobs", "complaint"),
    [
        ({"mu": 5}, {"mu": 20}, "mu of at least 20"),
        ({"protocol": "original"}, {"protocol": "improved"}, "original is weaker"),
        ({}, {"code": "EG1(2,5)"}, "different matrices"),
    ],
)
def test_bob_refuses_before_the_rounds_qubits_are_sent(alices, bobs, complaint):
    link = MemoryLink(bob_settings=bobs, **SMALL | alices)
    before, outcome = stores(link), link.run_round()

    assert (outcome.reason, outcome.report["qubits_sent"]) == ("refused", 0)
    assert complaint in outcome.detail
    assert stores(link) == before


def test_auto_climbs_from_one_bit_and_resumes_when_eve_leaves():
    link = MemoryLink(
        **SMALL | {"code": "auto", "seed_bits": 1, "qber": 0.018, "round_bits": 400_000}
    )
    while link.step().type != "calibrated":
        pass
    link.set(eve=1.0)
    assert [outcome.reason for outcome in run_rounds(link, 3)] == ["too_many_errors"] * 3
    link.set(eve=0.0)
    reports = [outcome.report for outcome in run_rounds(link, 11)]

    assert next(each for each in reports if each["key_bits"])["preshared_bits_spent"] == 1
    assert max(each["net_key_bits"] for each in reports) > 0.45 * 400_000
    assert max(each["preshared_bits_spent"] for each in reports) > 10_000
    assert_equal_stores(link)
