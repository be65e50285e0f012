import math
from dataclasses import astuple

import numpy as np
import pytest
from pydantic import ValidationError
from qkd import _core as peer

from qke.common.security.decoy import DecoyCounts, Decoys, splitting
from qke.common.security.decoy_bound import from_three, single_photons
from qke.common.security.decoy_plan import FibreModel, plan_pulses
from qke.common.security.health.pulses import too_many_clicks

DECOYS = Decoys(intensities=[0.5, 0.15, 0.0002], shares=[0.7, 0.2, 0.1])
IN_Z, IN_X, ERRORS = (23_243_420, 1_996_898, 2130), (1_452_714, 124_806, 133), (35_087, 3048, 27)


TWO = Decoys(intensities=[0.5, 0.125], shares=[0.8, 0.2])


def counts_of(decoys, in_z, in_x, errors, *z_sample):
    return DecoyCounts(decoys, (), in_z, in_x, errors, *z_sample)


def hoeffding(counts):
    """The deviation of the paper, which other implementations use."""
    deviation = math.sqrt(sum(counts) / 2 * math.log(21 / 1e-10))
    return [(count - deviation, count + deviation) for count in counts]


def test_gives_the_reference_values():
    single = single_photons(counts_of(DECOYS, IN_Z, IN_X, ERRORS), 1e-21)
    assert single.vacuum_bits == pytest.approx(562.53, abs=0.005)
    assert single.key_bits == pytest.approx(14_890_845.8, abs=0.05)
    assert single.test_bits == pytest.approx(887_335.5, abs=0.05)
    assert single.test_errors == pytest.approx(33_783.12, abs=0.005)
    assert single.phase_error_rate == pytest.approx(0.0435863, abs=5e-8)


def test_where_dark_counts_matter_the_cap_and_the_vacuum_double_the_entropy():
    seen = (914_238, 82_650, 3112), (72_730, 6575, 248), (1563, 304, 122)
    single = single_photons(counts_of(DECOYS, *seen), 1e-21)
    assert astuple(single) == pytest.approx(
        (527_597.39, 28_806.96, 1989, 0.0995760, 17_142.05), rel=1e-6
    )
    assert single.entropy_bits == pytest.approx(298_008.56, abs=0.005)


@pytest.mark.parametrize(
    ("seen", "expected"),
    [
        (
            [(9_113_695, 573_805), (174_936, 11_014), (1955, 161), (0, 271)],
            (5_256_144.48, 83_262.97, 2116, 0.0429741, 3_911_800.44),
        ),
        (
            [(9_107_521, 579_979), (4_178_361, 266_083), (41_834, 2673), (0, 188)],
            (5_461_327.72, 2_548_479.00, 38_939.35, 0.0190934, 4_716_842.53),
        ),
        (
            [(9_080_081, 607_419), (1_721_569, 115_166), (36_987, 6095), (0, 1037)],
            (4_918_972.75, 948_387.46, 35_556.64, 0.0431299, 3_657_437.37),
        ),
    ],
    ids=["all errors", "the decoy's errors", "the difference"],
)
def test_two_intensities_give_the_reference_values(seen, expected):
    single = single_photons(counts_of(TWO, *seen, 1 / 32), 1e-21)
    assert (*astuple(single)[:4], single.entropy_bits) == pytest.approx(expected, rel=3e-6)
    assert single.vacuum_bits == 0
    assert single_photons(counts_of(TWO, *seen, 0.0), 1e-21).entropy_bits == 0


def test_gives_the_reference_values_with_the_papers_deviation():
    _, *found = from_three(counts_of(DECOYS, IN_Z, IN_X, ERRORS), hoeffding)
    assert found == pytest.approx([14_454_094.65, 779_553.52, 45_444.30], abs=0.005)


@pytest.mark.parametrize("seed", range(8))
def test_the_estimators_match_the_qkd_package(seed):
    random = np.random.default_rng(seed)
    intensities = random.uniform([0.4, 0.1, 0], [0.8, 0.25, 0.02]).tolist()
    decoys = Decoys(intensities=intensities, shares=random.dirichlet([9, 4, 3]).tolist())
    gains = FibreModel(10 ** random.uniform(-5, -1), 1e-5, 0).gains(decoys)
    counts = np.multiply(gains, decoys.shares) * 1e10 / gains[0]
    errors = tuple(counts * (0.02 + 1e-5 / np.array(gains)))
    theirs = (*intensities, tuple(decoys.shares))
    _, single = peer.decoy_counts(*theirs, tuple(counts), 1e-10 / 21)
    _, in_z, _, most_errors = from_three(counts_of(decoys, counts, counts, errors), hoeffding)
    assert in_z == pytest.approx(single, rel=1e-9)
    assert most_errors == pytest.approx(peer.decoy_errors(*theirs, errors, 1e-10 / 21), rel=1e-9)


