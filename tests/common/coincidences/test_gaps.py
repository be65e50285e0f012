import numpy as np
import pytest

from support.time_tags import Clicks, entangled, surveyed


def joined(one, other):
    return Clicks(
        *(np.r_[a, b] for a, b in zip(vars(one).values(), vars(other).values(), strict=True))
    ).in_order()


@pytest.mark.parametrize("stated", ["", "veto = 20_000"])
def test_a_dead_time_beyond_the_veto_is_refused_by_name(tmp_path, stated):
    clicks = entangled()[1].with_dead_time(50_000)
    objection = surveyed(tmp_path, clicks, top=stated).objection()
    assert "dead time of about 5" in objection
    assert "V (channel 5)" in objection


def test_once_it_is_stated_close_clicks_no_longer_tell_their_detectors(tmp_path):
    clicks = entangled(gap=2e5)[1].with_dead_time(50_000)

    def share_alike(recording):
        parts = list(recording.events(b"secret"))
        times, states = (
            np.concatenate([getattr(p, key) for p in parts]) for key in ("times", "codes")
        )
        close = (np.diff(times) < 60_000) & (states[1:] // 2 == states[:-1] // 2)
        return (states[1:] == states[:-1])[close].mean()

    assert share_alike(surveyed(tmp_path, clicks)) < 0.2
    stated = surveyed(tmp_path, clicks, bob="dead_time = 50_000")
    assert stated.objection() is None
    assert share_alike(stated) > 0.4


def test_an_echo_is_refused_until_the_dead_time_strikes_it_out(tmp_path):
    clicks = entangled(gap=1e7)[1]
    on_h = clicks[clicks.states == 0]
    clicks = joined(clicks, on_h.delayed((9000, 0, 0, 0)))
    assert "H (channel 4)" in surveyed(tmp_path, clicks, top="veto = 30_000").objection()
    assert not surveyed(tmp_path, clicks, top="veto = 30_000", bob="dead_time = 10_000").objection()


def test_a_probe_after_each_click_is_refused(tmp_path):
    clicks = entangled(gap=1e7)[1]
    probes = Clicks(
        clicks.times + 5000, np.random.default_rng(0).permutation(clicks.states), clicks.pairs
    )
    clicks = joined(clicks, probes).with_dead_time(30_000)
    assert "probing" in surveyed(tmp_path, clicks, bob="dead_time = 30_000").objection()


@pytest.mark.parametrize("veto", [0, 15_000, 400_000])
@pytest.mark.parametrize("pulse", [0, 12_500, 100_000])
def test_good_detectors_pass(tmp_path, veto, pulse):
    clicks = entangled(gap=3e5, pulse=pulse)[1].thinned((1, 1, 0.1, 0.1))
    assert surveyed(tmp_path, clicks, top=f"veto = {veto}").objection() is None
