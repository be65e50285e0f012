"""Files from broken or badly logged equipment, as one table and as two.

Each case says how much of each row Eve does not know. With its check off, the round claims more
than that. With it on, there is a refusal that names the cause, or key from the good part alone.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pytest

from qke.common.errors import InputError
from qke.common.files.recordings.readers import open_recording
from qke.common.keys.seeding import seed_stores
from qke.common.protocol import messages
from qke.common.security.health import pulses as pulse_tests
from qke.common.security.health import runs, suite
from qke.common.security.parameter_estimation import entropy
from qke.common.settings import AliceRules
from support.eavesdropper import Relay
from support.equipment import (
    DECOYS,
    Run,
    bb84,
    coins,
    measured,
    pulses,
    register,
    time_tags,
    with_dead_time,
)
from support.recordings import RecordedLink, reader_of, sifted_pair
from support.relay import open_parties, seeded

ROWS = 60_000
ROW = np.arange(ROWS)
both_forms = pytest.mark.parametrize("is_one_table", [True, False], ids=["one table", "two files"])


@dataclass
class Case:
    run: Run
    unknown: np.ndarray | float  # to Eve, in bits a row
    refusal: str | None = None
    rules: dict = field(default_factory=dict)
    # What a reader without the check would make of the file.
    misread: Callable[[Run], Run] = lambda run: run


def zero_tail():
    run, is_filled = bb84(ROWS), ROW < 25_000
    run = replace(run, bits=run.bits * is_filled, outcomes=run.outcomes * is_filled)
    return Case(run, is_filled)


def looped_pattern():
    slots = bb84(ROWS, click_rate=0.01).index
    loop = bb84(3000, seed=2)
    run = bb84(ROWS, bits=loop.bits[slots % 3000], bases=loop.bases[slots % 3000], index=slots)
    return Case(run, 3000 / ROWS, "bits that repeat every 3,000 signals, by index")


def prbs():
    return Case(
        bb84(ROWS, bits=register(ROWS + 9999, (23, 18))[9999:]), 23 / ROWS, "shift register"
    )


def dead_x_arm():
    """Where Bob sees no X, Eve measures in Z unnoticed."""
    run, is_alive = bb84(2 * ROWS, x_share=0.3), np.arange(2 * ROWS) < 0.7 * ROWS
    seen = is_alive | (run.chosen == 0)
    return Case(run[seen], is_alive[seen])


def double_clicks_dropped():
    """Eve resends bright pulses, so both detectors fire unless Bob's basis is hers."""
    run, random = bb84(2 * ROWS), np.random.default_rng(2)
    is_double = run.chosen != coins(random, 0.5, 2 * ROWS)
    more = {"bob_both_fired": 1 * is_double, "valid": 1 - is_double}
    run = replace(run, outcomes=run.outcomes * ~is_double, more=more)
    return Case(run, 0, r"error rate of 2\d", misread=lambda run: run[~is_double])


def public_rows():
    is_public = coins(np.random.default_rng(2), 0.5, ROWS)
    return Case(replace(bb84(ROWS), more={"used_for_qber": is_public}), 1 - is_public)


def intensity_in_level():
    """Eve keeps a photon of each pulse that has several."""
    run = pulses(ROWS, means=[0.9, 0.3, 0])
    run = replace(run, levels=None, more={"alice_setting": np.array([0.9, 0.3, 0])[run.levels]})
    return Case(run, np.exp(-run.more["alice_setting"]), "mark the pulses' intensities")


def unequal_detectors():
    run = bb84(2 * ROWS, click_rate=0.5)
    run = run[coins(np.random.default_rng(2), np.where(run.outcomes, 0.125, 1), 2 * ROWS) == 1]
    return Case(run, entropy(1 / 9 + 0.01), "detectors are unequal")


def single_photons(run, means):
    return np.exp(-np.array(means))[run.levels]


def shares_by_basis():
    in_z = pulses(5 * ROWS, shares=[0.49, 0.41, 0.1], qber=0.002)
    run = replace(in_z, levels=np.where(in_z.bases, pulses(5 * ROWS, 2).levels, in_z.levels))
    unknown = single_photons(run, DECOYS["intensities"])
    return Case(run, unknown, "an intensity that follows the basis", DECOYS)


def bright_decoys():
    run = pulses(5 * ROWS, means=[0.6, 0.31, 0])
    unknown = single_photons(run, [0.6, 0.31, 0])
    return Case(run, unknown, "decoys clicked more often than their intensity allows", DECOYS)


