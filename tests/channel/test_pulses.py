from dataclasses import replace

import numpy as np
import pytest

from qke.channel.attacks import PHOTONS
from qke.channel.fibre import Fibre
from qke.channel.pulses import PulseChannel
from qke.channel.simulator import ChannelSimulator
from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.messages import Measure, Prepare
from qke.common.randomness import Randomness
from qke.common.security.decoy import Decoys

DECOYS = Decoys(intensities=[0.5, 0.15, 0.0002], shares=[0.6, 0.25, 0.15])
MEANS, SHARES = np.array(DECOYS.intensities), np.array(DECOYS.shares)


def photon_numbers(channel, levels, draws):
    """What Alice sent in the pulses that click. Neither party ever learns it."""
    numbers = np.zeros(len(levels), np.intp)
    for level, edges in enumerate(channel._edges):
        own = levels == level
        numbers[own] = np.searchsorted(edges, draws[own], side="right") % len(PHOTONS)
    return numbers


def through_the_channel(fibre, count=1 << 21, other_basis=False):
    """For each intensity: the pulses sent, their clicks, and the errors among those."""
    randomness = Randomness(bytes(32))
    bits, bases = randomness.bits(count), randomness.bits(count)
    levels, simulator = (
        Intensities.draw(DECOYS, count, randomness),
        ChannelSimulator(fibre, randomness),
    )
    batch = {"batch": bytes(16), "count": count}
    simulator.receive(Prepare(**batch, bits=bits.data, bases=bases.data, pulses=levels.prepared()))
    (seen,) = simulator.receive(Measure(**batch, bases=(~bases if other_basis else bases).data))
    clicked = Bits(seen.detected, count) if seen.detected else ~(bits ^ bits)
    wrong = (Bits(seen.bits, count) ^ bits) & clicked
    return seen.sent * SHARES, np.array(levels.counts(clicked)), np.array(levels.counts(wrong))


def photon_by_photon(fibre, count=1 << 21):
    """The same, with every pulse drawn, and every photon."""
    random = np.random.default_rng(1)
    levels = random.choice(3, count, p=SHARES)
    photons = random.binomial(random.poisson(MEANS[levels]), fibre.transmittance * fibre.efficiency)
    # In a wrong basis, Eve resends a state that sends each photon either way.
    disturbed = (random.random(count) < fibre.eve) & (random.random(count) < 0.5)
    astray = random.binomial(photons, np.where(disturbed, 0.5, fibre.qber))
    right, wrong = (
        (n > 0) | (random.random(count) < fibre.dark) for n in (photons - astray, astray)
    )
    errors = wrong & (~right | (random.random(count) < 0.5))
    return [np.bincount(levels, weights) for weights in (None, right | wrong, errors)]


def agree(counts, expected, deviations=5):
    return (np.abs(counts - expected) <= deviations * np.sqrt(expected + 1)).all()


@pytest.mark.parametrize("distance", [0, 50, 150, 250])
def test_clicks_and_errors_follow_the_fibre_formulas(distance):
    sent, clicks, errors = through_the_channel(Fibre(qber=0.01, distance=distance))
    dark_side = np.exp(-0.1 * 10 ** (-0.02 * distance) * MEANS)
    assert agree(clicks, sent * (1 - (1 - 2 * 6e-7) * dark_side))
    assert agree(errors, sent * (6e-7 + 0.01 * (1 - dark_side)))


@pytest.mark.parametrize("eve", [0, 0.6])
def test_they_match_a_plain_simulation_where_double_clicks_are_common(eve):
    fibre = Fibre(qber=0.1, loss=0.1, efficiency=0.9, dark=0.03, eve=eve)
    (sent, *ours), (drawn, *plain) = through_the_channel(fibre), photon_by_photon(fibre)
    for counts, reference in zip(ours, plain, strict=True):
        assert agree(counts * drawn / sent, reference, deviations=7)


def test_the_other_basis_gives_a_random_bit():
    _, clicks, errors = through_the_channel(Fibre(distance=50), other_basis=True)
    assert agree(errors, clicks / 2)


@pytest.mark.parametrize("distance", [50, 25, 100])
def test_splitting_leaves_the_signals_their_clicks_and_starves_the_decoys(distance):
    honest = Fibre(qber=0.01, distance=distance)
    usual_sent, usual, usual_errors = through_the_channel(honest)
    sent, clicks, errors = through_the_channel(replace(honest, eve=1, attack="split"))
    ratios = clicks / sent / (usual / usual_sent)
    assert ratios[0] == pytest.approx(1, abs=0.01)
    assert ratios[1] < (0.4 if distance >= 50 else 0.9)
    assert errors[0] / clicks[0] == pytest.approx(usual_errors[0] / usual[0], abs=0.001)


def test_splitting_cannot_make_up_for_its_loss_on_a_short_fibre():
    sent, clicks, _ = through_the_channel(Fibre(eve=1, attack="split"))
    assert clicks[0] / sent[0] < 0.9 * (1 - np.exp(-0.05))


def test_the_photon_numbers_are_poisson():
    channel = PulseChannel(Fibre(efficiency=1, dark=1), DECOYS.intensities)
    draws = np.random.default_rng(1).random(10**6)
    numbers = np.bincount(photon_numbers(channel, np.zeros(len(draws), np.uint8), draws))[:4]
    assert agree(numbers, 10**6 * np.exp(-0.5) * np.array([1, 0.5, 0.125, 0.125 / 6]))


def test_a_pulse_has_one_intensity():
    pulses = Intensities(DECOYS, Bits(b"\1", 8), Bits(b"\1", 8)).prepared()
    prepared = Prepare(batch=bytes(16), count=8, bits=b"\0", bases=b"\0", pulses=pulses)
    with pytest.raises(PeerError, match="two intensities"):
        ChannelSimulator(Fibre(), Randomness()).receive(prepared)
