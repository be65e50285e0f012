"""Time tags and apparatus files, from the two parties' files to key."""

import re

import numpy as np
import pytest

from qke.common.errors import InputError, PeerError
from qke.common.files.recordings.measurements import Measurements
from qke.common.protocol import messages, tag_exchange, wire
from qke.common.protocol.tag_exchange import decode_times
from qke.common.security import assumptions
from qke.lab.memory import Frame
from support.recordings import table_pair
from support.time_tags import Clicks, RawLink, apart, entangled, write_apparatus, write_tags

LATE_V = (0, 9000, 0, 0)


@pytest.fixture
def link(tmp_path):
    return RawLink(tmp_path)


def files(folder, hers, his, **settings):
    paths = write_tags(folder / "a.npy", hers, "alice"), write_tags(folder / "b.npy", his, "bob")
    return (*paths, write_apparatus(folder, **settings))


def announced(link):
    return np.concatenate([decode_times(each, 100) for each in link.messages(messages.ClickTimes)])


@pytest.mark.parametrize("protocol", ["finite-key", "improved"])
def test_two_clocks_give_key_with_the_assumptions_named(tmp_path, protocol):
    link = RawLink(tmp_path, protocol)
    key_bits, _ = link.run(*files(tmp_path, *entangled(400_000, clock=apart)))
    assert key_bits > 20_000
    named = set(link.alice.reports[-1].assumptions)
    assert named >= set(assumptions.TIME_TAGS) or link.alice.reports[-1].epsilon is None
    assert not named & {assumptions.SIFTED_EARLIER, assumptions.UNEQUAL_TIMING}


def test_a_short_run_that_is_noisy_only_in_its_common_basis_gives_key(link, tmp_path):
    hers, his = entangled(42_000, seen=(1, 1), qber=0.01, strays=0)
    his.states ^= (his.states < 2) & (np.random.default_rng(2).random(42_000) < 0.035)
    rare = (1, 1, 0.3, 0.3)
    key_bits, _ = link.run(*files(tmp_path, hers.thinned(rare, 1), his.thinned(rare, 2)))
    assert link.alice.reports[0].sifted_bits < 12_000
    assert key_bits > 512


def test_delays_dead_time_unequal_detectors_and_a_singlet_are_corrected(link, tmp_path):
    hers, his = entangled(150_000, gap=4e5, clock=apart)
    his.states ^= 1
    hers = hers.thinned((1, 1, 1, 0.6)).with_dead_time(30_000).delayed((0, 5000, -3000, 700))
    his = his.thinned((0.7, 1, 1, 1), 1).with_dead_time(30_000).delayed(LATE_V)
    settings = {
        "top": 'anticorrelated = ["Z", "X"]',
        "alice": "delays = {1 = 5000, 2 = -3000, 3 = 700}\ndead_time = 3e4\n"
        "efficiencies = {3 = 0.6}",
        "bob": "delays = {5 = 9000}\ndead_time = 3e4\nefficiencies = {4 = 0.7}",
    }
    assert link.run(*files(tmp_path, hers, his, **settings))[0] > 8000


def test_what_is_announced_does_not_depend_on_any_bit(tmp_path):
    hers, his = entangled(clock=apart, gap=1e8, strays=0)
    rng, runs = np.random.default_rng(4), []
    for _ in range(2):
        link = RawLink(tmp_path)
        link.run(*files(tmp_path, hers, his))
        kinds = messages.ClickTimes, messages.Paired, messages.ClickBases, messages.SameBases
        runs.append([each.model_dump(exclude={"seal"}) for each in link.messages(kinds)])
        for clicks in (hers, his):
            clicks.states ^= rng.integers(0, 2, len(clicks.states), np.uint8)
    assert len(runs[0]) == 8
    assert runs[0] == runs[1]


@pytest.mark.parametrize(
    ("her_delays", "his_delays", "named"),
    [
        ((0,) * 4, LATE_V, r"away: Bob's V \(channel 5\) by \+\d"),
        ((0, 0, 0, -450), (0,) * 4, r"away: Alice's A \(channel 3\) by -4\d\d ticks"),
        ((0, 0, 2000, 2000), (0, 0, 2000, 2000), r"Alice's D .* A .* Bob's D .* A "),
        ((0, 10**6, 0, 0), (0, 10**6, 0, 0), r"Alice's V \(channel 1\) seldom pairs"),
    ],
)
def test_detectors_whose_timing_differs_are_named(link, tmp_path, her_delays, his_delays, named):
    hers, his = entangled(clock=apart, gap=1e7)
    detail = link.fail(*files(tmp_path, hers.delayed(her_delays), his.delayed(his_delays)))
    assert re.search(f"timing differs.*{named}", detail)


