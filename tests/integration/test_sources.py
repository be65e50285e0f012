"""Biased bases, laser pulses and long fibres, between the two state machines."""

import pytest

from qke.common.protocol import messages, wire
from support.eavesdropper import over_fibre

FINITE = {"protocol": "finite-key", "round_bits": 400_000}
PULSES = {"source": "decoy", "round_bits": 600_000}


def last(link):
    assert link.keys["alice"] == link.keys["bob"] != []
    return link.reports["bob"][-1]


@pytest.mark.parametrize(
    "rules", [{"round_bits": 100_000}, {"protocol": "original", "round_bits": 100_000}, FINITE]
)
def test_cost_follows_detections(rules):
    near, far = (over_fibre({"qber": 0.005, "distance": km}, **rules) for km in (0, 200))
    report = far.reports["bob"][-1]
    assert report.outcome == "committed"
    assert report.qubits_detected / report.qubits_sent == pytest.approx(1e-4, rel=0.02)
    near_bytes, far_bytes = (
        sum(len(frame.data) for frame in link.frames if frame.sender != "channel")
        for link in (near, far)
    )
    assert far_bytes < 1.1 * near_bytes


def test_the_chosen_bias_gives_more_key_a_detection_than_equal_bases():
    equal, given, chosen = (
        last(over_fibre({"qber": 0.02}, z_basis=z, **FINITE)) for z in (0.5, 0.7, "auto")
    )
    rates = [report.key_bits / report.qubits_detected for report in (equal, given, chosen)]
    assert rates == sorted(rates)
    assert rates[2] > 1.4 * rates[0]
    assert given.sifted_bits / given.qubits_detected == pytest.approx(0.58, abs=0.005)
    assert chosen.bases["X"]["bits"] == 0


def test_intercepting_shows_under_a_bias_too():
    link = over_fibre({"eve": 0.6}, z_basis=0.9, **FINITE)
    assert link.reports["bob"][-1].reason == "too_many_errors"


def test_each_party_works_out_the_decoy_bound_and_they_agree():
    settings = {"intensities": "0.5,0.15,0", "intensity_shares": "0.6,0.3,0.1", "z_basis": 0.75}
    link = over_fibre({"qber": 0.01, "distance": 100}, **PULSES | settings)
    decoy = last(link).bound["decoy"]
    assert link.reports["alice"][-1].bound == last(link).bound
    assert (decoy["intensities"], decoy["shares"]) == ([0.5, 0.15, 0], [0.6, 0.3, 0.1])
    assert sum(decoy["key_detections"]) == last(link).block_bits > decoy["single_photon_bits"]
    kinds = [wire.NAMES[type(m)] for m in link.heard if getattr(m, "round", 0) == last(link).round]
    assert kinds.index("measured") < kinds.index("bases") < kinds.index("sifted_levels")
    assert link.all_of(messages.LeakCap)


@pytest.mark.parametrize("distance", [210, 400, 1000])
def test_beyond_its_reach_the_link_says_so(distance):
    link = over_fibre({"qber": 0.01, "distance": distance}, source="decoy")
    assert "beyond its reach" in link.reports["alice"][-1].detail
    assert link.reports["alice"][-1].protocol == "calibration"


@pytest.mark.parametrize(
    ("alices", "bobs", "complaint"),
    [
        (FINITE, {"source": "decoy"}, "set one source on both"),
        (FINITE | {"z_basis": 0.8}, {"z_basis": 0.7}, "set one z_basis on both"),
        (PULSES, {"intensities": "0.4,0.1,0"}, "Bob has other intensities"),
    ],
)
def test_bob_refuses_other_settings_than_his_own(alices, bobs, complaint):
    assert (
        complaint
        in over_fibre({"qber": 0.01}, bobs_rules=bobs, **alices).reports["alice"][-1].detail
    )
