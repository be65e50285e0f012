import random

import pytest

from qke.common.bits import Bits
from support.live import LiveLink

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
    return [(sender, each["type"]) for sender, each in link.heard if each.get("round") == number]


def assert_aborted(link, reason, last_message):
    """Round 2, after the calibration, ends there and leaves both stores as they were."""
    expected = GOOD_ROUND[: GOOD_ROUND.index(last_message) + 1]
    heard = flow(link, 2)
    assert heard[: len(expected)] == expected
    assert {kind for _sender, kind in heard[len(expected) :]} == {"abort"}
    for side in (link.alice, link.bob):
        assert [report.reason for report in side.rounds] == [reason]
        assert side.after == side.before
        assert not side.key


def flipped(data):
    return bytes([data[0] ^ 1]) + data[1:]


def test_a_good_round_has_exactly_the_papers_messages(tmp_path):
    link = LiveLink(tmp_path, **SMALL).run(rounds=1)

    assert flow(link, None) == [("alice", "hello"), ("bob", "welcome")]
    assert flow(link, 1) == [*UP_TO_THE_SAMPLE, ("alice", "calibrated")]
    assert flow(link, 2) == GOOD_ROUND
    alices, bobs = (
        [message.type for message in side.rounds[0].messages] for side in (link.alice, link.bob)
    )
    assert alices[:5] == ["proposal", "acceptance", "prepare", "measured", "bases"]
    assert bobs[:6] == ["proposal", "acceptance", "measure", "outcomes", "measured", "bases"]


def test_both_parties_end_with_the_same_new_key(tmp_path):
    link = LiveLink(tmp_path, **SMALL).run(rounds=12)

    key = Bits.join(link.alice.key)
    assert key == Bits.join(link.bob.key)
    assert abs(key.count() / len(key) - 0.5) < 0.01
    assert link.alice.after == link.bob.after
    gain = sum(map(len, link.alice.after.values())) - sum(map(len, link.alice.before.values()))
    assert gain == sum(report.net_key_bits for report in link.alice.rounds) > 200_000


def test_syndromes_hold_one_bit_for_each_independent_row(tmp_path):
    link = LiveLink(tmp_path, **SMALL).run(rounds=1)

    (syndromes,) = (each["bits"] for _sender, each in link.heard if each["type"] == "syndromes")
    # PG1(2,5) has 1,057 rows of rank 244.
    assert len(syndromes) == (244 * link.alice.rounds[0].blocks + 7) // 8


def test_too_few_sifted_bits_abort_at_step_5(tmp_path):
    link = LiveLink(tmp_path, **SMALL)

    async def darken_the_channel(message):
        if message["type"] == "calibrated":
            await link.set_conditions(loss=1.0)

    assert_aborted(link.run(1, darken_the_channel), "too_few_sifted", ("bob", "kept"))


def test_an_eavesdropper_is_caught_at_step_6(tmp_path):
    link = LiveLink(tmp_path, eve=1.0, **SMALL).run(rounds=1)

    assert_aborted(link, "too_many_errors", ("bob", "sample_reply"))
    assert link.alice.rounds[0].qber == pytest.approx(0.255, abs=0.015)


def test_blocks_that_decode_are_no_reason_to_go_on(tmp_path):
    """At 8%, PG1(2,4) still corrects some blocks, but it removes less than Eve may know."""
    link = LiveLink(tmp_path, code="PG1(2,4)", round_bits=50_000, qber=0.08).run(rounds=1)

    assert_aborted(link, "too_many_errors", ("bob", "sample_reply"))


def test_the_syndrome_check_aborts_when_no_block_decodes(tmp_path):
    async def scramble(message):
        if message["type"] == "syndromes":
            message["bits"] = random.Random(1).randbytes(len(message["bits"]) - 1) + b"\0"

    link = LiveLink(tmp_path, **SMALL).run(1, scramble)

    assert_aborted(link, "syndrome_check", ("bob", "decoded"))


def test_the_mu_check_aborts_when_no_block_passes(tmp_path):
    async def invert(message):
        if message["type"] == "check":
            message["bits"] = bytes(byte ^ 255 for byte in message["bits"][:-1]) + b"\0"

    link = LiveLink(tmp_path, **SMALL).run(1, invert)

    assert_aborted(link, "mu_check", ("bob", "passed"))