def test_a_small_difference_is_named_beside_the_epsilon(link, tmp_path):
    hers, his = entangled(100_000)
    assert link.run(*files(tmp_path, hers, his.delayed((0, 130, 0, 0))))[0]
    assert assumptions.UNEQUAL_TIMING in link.alice.reports[-1].assumptions
    assert "Bob's V (channel 5) by +1" in link.notices["alice"][0]


def test_a_second_try_with_mended_delays_announces_no_click_again(link, tmp_path):
    hers, his = entangled(100_000, clock=apart, gap=1e7)
    late = his.delayed(LATE_V)
    link.fail(*files(tmp_path, hers, late))
    first = announced(link)
    link.sent.clear()
    assert link.run(*files(tmp_path, hers, late, bob="delays = { 5 = 9000 }"))[0] > 8000
    assert announced(link).min() > first.max()

    # On a link that does not know of the first try, the two together tell Eve every V.
    other = RawLink(tmp_path)
    other.run(*files(tmp_path, hers, late, bob="delays = { 5 = 9000 }"))
    has_moved = ~np.isin(first, announced(other))
    states = late.states[np.searchsorted(late.times, first - 50)]
    assert np.mean(has_moved == (states == 1)) > 0.99


@pytest.mark.parametrize("change", ["thinned", "shifted", "cut", "none"])
def test_a_recording_that_gave_key_gives_none_again(link, tmp_path, change):
    hers, his = entangled(clock=apart)
    assert link.run(*files(tmp_path, hers, his))[0]
    if change == "shifted":
        his = Clicks(his.times - 12345, his.states, his.pairs)
    if change == "cut":
        hers, his = hers[9000:], his[9000:]
    settings = {"bob": "efficiencies = { 5 = 0.98 }"} if change == "thinned" else {}
    link.sent.clear()
    detail = link.fail(*files(tmp_path, hers, his, **settings))
    assert ("has fed this pool" if change == "none" else "was announced before") in detail
    assert change == "none" or not link.messages(messages.ClickTimes)


def test_swapped_states_and_a_wrong_partner_can_be_mended(link, tmp_path):
    hers, his = entangled(60_000, clock=apart)
    stranger = entangled(3000, seed=9)[0]
    assert "no pairs show" in link.fail(*files(tmp_path, stranger, his))
    paths = files(tmp_path, hers, his)
    right = paths[2].read_text()
    paths[2].write_text(right.replace('4 = "H", 5 = "V"', '5 = "H", 4 = "V"'))
    assert "swapped" in link.fail(*paths)
    paths[2].write_text(right)
    assert link.run(*paths)[0] > 5000


def test_wrong_apparatus_files_are_named_and_spend_nothing(link, tmp_path):
    hers, his, apparatus = files(tmp_path, *entangled(5000))
    with pytest.raises(InputError, match=r"no click on channel 0, 1, 2, 3.* whose file"):
        link.start(his, hers, apparatus)
    with pytest.raises(InputError, match="need an apparatus file with `window`"):
        link.start(hers, his)
    (other := tmp_path / "other.toml").write_text(apparatus.read_text().replace("800", "900"))
    assert "windows of 800 and 900" in link.fail(hers, his, apparatus, other)
    (table := tmp_path / "t.csv").write_text("state\n" + "H\nV\nD\nA\nV\n")
    assert "only Alice has time tags" in link.fail(hers, table, apparatus)


def test_a_long_file_goes_in_parts_and_short_parts_are_joined(link, tmp_path, monkeypatch):
    monkeypatch.setattr(tag_exchange, "PART_CLICKS", 30_000)
    assert link.run(*files(tmp_path, *entangled(250_000, clock=apart)))[0] > 30_000
    assert [each.is_new for each in link.messages(messages.NextFile)] == [True, False, False]
    assert len(link.alice.keys) == 1
    summary = link.alice.summary().as_json("finite-key")
    assert summary["recorded_bits"] == pytest.approx(80_000, rel=0.02)
    assert 0 <= summary["leftover_bits"] <= 3 * 128


