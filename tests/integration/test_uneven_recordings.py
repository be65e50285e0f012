"""Good data that is noisy in parts, or numbered and logged as hardware does it."""

from dataclasses import replace

import numpy as np
import pytest

from qke.cli.run_report import render_summary
from qke.common.files.recordings.readers import open_recording
from support.equipment import DECOYS, bb84, coins, pulses, write_columns
from support.recordings import RecordedLink

DRIFTS = {
    "warm-up": lambda t: 0.01 + 0.1 * np.exp(-t / 0.08),
    "ramp": lambda t: 0.005 + 0.04 * t,
    "both horizons": lambda t: 0.008 + 0.1 * (2 * t - 1) ** 6,
    "burst": lambda t: np.where(abs(t - 0.63) < 0.02, 0.3, 0.015),
    "waves": lambda t: 0.02 + 0.015 * np.sin(40 * t),
}


def key_of(tables, **rules):
    return RecordedLink(**{"protocol": "finite-key"} | rules).run(*tables)


def read(*paths):
    return open_recording(paths[0], role="alice"), open_recording(paths[1], role="bob")


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize(
    ("make", "rows", "rules"),
    [
        (bb84, 200_000, {}),
        (bb84, 600_000, {"round_bits": 60_000}),
        pytest.param(bb84, 2_000_000, {"protocol": "improved"}, marks=pytest.mark.slow),
        pytest.param(pulses, 2_000_000, DECOYS, marks=pytest.mark.slow),
    ],
    ids=["one round", "five rounds", "improved", "decoys"],
)
def test_a_drift_costs_little_beside_the_same_rows_shuffled(drift, make, rows, rules):
    run = make(rows, qber=DRIFTS[drift](np.linspace(0, 1, rows)))
    shuffled = replace(run[np.random.default_rng(1).permutation(rows)], index=run.index)
    drifting, even = (key_of(each.tables, **rules)["key_bits"] for each in (run, shuffled))
    assert drifting >= 0.8 * even > 0


@pytest.mark.parametrize("is_one_table", [True, False])
def test_a_noisy_start_is_left_out_and_named(is_one_table, tmp_path):
    run = bb84(60_000, qber=np.where(np.arange(60_000) < 6000, 0.15, 0.015))
    outcome = key_of(read(*run.write(tmp_path, is_one_table)))
    (gone,) = outcome["left_out"]
    assert gone["rows"] == pytest.approx([0, 6000], abs=1500)
    assert outcome["key_bits"] > 9000
    assert "Left out:\n  sifted bits 1 to " in render_summary(outcome)


SENT = bb84(400_000, qber=0.015)
SEEN = np.flatnonzero(coins(np.random.default_rng(2), 0.25, 400_000))


def from_bobs_index(folder, index, name="index"):
    hers = write_columns(folder / "a.csv", {"bit": SENT.bits, "basis": SENT.bases})
    columns = {name: index, "bit": SENT.outcomes[SEEN], "basis": SENT.chosen[SEEN]}
    return key_of(read(hers, write_columns(folder / "b.csv", columns)))


@pytest.mark.parametrize(("start", "stop", "slip"), [(0.4, 1, 1), (0, 0.6, -2), (0.2, 0.8, 1000)])
def test_a_slip_of_the_sync_is_placed_and_the_rest_gives_key(start, stop, slip, tmp_path):
    has_slipped = (start * 400_000 <= SEEN) & (stop * 400_000 >= SEEN)
    index = SEEN + slip * has_slipped
    _, rows = np.unique(index, return_index=True)
    rows = rows[index[rows] >= 0]
    hers, his = SENT.tables[0], replace(SENT[SEEN[rows]], index=index[rows]).tables[1]
    outcome = key_of((hers, his))
    (gone,) = outcome["left_out"]
    assert gone["rows"] == pytest.approx([start * 400_000, stop * 400_000], abs=7000)
    assert "slip of the sync" in gone["cause"]
    assert outcome["bases"]["Z"]["qber"] < 0.03
    assert outcome["key_bits"] > 6000


def test_a_clean_part_that_is_too_short_is_told_apart_from_the_slip():
    run = bb84(100_000, qber=np.where(np.arange(100_000) < 5000, 0.01, 0.5))
    complaint = RecordedLink(protocol="finite-key").fail(*run.tables)
    assert "too short" in complaint and "to 100.0% of the recording" in complaint


@pytest.mark.parametrize(
    ("modulus", "name"), [(2**16, "index"), (1024, "sync_index"), (10**5, "Trigger No.")]
)
def test_a_counter_is_read_by_its_name_and_unwrapped(modulus, name, tmp_path):
    assert from_bobs_index(tmp_path, SEEN % modulus, name)["key_bits"] > 20_000


def test_an_index_of_unknown_name_gets_the_flag_that_names_it(tmp_path):
    assert "--columns index=NAME" in from_bobs_index(tmp_path, SEEN, "k")["detail"]


@pytest.mark.parametrize("is_one_table", [True, False])
def test_pairs_that_each_side_misses_match_where_both_have_them(is_one_table, tmp_path):
    run = replace(SENT[:100_000], index=np.arange(100_000))
    hers, his = np.random.default_rng(3).random((2, 100_000)) < 0.6
    if is_one_table:
        columns = {"bits": np.where(hers, run.bits.astype(int), -1)}
        columns["outcomes"] = np.where(his, run.outcomes.astype(int), -1)
        tables = read(*replace(run, **columns).write(tmp_path, is_one_table))
    else:
        tables = run[hers].tables[0], run[his].tables[1]
    outcome = key_of(tables)
    assert outcome["recorded_bits"] == (hers & his & (run.bases == run.chosen)).sum()
    assert outcome["key_bits"] > 4000


@pytest.mark.parametrize("owner", ["", "alice_"])
def test_public_rows_do_not_make_clicks_look_like_all_pulses(owner, tmp_path):
    run = pulses(500_000)
    is_public = coins(np.random.default_rng(4), 0.1, 500_000)
    run = replace(run, more={f"{owner}disclosed": is_public})
    outcome = key_of(read(*run.write(tmp_path, is_one_table=True)), **DECOYS)
    assert outcome["recorded_bits"] == ((run.bases == run.chosen) & (is_public == 0)).sum()
    assert outcome["key_bits"]
