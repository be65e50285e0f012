import re

import numpy as np
import pytest

from qke.common.files.matrices.library import load_code
from support.recordings import RecordedLink, sifted_pair, table_pair

both_protocols = pytest.mark.parametrize("protocol", ["improved", "finite-key"])


def number(pattern, text):
    return int(re.search(pattern, text)[1].replace(",", ""))


@pytest.mark.parametrize(
    ("protocol", "length", "least_net_bits"),
    [
        ("improved", 15_000, 0),
        ("improved", 100_000, 30_000),
        ("improved", 1_000_000, 450_000),
        ("finite-key", 15_000, 1_000),
        ("finite-key", 100_000, 46_000),
        ("finite-key", 1_000_000, 450_000),
    ],
)
def test_short_recordings_give_key_and_lose_little_to_calibration(protocol, length, least_net_bits):
    outcome = RecordedLink(protocol=protocol).run(*sifted_pair(length))
    assert outcome["net_key_bits"] > least_net_bits
    assert outcome["calibration_bits"] <= max(1024, 1.6 * length ** (2 / 3))
    assert outcome["qber"] == pytest.approx(0.02, abs=0.006)


@pytest.mark.parametrize(("length", "least_net_bits"), [(15_000, 1_000), (100_000, 40_000)])
def test_without_an_epsilon_short_recordings_give_more(length, least_net_bits):
    assert RecordedLink(epsilon="none").run(*sifted_pair(length))["net_key_bits"] > least_net_bits


def test_a_recording_too_short_for_an_epsilon_gives_key_without_unless_one_is_asked_for():
    outcome = RecordedLink().run(*sifted_pair(8000))
    assert outcome["key_bits_without_epsilon"] == outcome["key_bits"] > 0
    assert "recording" in outcome["why_no_epsilon"]
    assert "too short" in RecordedLink(epsilon=1e-10).fail(*sifted_pair(8000))


def test_a_refused_recording_settles_nothing_and_a_later_one_cannot_take_the_epsilon_away():
    link = RecordedLink()
    link.fail(*sifted_pair(50_000, 0.3, seed=1))
    assert link.stores[0].state.standing == "unsettled"
    assert link.run(*sifted_pair(100_000, seed=2))["last_round"]["epsilon"] == 1e-10
    assert '"none"' in link.fail(*sifted_pair(8000, seed=3))


def test_every_bit_is_accounted_for():
    outcome = RecordedLink(code="pg1-2-5", round_bits=50_000).run(*sifted_pair(300_001))
    parts = [outcome[f"{part}_bits"] for part in ("calibration", "sample", "block", "leftover")]
    assert outcome["rounds"] > 3
    assert outcome["recorded_bits"] == sum(parts) == 300_001
    assert outcome["block_bits"] == 1057 * outcome["blocks"]
    assert 0 < outcome["leftover_bits"] < 1057


def test_the_code_follows_the_error_rate():
    quiet, noisy = (RecordedLink().run(*sifted_pair(50_000, qber)) for qber in (0.002, 0.03))
    assert load_code(quiet["code"]).privacy_rate < load_code(noisy["code"]).privacy_rate
    assert quiet["net_key_bits"] > noisy["net_key_bits"] > 0


def test_one_preshared_bit_is_enough():
    assert RecordedLink(seed_bits=1).run(*sifted_pair(120_000))["net_key_bits"] > 10_000


@both_protocols
@pytest.mark.parametrize("qber", [0.0, 0.01, 0.02])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_recording_of_the_stated_length_gives_key(protocol, qber, seed):
    link = RecordedLink(protocol=protocol, allow_no_errors=not qber)
    hers, his = sifted_pair(500_000, qber, seed)
    complaint = link.fail(hers[:2000], his[:2000])
    assert complaint.startswith("too_few_sifted: the recording is too short for any key")
    assert number(r"holds ([\d,]+)", complaint) == 2000
    needed = number(r"need ([\d,]+)$", complaint)
    assert needed < 60_000
    assert link.run(hers[:needed], his[:needed])["net_key_bits"] > 0


@both_protocols
def test_a_table_of_the_stated_rows_gives_key(protocol):
    link = RecordedLink(protocol=protocol)
    rows = number(r"about ([\d,]+) rows", link.fail(*table_pair(4000)))
    assert link.run(*table_pair(rows, seed=2))["net_key_bits"] > 0


@both_protocols
def test_one_bit_is_too_short(protocol):
    assert "too short" in RecordedLink(protocol=protocol).fail(*sifted_pair(1, 0))


def test_the_stated_round_size_gives_key():
    pair = sifted_pair(300_000, 0.04)
    link = RecordedLink(protocol="finite-key", round_bits=5000)
    link.rules["round_bits"] = number(r"--round-bits (\d+)", link.fail(*pair))
    assert link.run(*pair)["net_key_bits"] > 0


@both_protocols
@pytest.mark.parametrize(
    ("spoil", "hint"),
    [
        (lambda bits: 1 - bits, "near 100%, .* inverted"),
        (lambda bits: np.roll(bits, 1), "near 50%, .* misaligned"),
        (lambda bits: bits.reshape(-1, 8)[:, ::-1].ravel(), "near 50%, .* bit order"),
    ],
    ids=["inverted", "shifted", "bit order"],
)
def test_wrong_files_get_a_hint_and_work_once_mended(protocol, spoil, hint):
    link, (hers, his) = RecordedLink(protocol=protocol), sifted_pair(60_000)
    assert re.match(f"too_many_errors: .*{hint}", link.fail(hers, spoil(his)))
    assert re.match(f"too_many_errors: .*{hint}", link.fail(spoil(hers), his))
    assert link.run(hers, his)["net_key_bits"] > 0


def test_tables_that_lost_their_bases_get_a_hint():
    hers, his = table_pair(60_000)
    assert "may not be sifted yet" in RecordedLink().fail(hers.bits, his.bits)


def test_a_recording_too_noisy_for_one_protocol_is_left_for_the_other():
    link, pair = RecordedLink(), sifted_pair(1_000_000, 0.075)
    assert "--protocol finite-key" in link.fail(*pair)
    link.rules["protocol"] = "finite-key"
    assert link.run(*pair)["net_key_bits"] > 0


@both_protocols
def test_key_is_made_again_after_a_bad_stretch(protocol):
    hers, his = sifted_pair(1_700_000)
    his[150_000:1_100_000] = sifted_pair(950_000, seed=2)[1]
    code = "pg1-2-5" if protocol == "improved" else "auto"
    outcome = RecordedLink(protocol=protocol, code=code, round_bits=60_000).run(hers, his)
    (gone,) = outcome["left_out"]
    assert 144_000 < gone["start"] <= 150_000 and 1_100_000 <= gone["stop"] < 1_106_000
    assert "too_many_errors" not in outcome["abort_reasons"]
    assert outcome["net_key_bits"] > 200_000
    assert outcome["reason"] is None


@pytest.mark.parametrize("opening", [0.074, 0.09])
def test_a_noisy_opening_neither_sinks_a_recording_nor_takes_its_epsilon(opening):
    """Its first rounds would give key only with the fixed E1, or none."""
    random = np.random.default_rng(1)
    hers = random.integers(0, 2, 1_600_000, np.uint8)
    his = hers ^ (random.random(len(hers)) < np.linspace(opening, 0.01, len(hers)))
    outcome = RecordedLink(round_bits=150_000).run(hers, his)
    assert outcome["net_key_bits"] > 100_000 and not outcome["key_bits_without_epsilon"]
