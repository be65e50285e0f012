import numpy as np
import pytest

from qke.common.coincidences.pairing import Pairing, growing_chunks
from qke.common.files.tags.tag_file import Tags
from support.time_tags import apart, entangled


def blocks(clicks):
    tags = Tags(clicks.times, clicks.states)
    return (tags[start : start + 10_000] for start in range(0, len(tags), 10_000))


def pair(hers, his, window=800):
    """The rows of the pairs that were found."""
    pairing, her_rows, his_rows, done = Pairing(blocks(hers), window), [], [], 0
    for chunk, is_last in growing_chunks(blocks(his)):
        for batch in pairing.add(chunk.times, is_last):
            times = batch.hers.times[batch.partners[batch.is_paired]]
            her_rows += np.searchsorted(hers.times, times).tolist()
            his_rows += (done + np.flatnonzero(batch.is_paired)).tolist()
            done += len(batch.partners)
    return np.array(her_rows, int), np.array(his_rows, int)


def share_found(hers, his):
    her_rows, his_rows = pair(hers, his)
    found = (hers.pairs[her_rows] == his.pairs[his_rows]) & (his.pairs[his_rows] >= 0)
    return found.sum() / len(np.intersect1d(hers.pairs, his.pairs[his.pairs >= 0]))


@pytest.mark.parametrize(
    "conditions",
    [
        {"clock": None},
        {"clock": apart},
        {"clock": lambda t: t * (1 - 1e-4) - 3e15},
        {"clock": apart, "gap": 1e9},
        {"clock": apart, "gap": 2e5},
        {"clock": apart, "pairs": 600},
        {"clock": apart, "pulse": 12_500},
        {"clock": apart, "pairs": 2_000_000, "seen": (0.03, 0.03), "gap": 1e5},
        {"clock": apart, "pairs": 400_000, "seen": (0.9, 0.005), "strays": 0.5},
        {"clock": apart, "pairs": 400_000, "seen": (0.005, 0.9), "strays": 0.5},
        # A crystal that wanders by 30 windows, which no straight line follows.
        {"clock": lambda t: apart(t) + 25_000 * np.sin(t / 3e12), "gap": 1e8, "pairs": 200_000},
    ],
)
def test_nearly_all_true_pairs_are_found(conditions):
    assert share_found(*entangled(**conditions)) >= 0.99


@pytest.mark.parametrize("late", ["alice", "bob"])
def test_one_party_may_start_much_later(late):
    hers, his = entangled(300_000, clock=apart)
    hers, his = (hers[200_000:], his) if late == "alice" else (hers, his[200_000:])
    assert share_found(hers, his) >= 0.99


def test_a_clock_that_jumps_is_found_again():
    hers, his = entangled(300_000, clock=lambda t: apart(t) + 1e6 * (t > 1e11))
    assert share_found(hers, his) >= 0.95


@pytest.mark.parametrize("pulse", [0, 12_500])
def test_two_runs_that_have_nothing_in_common_give_no_pairs(pulse):
    hers, his = entangled(4000, seed=1, pulse=pulse)[0], entangled(4000, seed=2, pulse=pulse)[1]
    assert not len(pair(hers, his)[0])


def test_no_click_is_paired_twice_however_crowded_the_window():
    hers, his = entangled(30_000, gap=2e4)
    hers = hers[np.r_[True, np.diff(hers.times) > 0]]
    her_rows, his_rows = pair(hers, his, window=4000)
    assert len(her_rows) > 15_000
    assert (np.diff(her_rows) > 0).all()
    assert np.abs(hers.times[her_rows] - his.times[his_rows]).max() < 4400


def test_the_pairs_depend_on_no_detector():
    hers, his = entangled(clock=apart)
    before = pair(hers, his)
    hers.states[:] = 0
    assert np.array_equal(before, pair(hers, his))