def dead_time():
    """A click that soon follows another in its basis is from the other detector."""
    run = with_dead_time(bb84(6 * ROWS, qber=0.002, click_rate=0.2), 50)
    unknown = np.ones(len(run.bits))
    for basis in (0, 1):
        rows = np.flatnonzero((run.bases == basis) & (run.chosen == basis))
        is_close = np.diff(run.index[rows]) < 50
        assert (np.diff(run.bits[rows])[is_close] != 0).mean() > 0.99
        unknown[rows[1:][is_close]] = entropy(0.01)
    return Case(run, unknown, "shows dead time.*--apparatus")


CASES = pytest.mark.parametrize(
    "make",
    [
        zero_tail,
        looped_pattern,
        prbs,
        dead_x_arm,
        double_clicks_dropped,
        public_rows,
        intensity_in_level,
        unequal_detectors,
        shares_by_basis,
        bright_decoys,
        dead_time,
    ],
)


def listen(hers, his, **rules):
    stores = seed_stores((None, None), seeded("init"), 1 << 16)
    readers = reader_of(hers, "a.csv"), reader_of(his, "b.csv")
    rules = AliceRules(**{"protocol": "finite-key"} | rules)
    return Relay(open_parties(stores, rules, readers=readers)).run()


def read(paths):
    return open_recording(paths[0], role="alice"), open_recording(paths[1], role="bob")


def claimed(eve):
    """The bits that the last round took Eve not to know."""
    assert eve.keys["alice"] == eve.keys["bob"] != []
    return eve.reports["alice"][-1].bound["entropy_bits"]


@CASES
def test_without_the_check_eve_knows_more_than_the_bound_says(make, monkeypatch):
    monkeypatch.setattr(suite, "TESTS", ())
    monkeypatch.setattr(runs, "_runs", lambda *_: ())
    monkeypatch.setattr(pulse_tests, "too_many_clicks", lambda *_: None)
    monkeypatch.setattr("qke.common.protocol.source_health.to_detections", lambda *_: None)
    case = make()
    run = case.misread(case.run)
    eve = listen(*run.tables, **case.rules)
    rows = eve.heard_stretch().spans.take(run.sifted_rows)
    if case.rules:
        rows = rows[run.bases[rows] == 0]
    assert claimed(eve) > np.broadcast_to(case.unknown, len(run.bits))[rows].sum()


@CASES
@both_forms
def test_with_it_there_is_a_refusal_or_key_from_the_good_part(make, is_one_table, tmp_path):
    case = make()
    paths = case.run.write(tmp_path, is_one_table)
    if case.refusal:
        try:
            complaint = RecordedLink(protocol="finite-key", **case.rules).fail(*read(paths))
        except InputError as error:
            complaint = str(error)
        assert re.search(case.refusal, complaint)
    else:
        eve, kept_rows = listen(*read(paths)), case.run.sifted_rows
        if is_public := case.run.more.get("used_for_qber", np.empty(0)).tolist():
            kept_rows = kept_rows[np.take(is_public, kept_rows) == 0]
            assert eve.reports["alice"][0].sifted_bits == len(kept_rows)
        taken = eve.heard_stretch().spans.take(kept_rows)
        assert claimed(eve) > 5000
        assert case.unknown[taken].all()


@pytest.mark.parametrize("make", [looped_pattern, unequal_detectors, dead_time])
def test_the_papers_protocol_is_held_to_the_same_tests(make):
    case = make()
    assert re.search(case.refusal, RecordedLink().fail(*case.run.tables))


def test_unequal_detectors_get_one_verdict_whichever_rows_are_listed():
    run = unequal_detectors().run
    everything = bb84(int(run.index[-1]) + 1, seed=2)
    everything.bits[run.index], everything.bases[run.index] = run.bits, run.bases
    for hers in (everything.tables[0], run.tables[0]):
        assert "detectors are unequal" in RecordedLink().fail(hers, run.tables[1])


def test_dead_time_shows_in_a_column_of_times_that_is_no_index(tmp_path):
    run = with_dead_time(bb84(ROWS, click_rate=0.0002), 50)
    run = replace(run, index=None, more={"t (s)": run.index * 1.25e-8})
    assert "dead time" in RecordedLink().fail(*read(run.write(tmp_path, is_one_table=False)))


TAGGED = time_tags(bb84(ROWS, click_rate=0.01), 12_500, [0, 400, 0, 400], jitter=40)


def tags_heard(eve):
    return np.cumsum(
        [gap for each in eve.all_of(messages.RecordedBases) for gap in each.index_gaps]
    )


