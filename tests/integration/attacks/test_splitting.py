"""Eve keeps a photon of each larger pulse, and blocks the single ones."""

import pytest

from qke.alice.planning import pulse_source
from qke.common.protocol import finite_round
from qke.common.security.decoy_bound import SinglePhotons
from qke.common.security.sampling_bound import phase_error_bound
from support.eavesdropper import over_fibre

SPLIT = {"qber": 0.01, "distance": 50, "eve": 1.0, "attack": "split"}
PULSES = {"source": "decoy", "round_bits": 600_000}


@pytest.mark.parametrize("levels", [{}, {"intensities": "0.5,0.125"}], ids=["three", "two"])
def test_the_errors_stay_normal_and_no_key_is_made_or_spent(levels):
    eve = over_fibre(SPLIT, **PULSES | levels)
    assert eve.keys == {"alice": [], "bob": []}
    for role, end in eve.ends.items():
        (report,) = eve.reports[role]
        assert report.qber == pytest.approx(0.01, abs=0.001)
        assert report.reason == "decoy_check"
        assert "photon-number splitting" in report.detail
        assert not any(end.party.store.state.heads.values())


@pytest.fixture
def unsuspecting(monkeypatch):
    """Alice plans as if the fibre were honest, so the round's own bound has to decide."""
    monkeypatch.setattr(pulse_source, "splitting", lambda *_: None)


def test_the_round_finds_no_single_photons(unsuspecting):
    eve = over_fibre(SPLIT, **PULSES)
    assert eve.keys == {"alice": [], "bob": []}
    for reports in eve.reports.values():
        assert (reports[-1].protocol, reports[-1].reason) == ("finite-key", "decoy_check")
        assert reports[-1].decoy["single_photon_bits"] == 0


def test_a_length_that_ignores_the_decoys_would_give_key(unsuspecting, monkeypatch):
    def all_single(counts, tail):
        in_z, in_x, errors = counts.key_detections, counts.test_detections, counts.test_errors
        bound = phase_error_bound(sum(in_z), sum(in_x), sum(errors), tail)
        return SinglePhotons(sum(in_z), sum(in_x), sum(errors), bound)

    monkeypatch.setattr(finite_round, "single_photons", all_single)
    assert len(over_fibre(SPLIT, **PULSES).keys["bob"][0]) > 50_000


def test_partial_splitting_costs_what_she_learns():
    honest, attacked = (over_fibre(SPLIT | {"eve": eve}, **PULSES) for eve in (0.0, 0.3))
    singles = [
        run.reports["bob"][-1].decoy["single_photon_bits"] / run.reports["bob"][-1].block_bits
        for run in (honest, attacked)
    ]
    assert 0.4 < singles[1] / singles[0] < 0.7
    assert 0 < len(attacked.keys["bob"][0]) < 0.7 * len(honest.keys["bob"][0])


def test_two_intensities_make_key_that_their_own_round_defends(unsuspecting):
    two = PULSES | {"intensities": "0.5,0.125"}
    honest = over_fibre(SPLIT | {"eve": 0.0}, **two)
    assert honest.keys["alice"] == honest.keys["bob"]
    assert len(honest.keys["bob"][0]) > 80_000
    assert over_fibre(SPLIT, **two).keys == {"alice": [], "bob": []}