@pytest.mark.parametrize("kind", ["Paired", "SameBases", "ClickBases", "Kept"])
def test_a_relay_cannot_choose_the_bits_that_are_disclosed(link, tmp_path, kind):
    field = {"Paired": "paired", "ClickBases": "bases"}.get(kind, "kept")

    def alter(frame):
        message = wire.decode(frame.data).message
        if type(message).__name__ != kind:
            return frame
        data = getattr(message, field)
        forged = message.model_copy(update={field: bytes([data[0] ^ 1]) + data[1:]})
        return Frame(frame.sender, frame.receiver, wire.encode(forged))

    link.hook = alter
    with pytest.raises(PeerError, match="altered"):
        link.run(*files(tmp_path, *entangled()))
    assert not link.messages(messages.Sample)


def table(folder, header, *columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns), strict=True)
    (path := folder / "t.csv").write_text(
        header + "".join(",".join(map(str, r)) + "\n" for r in rows)
    )
    return path


def apparatus_of(folder, text):
    (path := folder / "a.toml").write_text(f"version = 1\n{text}")
    return path


def states(side: Measurements):
    return 2 * side.bases + side.bits


@pytest.mark.parametrize(
    ("header", "her_names", "his_names", "text"),
    [
        (
            "alice_channel,bob_detector\n",
            "3120",
            "5678",
            '[alice]\nchannels = {3="H", 1="V", 2="D", 0="A"}\n'
            '[bob]\nchannels = {5="H", 6="V", 7="D", 8="A"}',
        ),
        (
            "",
            "HVRL",
            "HVRL",
            'columns = ["alice_state", "bob_state"]\n[alice]\nchannels = {R="D", L="A"}\n'
            '[bob]\nchannels = {H="H", V="V", R="R", L="L"}',
        ),
        ("alice_state,bob_state\n", "HVDA", "VHDA", 'anticorrelated = "Z"'),
    ],
)
def test_an_apparatus_file_names_a_tables_states(
    link, tmp_path, header, her_names, his_names, text
):
    hers, his = table_pair(40_000)
    columns = np.array([*her_names])[states(hers)], np.array([*his_names])[states(his)]
    path = table(tmp_path, header, *columns)
    assert link.run(path, path, apparatus_of(tmp_path, text))[0] > 5000


def test_a_tables_dead_time_is_refused_until_it_is_stated(link, tmp_path):
    hers, his = table_pair(300_000)
    slots = np.cumsum(np.random.default_rng(1).geometric(1 / 40, 300_000))
    rows = Clicks(slots, states(his), np.arange(300_000)).with_dead_time(40).pairs
    names = np.array([*"HVDA"])
    columns = slots[rows], names[states(hers)[rows]], names[states(his)[rows]]
    path = table(tmp_path, "slot,alice_state,bob_state\n", *columns)
    assert "dead time" in link.fail(path, path)
    assert "dead time" in link.fail(path, path, apparatus_of(tmp_path, "[bob]\ndead_time = 9"))
    assert link.run(path, path, apparatus_of(tmp_path, "[bob]\ndead_time = 40"))[0] > 15_000
    survivors = np.diff(slots[rows]) > 40
    assert link.alice.reports[0].qubits_detected == survivors.sum()
    assert assumptions.DEAD_TIME in link.alice.reports[-1].assumptions


def test_a_table_is_thinned_once_and_never_in_two_ways(link, tmp_path):
    hers, his = table_pair(120_000)
    rows = np.flatnonzero(np.random.default_rng(1).random(120_000) < np.where(his.bits, 0.5, 1))
    names = np.array([*"HVDA"])
    path = table(
        tmp_path, "alice_state,bob_state\n", *(names[states(s)[rows]] for s in (hers, his))
    )
    assert "detectors are unequal" in link.fail(path, path)
    stated = "[bob]\nefficiencies = { V = 0.5, A = 0.5 }"
    assert "inverted" in link.fail(
        path, path, apparatus_of(tmp_path, f'anticorrelated = "Z,X"\n{stated}')
    )
    other = apparatus_of(tmp_path, stated.replace("0.5", "0.51"))
    assert "was announced before" in link.fail(path, path, other)
    assert link.run(path, path, apparatus_of(tmp_path, stated))[0] > 8000