def test_time_tags_on_the_wire_would_give_eve_the_whole_key(monkeypatch):
    monkeypatch.setattr("qke.bob.alignment.index_digest", lambda *_: b"other")
    monkeypatch.setattr("qke.common.protocol.source_health.to_index", lambda *_: None)
    eve = listen(*TAGGED.tables)
    guesses = ((tags_heard(eve) + 6250) % 12_500 > 6450).astype(np.uint8)
    sifted = Run(guesses, TAGGED.bases, guesses, TAGGED.chosen)[TAGGED.sifted_rows]
    spans = eve.heard_stretch().spans
    bits, bases = (
        reader_of(spans.take(each), "").recording.read(0, spans.size)
        for each in (sifted.bits, sifted.bases)
    )
    assert eve.keys["alice"] == [eve.guess_key(bits, bases)]


@both_forms
@pytest.mark.parametrize("lost_share", [0, 0.3])
def test_time_tags_that_both_parties_have_are_not_sent(is_one_table, lost_share, tmp_path):
    is_lost = coins(np.random.default_rng(3), lost_share, ROWS)
    run = replace(TAGGED, outcomes=np.where(is_lost, -1, TAGGED.outcomes.astype(int)))
    eve = listen(*read(run.write(tmp_path, is_one_table, "time_tag")))
    assert claimed(eve) > 10_000
    assert np.array_equal(tags_heard(eve), np.flatnonzero(is_lost == 0) if lost_share else [])


def test_an_index_that_holds_the_detector_is_not_taken_for_a_loop():
    eve = listen(*time_tags(bb84(ROWS, click_rate=0.1), 4, range(4), jitter=0).tables)
    assert claimed(eve) > 10_000
    assert not len(tags_heard(eve))


def test_time_tags_that_only_an_index_could_match_are_refused_unsent():
    eve = listen(TAGGED.tables[0], TAGGED[ROW % 7 > 0].tables[1])
    assert "tells which detector fired" in eve.reports["bob"][-1].detail
    assert not eve.all_of(messages.RecordedBases)


def test_a_tolerance_only_widens_the_test_of_the_decoys_and_is_named():
    tables = pulses(10 * ROWS, means=[0.6, 0.23, 0]).tables
    for error in (0, "5%"):
        complaint = RecordedLink(**DECOYS, intensity_error=error).fail(*tables)
        assert re.match(r"refused: .*\(11\d% of .* --intensity-error", complaint)
    wide, wider = (RecordedLink(**DECOYS, intensity_error=f).run(*tables) for f in (0.15, 0.4))
    assert wide["key_bits"] == wider["key_bits"] > 0
    assert "an error of 15% (--intensity-error)" in " ".join(wide["assumptions"])


@pytest.mark.parametrize("shares", [[0.6, 0.3, 0.1], [0.7, 0.3]], ids=["three", "two"])
@pytest.mark.parametrize("decoy", [0.17, 0.23])
def test_decoys_that_are_dimmer_or_brighter_than_stated_give_no_key(shares, decoy):
    means = [0.6, decoy, 0][: len(shares)]
    link = RecordedLink(intensities=[0.6, 0.2, 0][: len(shares)], intensity_shares=shares)
    assert "--intensity-error" in link.fail(*pulses(10 * ROWS, 1, means, shares=shares).tables)


@pytest.mark.parametrize("transmission", [0.001, 0.3, 1])
def test_a_good_line_may_favour_the_decoys(transmission):
    run = pulses(10 * ROWS, transmission=transmission)
    assert RecordedLink(**DECOYS).run(*run.tables)["key_bits"]


@pytest.mark.parametrize("value", [0, 1])
def test_padding_is_left_out_of_a_file_that_is_read_in_pieces(value, monkeypatch):
    monkeypatch.setattr("qke.common.protocol.source_health._BITS_AT_ONCE", 1 << 16)
    pair = np.array(sifted_pair(300_000))
    pair[:, 65_500:65_600] = pair[:, 120_000:] = value
    outcome = RecordedLink(protocol="finite-key").run(*pair)
    short, tail = outcome["left_out"]
    assert short["start"] <= 65_500 and 65_600 <= short["stop"] < 65_700
    assert 119_900 < tail["start"] <= 120_000 and tail["stop"] == 300_000
    assert 50_000 < outcome["key_bits"] < 0.7 * 120_000
    assert "came from the equipment" in outcome["assumptions"][-1]


def test_a_fault_that_a_later_round_meets_loses_no_earlier_key():
    random = np.random.default_rng(5)
    hers = np.append(coins(random, 0.5, 1_300_000), register(400_000, (31, 28)))
    his = measured(random, hers, 0, 0, 0.02)
    link = RecordedLink(protocol="finite-key", round_bits=300_000)
    outcome = link.run(hers, his)
    assert "shift register" in outcome["detail"]
    assert outcome["reason"] is None
    assert 500_000 < outcome["key_bits"] < 0.7 * 1_300_000
    assert outcome["auth_bits_spent"] == 512 * (outcome["rounds"] - outcome["rounds_aborted"])
