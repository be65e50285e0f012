"""Each kind of fault, in several sizes and places, and sound recordings of every kind."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from qke.common.security.health import dependence, suite, timing
from qke.common.security.health.chance import surprise
from qke.common.security.health.runs import stuck_rows
from qke.common.security.health.signals import Signals
from support.equipment import bb84, coins, pulses, register, time_tags, with_dead_time

ROWS = 200_000
RANDOM = np.random.default_rng(4)
PLACES = {"all": slice(None), "start": slice(40_000), "middle": slice(90_000, 140_000)}
PLACES["end"] = slice(160_000, None)


def verdict(run, party="alice"):
    return suite.survey(run.signals(party)).objection or "sound"


def spoiled(run, column, values, place=slice(None)):
    changed = getattr(run, column).copy()
    changed[place] = values[place]
    return replace(run, **{column: changed})


@pytest.mark.parametrize(("trials", "chance"), [(50, 0.5), (1000, 0.02), (100_000, 0.5)])
def test_the_bound_never_understates_a_chance(trials, chance):
    for count in np.linspace(0, trials, 41).astype(int):
        tail = stats.binom.logcdf if count < chance * trials else stats.binom.logsf
        exact = tail(count - (count >= chance * trials), trials, chance)
        assert -surprise(count, trials, chance) >= exact - 1e-9


@pytest.mark.parametrize("length", [80, 1000, 100_000])
@pytest.mark.parametrize("start", [0, 77_777, -1])
@pytest.mark.parametrize("value", [0, 1])
def test_stuck_bits_are_found_and_the_rest_is_sound(length, start, value):
    start = start % (ROWS - length + 1)
    run = spoiled(bb84(ROWS), "bits", np.full(ROWS, value), slice(start, start + length))
    found = suite.survey(run.signals())
    ((first, stop),) = stuck_rows(found.stuck)
    assert start - 100 < first <= start and start + length <= stop < start + length + 100
    assert found.objection is None
    assert f"bits that are stuck at {value}" in suite.objection(run.signals())


@pytest.mark.parametrize("place", ["start", "middle", "end"])
@pytest.mark.parametrize(("x_share", "left"), [(0.5, 0), (0.05, 0), (0.2, 1), (0.2, 0.0005)])
def test_a_dead_arm_is_found_even_with_dark_counts(place, x_share, left):
    run = spoiled(bb84(ROWS, x_share=x_share), "chosen", coins(RANDOM, left, ROWS), PLACES[place])
    found = suite.survey(run.signals("bob"))
    assert stuck_rows(found.stuck).size == pytest.approx(len(run.bits[PLACES[place]]), abs=700)
    assert found.objection is None


@pytest.mark.parametrize("place", ["start", "middle", "end"])
@pytest.mark.parametrize("share", [0.05, 0.16, 0.25])
def test_a_fading_arm_is_refused(place, share):
    run = spoiled(bb84(ROWS, x_share=0.2), "chosen", coins(RANDOM, share, ROWS), PLACES[place])
    assert "bases that drift" in verdict(run, "bob")


@pytest.mark.parametrize(
    ("period", "click_rate"),
    [
        (7, 1),
        (1000, 0.001),
        (4099, 0.01),
        (32_767, 0.02),
        (65_536, 1),
        (10**6, 0.01),
        (2**21, 0.02),
    ],
)
@pytest.mark.parametrize("column", ["bits", "bases"])
def test_a_loop_is_found_behind_loss(period, click_rate, column):
    run = bb84(ROWS, click_rate=click_rate)
    pattern = np.random.default_rng(period).permutation(period).astype(np.uint8) % 2
    run = spoiled(run, column, pattern[run.index % period])
    assert f"{column} that repeat every {period:,} signals" in verdict(run)


@pytest.mark.parametrize("place", PLACES)
def test_a_loop_is_found_in_a_part_in_biased_bases_and_in_time_tags(place):
    run = bb84(ROWS, x_share=0.1, click_rate=0.02)
    run = spoiled(run, "chosen", coins(RANDOM, 0.1, 5000)[run.index % 5000], PLACES[place])
    assert "bases that repeat every 5,000" in verdict(run, "bob")
    assert "every 5,000" in verdict(time_tags(run, 13_157.9, [0] * 4, jitter=300), "bob")


def test_a_loop_of_intensities_is_found():
    run = pulses(ROWS, transmission=0.1)
    looped = replace(run, levels=run.levels[:999][run.index % 999])
    assert "intensities that repeat every 999" in verdict(looped)


def test_a_loop_with_noise_is_found():
    bits = np.resize(coins(RANDOM, 0.5, 30_011), ROWS) ^ coins(RANDOM, 0.2, ROWS)
    assert "follow from those 30,011 rows" in verdict(bb84(ROWS, bits=bits))


@pytest.mark.parametrize(
    "taps", [(23, 18), (31, 28), (32, 22, 2, 1), (64, 63, 61, 60), (127, 126), (607, 334)]
)
@pytest.mark.parametrize("inverted", [0, 1])
def test_a_shift_register_is_found(taps, inverted):
    found = verdict(bb84(ROWS, bits=register(ROWS + 10**6, taps)[-ROWS:] ^ inverted))
    assert f"bits that come from a shift register of {taps[0] + inverted} bits" in found


@pytest.mark.parametrize("start", [0, 123_456, ROWS - 1500])
def test_a_short_stretch_of_a_register_is_found(start):
    run = spoiled(bb84(ROWS), "bases", register(ROWS, (31, 28)), slice(start, start + 1500))
    assert "bases that come from a shift register" in verdict(run)


@pytest.mark.parametrize(
    ("taps", "click_rate"),
    [((31, 28), 0.5), ((31, 28), 0.015), ((23, 18), 0.05), ((89, 51), 0.1), ((32, 22, 2, 1), 0.2)],
)
def test_a_shift_register_is_found_behind_loss(taps, click_rate):
    run = bb84(ROWS, click_rate=click_rate)
    run = replace(run, bits=register(run.index[-1] + 10**5, taps)[run.index + 99_999])
    assert "bits that come from a shift register" in verdict(run)


@pytest.mark.parametrize(("ratio", "basis"), [(2, 0), (1.15, 0), (1 / 1.3, 1)])
def test_unequal_detectors_are_named(ratio, basis):
    run = bb84(ROWS)
    weak = (run.chosen == basis) & (run.outcomes == (ratio > 1))
    found = verdict(run[~weak | (RANDOM.random(ROWS) < min(ratio, 1 / ratio))], "bob")
    named = re.search(
        rf"in {'ZX'[basis]}.* detectors are unequal, by ([\d.]+) .*--apparatus", found
    )
    assert float(named[1]) == pytest.approx(max(ratio, 1 / ratio), abs=0.05)


def test_a_biased_part_is_placed():
    run = spoiled(bb84(ROWS), "bits", coins(RANDOM, 0.7, ROWS), slice(131_072, 133_120))
    assert "ones among its bits in rows 131,073 to 133,120" in verdict(run)


def test_vacuum_pulses_need_random_bits_too_however_few():
    run = pulses(ROWS)
    run.levels[RANDOM.choice(ROWS, 60)] = 2
    assert "vacuum pulses' bits" in verdict(replace(run, bits=run.bits * (run.levels < 2)))
    run.levels[RANDOM.random(ROWS) < 0.2] = 2
    assert "vacuum pulses' bits" in verdict(replace(run, bits=run.bits * (run.levels < 2)))


@pytest.mark.parametrize(
    ("slots", "click_rate", "detectors"),
    [(50, 0.04, range(4)), (2, 0.01, range(4)), (2000, 3e-6, range(4)), (30, 0.01, [3])],
)
def test_dead_time_is_named_until_close_clicks_are_vetoed(slots, click_rate, detectors):
    run = with_dead_time(bb84(ROWS, click_rate=click_rate), slots, detectors)
    assert re.search("dead time.*--apparatus", verdict(run, "bob"))
    assert verdict(run[np.diff(run.index, prepend=-slots) >= slots], "bob") == "sound"


def test_dead_time_is_named_without_an_index_or_bases():
    run = with_dead_time(bb84(ROWS, click_rate=0.04), 20)
    assert "dead time" in verdict(replace(run, index=None), "bob")
    assert "dead time" in suite.objection(Signals("alice", run.bits[run.sifted_rows]))


@pytest.mark.parametrize("place", PLACES)
def test_an_intensity_that_follows_the_basis_is_refused(place):
    run, other = pulses(ROWS), pulses(ROWS, seed=2, shares=[0.5, 0.4, 0.1])
    run = spoiled(run, "levels", np.where(run.bases, other.levels, run.levels), PLACES[place])
    assert "an intensity that follows the basis" in verdict(run)


@pytest.mark.parametrize("lag", [-8, 1, 3])
def test_bits_and_bases_from_one_stream_are_refused(lag):
    run = bb84(ROWS)
    assert f"{abs(lag)} row" in verdict(replace(run, bases=np.roll(run.bits, lag)))
    same_seed = np.where(coins(RANDOM, 0.2, ROWS), np.roll(run.bases, lag), run.chosen)
    assert "depend on Bob's bases" in dependence.dependent_parties(run.signals(), same_seed)


@pytest.mark.parametrize(
    ("period", "delays", "jitter"),
    [
        (10_000, [0, 500, 0, 500], 50),
        (13_157.9, [0, 0, 0, 40], 150),
        (10_000, [0, 4000, 5000, 0], 300),
        (1000.003, [0, 0, 90, 90], 60),
        (4, range(4), 0),
        (10, [1, 2, 3, 4], 0),
        (2**20, [0, 2**16, 2**17, 3 * 2**16], 0),
    ],
)
def test_an_index_that_names_the_detector_is_found(period, delays, jitter):
    run = bb84(ROWS, click_rate=0.02)
    assert timing.telling_index(time_tags(run, period, delays, jitter).signals("bob"))
    for party in ("alice", "bob"):
        assert verdict(time_tags(run, period, delays, jitter), party) == "sound"
    assert not timing.telling_index(time_tags(run, period, [0] * 4, jitter).signals("bob"))


def test_without_an_epsilon_only_gross_faults_count():
    dead = with_dead_time(bb84(ROWS, click_rate=0.01), 20)
    assert suite.objection(replace(dead.signals(), has_epsilon=False)) is None
    looped = bb84(ROWS, bits=np.resize(dead.bits[:500], ROWS))
    assert "repeat" in suite.survey(replace(looped.signals(), has_epsilon=False)).objection


@pytest.mark.parametrize("count", [0, 1, 2, 63, 64, 65, 129, 1000])
@pytest.mark.parametrize("party", ["alice", "bob"])
def test_a_few_rows_are_no_fault(count, party):
    signals = pulses(count).signals(party)
    assert suite.survey(signals).objection is suite.objection(signals) is None
    assert timing.telling_index(signals) is None


def test_a_rare_basis_may_lack_a_state_by_chance():
    run = bb84(3000, x_share=0.002)
    assert verdict(replace(run, bits=run.bits & (1 - run.bases))) == "sound"
    assert suite.objection(run[run.bases == 0].signals()) is None


def false_alarms(seeds, most_rows):
    """The objections to sound recordings, of which most are short, to save time."""
    for seed in seeds:
        random = np.random.default_rng(seed)
        count = round(10**4 * (most_rows / 10**4) ** (random.random() ** 6 if seed else 1))
        x_share, loss = random.choice([0.5, 0.3, 0.1, 0.02, 0.8]), 10 ** random.uniform(-3, 0)
        if seed % 3:
            run = bb84(count, seed, x_share=x_share, click_rate=loss if seed % 3 == 1 else None)
        else:
            run = pulses(count, seed, transmission=loss, x_share=x_share)
        if run.index is not None and seed % 4 == 0:
            run = time_tags(run, 12_500.01, [0] * 4, jitter=200, seed=seed)
        for party in ("alice", "bob"):
            found = suite.survey(run.signals(party))
            yield from (each.words for each in found.stuck)
            yield from (
                found.objection,
                suite.objection(
                    run[run.sifted_rows].signals(party), run[: count // 3].signals(party)
                ),
            )
        yield timing.telling_index(run.signals("bob"))
        yield dependence.dependent_parties(run.signals(), run.chosen)


def test_sound_recordings_pass(request):
    """`--sound-recordings 1000` runs so many, of up to 10^7 rows."""
    count = request.config.getoption("--sound-recordings", 0)
    assert set(false_alarms(range(count or 24), 10**7 if count else 10**5)) == {None}
