from dataclasses import replace

import numpy as np
import pytest

from qke.common.coincidences.cleaning import Cleaning, Tally, events, true_clicks
from qke.common.files.tags.tag_file import NO_TAGS, Tags
from support.time_tags import Clicks, entangled, surveyed

IDEAL = Cleaning((0,) * 4, (0,) * 4, (1,) * 4, window=10, veto=0)


def clean(times, states, cleaning, at_once=10**9, secret=b"secret"):
    tags, tally = Tags(np.array(times, np.int64), np.array(states, np.uint8)), Tally()
    parts = (tags[start : start + at_once] for start in range(0, len(tags), at_once))
    return sum(events(true_clicks(parts, cleaning, tally), cleaning, tally, secret), NO_TAGS)


def plainly(times, states, cleaning):
    """Each surviving group's time and detectors, step by step, with no thinning."""
    last, clicks = {}, []
    for time, state in zip(times, states, strict=True):
        if time - last.get(state, -np.inf) >= cleaning.dead_times[state]:
            last[state] = time
            clicks.append((time - cleaning.delays[state], state))
    groups = []
    for click in sorted(clicks):
        if groups and click[0] - groups[-1][0][0] <= cleaning.window:
            groups[-1].append(click)
        else:
            groups.append([click])
    return [
        (group[0][0], {state for _, state in group})
        for before, group in zip(groups, groups[1:], strict=False)  # noqa: RUF007
        if group[0][0] - before[-1][0] > cleaning.veto
    ]


@pytest.mark.parametrize("at_once", [1, 7, 5000])
def test_the_steps_match_a_plain_reference_however_the_file_is_cut_into_blocks(at_once):
    rng = np.random.default_rng(3)
    times, states = np.cumsum(rng.geometric(1 / 60, 2000)), rng.integers(0, 4, 2000)
    cleaning = replace(IDEAL, delays=(0, 79, -100, 156), dead_times=(30, 30, 45, 30), veto=50)
    found, expected = clean(times, states, cleaning, at_once), plainly(times, states, cleaning)
    assert found.times.tolist() == [time for time, _ in expected]
    assert sum(len(fired) > 1 for _, fired in expected) > 50
    for state, (_, fired) in zip(found.codes.tolist(), expected, strict=True):
        assert state // 2 in {each // 2 for each in fired}
        assert len(fired) > 1 or {state} == fired


def test_an_echo_does_not_stretch_the_veto_but_a_vetoed_click_does():
    cleaning = replace(IDEAL, dead_times=(300,) * 4, veto=700)
    times = [0, 5000, 5211, 5800, 10_000, 10_600, 11_200]
    assert clean(times, [1, 0, 0, 1, 0, 1, 2], cleaning).times.tolist() == [5000, 5800, 10_000]


def test_a_thinned_click_still_vetoes_the_next():
    starts = 10_000 * np.arange(1, 2000)
    times, states = np.stack((starts, starts + 300), 1).ravel(), [0, 1] * len(starts)
    found = clean(times, states, replace(IDEAL, kept_shares=(0.5, 1, 1, 1), veto=700))
    assert 900 < len(found) < 1100
    assert not found.codes.any()


@pytest.mark.parametrize(
    ("fired", "shares"), [((0, 1), [0.5, 0.5, 0, 0]), ((0, 3), [0.4, 0.4, 0.1, 0.1])]
)
def test_a_double_click_is_kept_with_a_random_bit_and_the_splitters_basis(fired, shares):
    times = np.repeat(1000 * np.arange(20_000), 2) + np.tile([0, 3], 20_000)
    found = clean(times, fired * 20_000, replace(IDEAL, x_share=0.2))
    assert np.bincount(found.codes, minlength=4) / 20_000 == pytest.approx(shares, abs=0.015)


def test_thinning_evens_the_detectors_with_coins_that_are_secret_and_repeat():
    clicks = entangled(100_000)[1].thinned((1, 0.5, 0.7, 1))
    cleaning = replace(IDEAL, kept_shares=(0.5, 1, 1, 0.7))
    found = clean(clicks.times, clicks.states, cleaning)
    h, v, d, a = np.bincount(found.codes)
    assert (h / v, d / a) == pytest.approx((1, 1), abs=0.04)
    cut = clean(clicks.times[999:], clicks.states[999:], cleaning, at_once=4000)
    assert np.array_equal(cut.times, found.times[-len(cut) :])
    other = clean(clicks.times, clicks.states, cleaning, secret=b"other")
    assert np.isin(other.times, found.times).mean() < 0.9


@pytest.mark.parametrize("resolution", [250, 156.25])
def test_a_coarse_taggers_grid_does_not_name_the_detector(tmp_path, resolution):
    clicks = entangled(100_000)[1]
    on_grid = np.rint(np.floor(clicks.times / resolution) * resolution).astype(np.int64)
    clicks = Clicks(on_grid, clicks.states, clicks.pairs)
    recording = surveyed(tmp_path, clicks, bob="delays = { 5 = 1080, 7 = 1080 }")

    def eves_success():
        found = sum(recording.events(b"secret"), NO_TAGS)
        phases = (recording.cleaning.rounded(found.times) % 25).astype(int)
        counts = np.bincount(2 * phases + (found.codes & 1), minlength=50).reshape(25, 2)
        return counts.max(axis=1).sum() / len(found)

    assert eves_success() < 0.515
    recording.cleaning = replace(recording.cleaning, dither=1)
    assert eves_success() > 0.55
