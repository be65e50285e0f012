from dataclasses import replace

import numpy as np
import pytest

from qke.channel.fibre import Fibre
from qke.common.files.recordings.measurements import Measurements
from qke.common.security.decoy import Decoys
from qke.lab.recording import record_pulses
from support.recordings import RecordedLink, table_pair
from support.relay import seeded

SETTINGS = {"intensities": [0.5, 0.15, 0.0], "intensity_shares": [0.6, 0.3, 0.1]}


def recorded(pulses=120_000_000, **conditions):
    fibre = Fibre(**{"qber": 0.01, "distance": 50, "dark": 1e-5} | conditions)
    decoys = Decoys(intensities=SETTINGS["intensities"], shares=SETTINGS["intensity_shares"])
    ((_, hers, his),) = record_pulses(fibre, pulses, 0.7, decoys, seeded("pulses"))
    return hers, his


HERS, HIS = recorded()


def with_every_pulse(rows=400_000):
    """Bright detectors, so that a short table holds enough clicks."""
    hers, his = recorded(rows, distance=0, efficiency=1)
    random = np.random.default_rng(1)
    bits, bases = (
        random.integers(0, 2, rows, np.uint8),
        (random.random(rows) > 0.7).astype(np.uint8),
    )
    missed = np.multiply(SETTINGS["intensity_shares"], np.exp(-np.array(SETTINGS["intensities"])))
    levels = random.choice(3, rows, p=missed / missed.sum()).astype(np.uint8)
    bits[hers.index], bases[hers.index], levels[hers.index] = (
        hers.bits,
        hers.bases,
        hers.intensities,
    )
    return Measurements(bits, bases, None, levels), his


def test_a_list_of_detections_gives_key_from_its_single_photons():
    outcome = RecordedLink(**SETTINGS).run(HERS, HIS)
    last = outcome["last_round"]
    assert (
        0
        < outcome["key_bits"]
        < last["decoy"]["single_photon_bits"]
        < 0.62 * (last["m"] - last["k"])
    )
    assert any("random phases" in assumption for assumption in outcome["assumptions"])


def test_a_table_of_every_pulse_must_show_the_stated_shares():
    link, pair = (
        RecordedLink(**SETTINGS | {"intensity_shares": [0.62, 0.28, 0.1]}),
        with_every_pulse(1_200_000),
    )
    assert "contradict --intensity-shares" in link.fail(*pair)
    link.rules = SETTINGS
    assert link.run(*pair)["net_key_bits"] > 0


def test_vacuum_pulses_that_never_clicked_are_no_obstacle():
    hers, his = recorded(dark=0)
    assert hers.intensities.max() == 1
    assert RecordedLink(**SETTINGS).run(hers, his)["net_key_bits"] > 0


@pytest.mark.parametrize(
    ("hers", "settings", "complaint"),
    [
        (HERS, {"protocol": "finite-key"}, "give --intensities A,B,C and --intensity-shares"),
        (HERS, {"intensities": [0.5, 0.15, 0]}, "--intensity-shares P,Q,R"),
        (
            replace(HERS, intensities=HERS.intensities // 2 * 2),
            SETTINGS,
            "pulses of 2 intensities",
        ),
        (
            replace(HERS, intensities=np.minimum(HERS.intensities, 1), intensity_values=(0.5, 0.1)),
            {},
            "--intensities 0.5,0.1 and --intensity-shares P,Q,",
        ),
        (
            replace(HERS, intensity_values=(0.5, 0.1, 0.0)),
            SETTINGS,
            "lists the intensities 0.5, 0.1, 0,",
        ),
        (
            HERS,
            SETTINGS | {"intensities": [0.5, 0.08, 0]},
            "more often than their intensity allows",
        ),
        (
            HERS,
            SETTINGS | {"intensity_shares": [0.8, 0.1, 0.1]},
            "contradict the intensities and their shares",
        ),
        (
            replace(HERS, intensities=np.sort(HERS.intensities)),
            SETTINGS,
            "intensities that are stuck",
        ),
    ],
    ids=range(8),
)
def test_settings_that_are_missing_or_contradicted_are_refused(hers, settings, complaint):
    assert complaint in RecordedLink(**settings).fail(hers, HIS)


def test_settings_without_a_column_are_refused():
    assert "no column of intensities" in RecordedLink(**SETTINGS).fail(*table_pair(5000))


def test_a_split_recording_is_named():
    complaint = RecordedLink(**SETTINGS).fail(*recorded(eve=1, attack="split"))
    assert complaint.startswith("decoy_check: no key can be made: the decoy pulses made only")
