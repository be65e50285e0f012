import math

import numpy as np
import pytest
from pydantic import ValidationError
from qkd import _core as peer

from qke.common.security.decoy import (
    Decoys,
    contradiction,
    least_detections,
    most_errors,
    single_photons,
    splitting,
)
from qke.common.security.decoy_plan import FibreModel, plan_pulses

DECOYS = Decoys(intensities=[0.5, 0.15, 0.0002], shares=[0.7, 0.2, 0.1])
IN_Z, IN_X, ERRORS = (23_243_420, 1_996_898, 2130), (1_452_714, 124_806, 133), (35_087, 3048, 27)


def hoeffding(counts):
    """The deviation of the paper, which other implementations use."""
    deviation = math.sqrt(sum(counts) / 2 * math.log(21 / 1e-10))
    return [(count - deviation, count + deviation) for count in counts]


def test_gives_the_reference_values():
    single = single_photons(DECOYS, IN_Z, IN_X, ERRORS, 1e-21)
    assert single.key_bits == pytest.approx(14_890_845.8, abs=0.05)
    assert single.test_bits == pytest.approx(887_335.5, abs=0.05)
    assert single.test_errors == pytest.approx(33_783.12, abs=0.005)
    assert single.phase_error_rate == pytest.approx(0.0435863, abs=5e-8)


def test_gives_the_reference_values_with_the_papers_deviation():
    assert least_detections(DECOYS, IN_Z, hoeffding) == pytest.approx(14_454_094.65, abs=0.005)
    assert least_detections(DECOYS, IN_X, hoeffding) == pytest.approx(779_553.52, abs=0.005)
    assert most_errors(DECOYS, ERRORS, hoeffding) == pytest.approx(45_444.30, abs=0.005)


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
    assert least_detections(decoys, counts, hoeffding) == pytest.approx(single, rel=1e-9)
    assert most_errors(decoys, errors, hoeffding) == pytest.approx(
        peer.decoy_errors(*theirs, errors, 1e-10 / 21), rel=1e-9
    )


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
    assert single_photons(DECOYS, *counts, 1e-21).entropy_bits == 0


@pytest.mark.parametrize("transmittance", [1, 0.1, 1e-4, 1e-9])
def test_an_honest_fibre_raises_no_suspicion(transmittance):
    gains = np.multiply(FibreModel(transmittance, 6e-7, 0).gains(DECOYS), DECOYS.shares)
    for counts in np.random.default_rng(1).multinomial(10**7, gains / gains.sum(), 200).tolist():
        assert not (contradiction(DECOYS, counts) or splitting(DECOYS, counts))


def test_wrong_settings_are_seen_in_the_counts():
    assert "more often than their intensity" in contradiction(
        DECOYS, (IN_Z[0], 1.3 * IN_Z[1], IN_Z[2])
    )
    assert "vacuum pulses" in contradiction(DECOYS, (IN_Z[0], IN_Z[2], IN_Z[1]))
    assert "only 50% of the clicks" in splitting(DECOYS, (IN_Z[0], IN_Z[1] / 2, IN_Z[2]))


@pytest.mark.parametrize(
    "change",
    [
        {"intensities": [0.5, 0.1]},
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


@pytest.mark.parametrize(("km", "least"), [(0, 1e-2), (50, 9.8e-4), (100, 9e-5), (150, 4.8e-6)])
def test_the_chosen_settings_come_close_to_the_reference_rates(km, least):
    plan = plan_pulses(FibreModel(0.1 * 10 ** (-0.02 * km), 6e-7, 0.01), 10**7, 1e-10)
    assert least < plan.key_bits / plan.pulses < 1.12 * least


def test_the_users_settings_are_kept():
    plan = plan_pulses(
        FibreModel(0.01, 6e-7, 0.01), 10**7, 1e-10, 0.7, DECOYS.intensities, DECOYS.shares
    )
    assert (plan.z_basis, plan.decoys) == (0.7, DECOYS)


def test_a_fibre_is_found_again_from_its_clicks():
    fibre = FibreModel(2e-4, 6e-7, 0.01)
    found = FibreModel.fit(DECOYS, fibre.gains(DECOYS), fibre.qber(DECOYS))
    assert list(vars(found).values()) == pytest.approx(list(vars(fibre).values()), rel=1e-4)