def test_the_mu_check_catches_real_undetected_errors(tmp_path):
    # So many blocks that 100 or more fail each check on average.
    link = LiveLink(tmp_path, code="PG1(2,4)", round_bits=800_000, qber=0.04, mu=32).run(rounds=1)

    (report,) = link.alice.rounds
    assert report.blocks_failed_syndrome > 20
    assert report.blocks_failed_check > 20
    assert link.alice.key == link.bob.key != []
    # c = 1, and a dropped block spends nothing.
    passed = report.blocks - report.blocks_failed_syndrome - report.blocks_failed_check
    assert report.key_bits == passed * (110 - 32)
    for side in (link.alice, link.bob):
        assert side.after["kappa"][:1000] == side.before["kappa"][passed : passed + 1000]


def test_the_original_protocol_ends_with_unequal_keys(tmp_path):
    settings = {"code": "PG1(2,4)", "round_bits": 200_000, "qber": 0.04}
    link = LiveLink(tmp_path, protocol="original", **settings).run(rounds=1)

    assert flow(link, 2) == [*UP_TO_THE_SAMPLE, ("alice", "syndromes"), *GOOD_ROUND[-3:]]
    (hers,), (his,) = link.alice.key, link.bob.key
    assert len(hers) == len(his) == 110 * link.alice.rounds[0].blocks
    assert hers != his
    for side in (link.alice, link.bob):
        assert side.after["kappa"] == side.before["kappa"][side.rounds[0].blocks :]
        assert len(side.after["alice"]) == len(side.after["bob"]) == 0


def test_a_pool_grows_from_one_bit(tmp_path):
    link = LiveLink(tmp_path, seed_bits=1, **SMALL).run(rounds=6)

    assert len(link.alice.before["kappa"]) == link.alice.rounds[0].blocks == 1
    assert link.alice.rounds[-1].blocks == 50_000 // 1057
    assert link.alice.after == link.bob.after
    assert len(link.alice.after["alice"]) > 10_000


def test_loss_costs_qubits_but_no_blocks(tmp_path):
    link = LiveLink(tmp_path, loss=0.9, **SMALL).run(rounds=2)

    for report in link.alice.rounds:
        assert (report.outcome, report.blocks) == ("committed", 50_000 // 1057)
        assert report.qubits_detected / report.qubits_sent == pytest.approx(0.1, abs=0.003)


@pytest.mark.parametrize(
    ("kind", "name", "change"),
    [
        ("measured", "detected", lambda count: count - 1),
        ("sample_reply", "bits", flipped),
        (
            "proposal",
            "terms",
            lambda terms: terms | {"threshold": 0.02} if "mu" in terms else terms,
        ),
        ("tag", "tag", flipped),
    ],
)
def test_a_message_altered_by_a_relay_voids_the_round(tmp_path, kind, name, change):
    async def alter(message):
        if message["type"] == kind and message["round"] == 2:
            message[name] = change(message[name])

    link = LiveLink(tmp_path, **SMALL).run(2, alter)

    for side in (link.alice, link.bob):
        assert [report.reason for report in side.rounds] == ["authentication", None]
        assert len(side.key) == 1
        assert side.after["tags"] == side.before["tags"][2 * 512 :]
    assert link.alice.after == link.bob.after


@pytest.mark.parametrize(
    ("alices", "bobs", "complaint"),
    [
        ({"mu": 5}, {"mu": 20}, "mu of at least 20"),
        ({"protocol": "original"}, {"protocol": "improved"}, "original is weaker"),
        ({}, {"code": "EG1(2,5)"}, "different matrices"),
    ],
)
def test_bob_refuses_before_the_rounds_qubits_are_sent(tmp_path, alices, bobs, complaint):
    link = LiveLink(tmp_path, **SMALL | alices).run(1, bob_settings=bobs)

    (report,) = link.alice.rounds
    assert (report.reason, report.qubits_sent) == ("refused", 0)
    assert complaint in report.detail
    assert link.alice.after == link.alice.before


def test_auto_climbs_from_one_bit_and_resumes_when_eve_leaves(tmp_path):
    link = LiveLink(tmp_path, seed_bits=1, qber=0.018, round_bits=400_000)
    eve_from_round = {2: 1.0, 5: 0.0}

    async def come_and_go(message):
        if message["type"] == "proposal" and message["round"] in eve_from_round:
            await link.set_conditions(eve=eve_from_round[message["round"]])

    rounds = link.run(14, come_and_go).alice.rounds

    assert [report.reason for report in rounds[:3]] == ["too_many_errors"] * 3
    assert next(report for report in rounds if report.key_bits).preshared_bits_spent == 1
    assert max(report.net_key_bits for report in rounds) > 0.45 * 400_000
    assert max(report.preshared_bits_spent for report in rounds) > 10_000
    assert link.alice.after == link.bob.after
