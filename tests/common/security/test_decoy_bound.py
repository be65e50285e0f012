"""The decoy bounds against rounds whose photon numbers are known."""

import math

import numpy as np
import pytest

from qke.channel.attacks import PHOTONS, outcome_chances
from qke.channel.fibre import Fibre
from qke.common.security.decoy import DecoyCounts, Decoys
from qke.common.security.decoy_bound import single_photons

THREE = Decoys(intensities=[0.5, 0.15, 0.0002], shares=[0.6, 0.25, 0.15])
TWO = Decoys(intensities=[0.5, 0.125], shares=[0.7, 0.3])
both_bounds = pytest.mark.parametrize("decoys", [THREE, TWO], ids=["three", "two"])
CLICKS, TEST_RATE = 2_000_000, 1 / 8
KEY, Z_SAMPLE, X = range(3)


def poisson(decoys):
    factorials = np.array([math.factorial(number) for number in PHOTONS], np.float64)
    means = np.array(decoys.intensities)[:, None]
    return np.exp(-means) * means**PHOTONS / factorials


def chances(decoys, attack):
    """By photon number, which is all that Eve can see: a click, and a wrong one."""
    if attack == "clicks on empty pulses":
        clicks, errors = chances(decoys, {})
        clicks[0], errors[0] = 0.02 * clicks[1], 0.01 * clicks[1]
        return clicks, errors
    return outcome_chances(Fibre(**{"qber": 0.02, "distance": 50} | attack), poisson(decoys)[0])


def rounds(decoys, attack, count):
    """Clicks by where they go, intensity, photon number, and whether X would show an error."""
    clicks, errors = chances(decoys, attack)
    sent = np.array(decoys.shares)[:, None] * poisson(decoys)
    places = np.array([0.7 * (1 - TEST_RATE), 0.7 * TEST_RATE, 0.3])
    cells = np.einsum("p,ij,je->pije", places, sent, np.stack((clicks - errors, errors), 1))
    drawn = np.random.default_rng(3).multinomial(CLICKS, cells.ravel() / cells.sum(), count)
    return drawn.reshape(count, *cells.shape)


def public_counts(decoys, round):
    detections, errors = round.sum((2, 3)), round[..., 1].sum(2)
    seen = detections[KEY], detections[X], errors[X], errors[Z_SAMPLE]
    return DecoyCounts(decoys, detections.sum(0), *seen, TEST_RATE)


def is_wrong(bound, round):
    by_photons = round.sum(1)
    in_key, in_x = by_photons[KEY, 1], by_photons[X, 1]
    return bound.entropy_bits > 0 and (
        bound.vacuum_bits > by_photons[KEY, 0].sum()
        or bound.key_bits > in_key.sum()
        or bound.test_bits > in_x.sum()
        or bound.test_errors < in_x[1]
        or bound.phase_error_rate < min(0.5, in_key[1] / in_key.sum())
    )


@both_bounds
@pytest.mark.parametrize(
    "attack",
    [
        {},
        {"eve": 0.2},
        {"eve": 0.4, "attack": "split"},
        {"distance": 165},
        "clicks on empty pulses",
    ],
    ids=str,
)
def test_it_fails_no_more_often_than_stated(decoys, attack):
    tail, failures, tightness = 0.05, [], []
    for round in rounds(decoys, attack, 2000):
        bound = single_photons(public_counts(decoys, round), tail)
        failures.append(is_wrong(bound, round))
        tightness.append(bound.key_bits / round[KEY, :, 1].sum())
    assert np.mean(failures) <= tail
    assert np.mean(tightness) > 0.6


@both_bounds
def test_full_splitting_leaves_no_single_photon_but_dark_counts(decoys):
    for round in rounds(decoys, {"eve": 1.0, "attack": "split"}, 200):
        bound = single_photons(public_counts(decoys, round), 0.05)
        assert bound.entropy_bits <= round[KEY, :, 0].sum()


def test_two_intensities_would_be_fooled_if_they_ignored_empty_pulses():
    for round in rounds(TWO, "clicks on empty pulses", 20):
        no_errors_in_z = vars(public_counts(TWO, round)) | {"z_test_errors": (0, 0)}
        assert is_wrong(single_photons(DecoyCounts(**no_errors_in_z), 0.05), round)