@pytest.mark.parametrize(
    "counts",
    [
        ((0, 0, 0), IN_X, ERRORS),
        (IN_Z, (0, 0, 0), (0, 0, 0)),
        (IN_Z, (100, 9, 0), (0, 0, 0)),
        ((IN_Z[0], 10 * IN_Z[1], IN_Z[2]), IN_X, ERRORS),
        (IN_Z, (*IN_X[:2], 2000), (35_087, 0, 1000)),
    ],
    ids=["no Z", "no X", "few X", "more single photons than clicks", "fewer errors than none"],
)
def test_counts_that_show_nothing_give_no_entropy(counts):
    assert single_photons(counts_of(DECOYS, *counts), 1e-21).entropy_bits == 0


@pytest.mark.parametrize("transmittance", [1, 0.1, 1e-4, 1e-9])
def test_an_honest_fibre_raises_no_suspicion(transmittance):
    gains = np.multiply(FibreModel(transmittance, 6e-7, 0).gains(DECOYS), DECOYS.shares)
    for counts in np.random.default_rng(1).multinomial(10**7, gains / gains.sum(), 200).tolist():
        assert not (too_many_clicks(DECOYS, counts) or splitting(DECOYS, counts))


def test_wrong_settings_are_seen_in_the_counts():
    assert "more often than their intensity" in too_many_clicks(
        DECOYS, (IN_Z[0], 1.3 * IN_Z[1], IN_Z[2])
    )
    assert "vacuum pulses" in too_many_clicks(DECOYS, (IN_Z[0], IN_Z[2], IN_Z[1]))
    assert "only 50% of the clicks" in splitting(DECOYS, (IN_Z[0], IN_Z[1] / 2, IN_Z[2]))


@pytest.mark.parametrize(
    "change",
    [
        {"intensities": [0.5, 0.1]},
        {"intensities": [0.5, 0.0], "shares": [0.8, 0.2]},
        {"intensities": [0.3, 0.2, 0.1]},
        {"intensities": [0.5, 0.1, 0.1]},
        {"intensities": [0.5, 0.1, -0.1]},
        {"intensities": [900.0, 0.1, 0.0]},
        {"intensities": [math.nan, 0.1, 0.0]},
        {"shares": [0.7, 0.3, 0.0]},
        {"shares": [0.7, 0.2, 0.2]},
    ],
)
def test_refuses_what_the_estimators_do_not_cover(change):
    with pytest.raises(ValidationError):
        Decoys.model_validate(DECOYS.model_dump() | change)


@pytest.mark.parametrize(
    ("shares", "km", "reference"),
    [(None, 50, 1.14e-3), (None, 100, 1.08e-4), (None, 150, 6.5e-6)]
    + [((0.82, 0.18), km, rate) for km, rate in ((50, 1.03e-3), (100, 9.7e-5), (150, 4.8e-6))],
)
def test_the_chosen_settings_come_close_to_the_reference_rates(shares, km, reference):
    fibre = FibreModel(0.1 * 10 ** (-0.02 * km), 6e-7, 0.01)
    plan = plan_pulses(fibre, 10**7, 1e-10, shares=shares)
    assert plan.key_bits / plan.pulses == pytest.approx(reference, rel=0.04)


def test_the_users_settings_are_kept():
    plan = plan_pulses(
        FibreModel(0.01, 6e-7, 0.01), 10**7, 1e-10, 0.7, DECOYS.intensities, DECOYS.shares
    )
    assert (plan.z_basis, plan.decoys) == (0.7, DECOYS)


def test_a_fibre_is_found_again_from_its_clicks():
    fibre = FibreModel(2e-4, 6e-7, 0.01)
    found = FibreModel.fit(DECOYS, fibre.gains(DECOYS), fibre.qber(DECOYS))
    assert list(vars(found).values()) == pytest.approx(list(vars(fibre).values()), rel=1e-4)
