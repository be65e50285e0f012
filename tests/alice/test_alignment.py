import re
from dataclasses import replace

import numpy as np
import pytest

from qke.common.files.recordings.measurements import Detections, Measurements
from support.recordings import RecordedLink, rows_of, sifted_pair, table_pair

ROWS = 200_000
HERS, HIS = table_pair(ROWS)
ALL = np.arange(ROWS)
SEEN = np.flatnonzero(np.random.default_rng(5).random(ROWS) < 0.6)
TIME_TAGS = 2**61 + 1000 * ALL


@pytest.mark.parametrize("protocol", ["improved", "finite-key"])
@pytest.mark.parametrize(
    ("her_index", "his_rows", "his_index"),
    [
        (None, ALL, None),
        (None, SEEN, SEEN),
        (None, ALL, ALL + 1),
        (ALL + 1, ALL, None),
        (TIME_TAGS, SEEN, TIME_TAGS[SEEN]),
    ],
    ids=["neither", "Bob's detections", "Bob's whole", "Alice's", "both"],
)
def test_rows_are_matched_with_or_without_an_index(protocol, her_index, his_rows, his_index):
    outcome = RecordedLink(protocol=protocol).run(
        rows_of(HERS, ALL, her_index), rows_of(HIS, his_rows, his_index)
    )
    assert outcome["recorded_bits"] == (HERS.bases == HIS.bases)[his_rows].sum()
    assert outcome["qber"] == pytest.approx(0.02, abs=0.005)
    assert outcome["net_key_bits"] > 0


@pytest.mark.parametrize(
    ("hers", "his", "complaint"),
    [
        (HERS.bits, HIS.bits[1:], "b.csv .* unequal lengths: .* 200,000 bits and Bob's 199,999"),
        (HERS, rows_of(HIS, ALL[5:]), "unequal lengths: .* 200,000 rows .* give Bob's an index"),
        (rows_of(HERS, ALL, ALL), rows_of(HIS, SEEN), "unequal lengths"),
        (HERS.bits, HIS, "Alice's holds sifted bits and Bob's has bases"),
        (HERS, HIS.bits, "Bob's holds sifted bits and Alice's has bases"),
        (HERS, rows_of(HIS, SEEN, TIME_TAGS[SEEN]), "a.csv lacks .* indexes .* count from 0"),
        (rows_of(HERS, ALL, 2 * ALL), rows_of(HIS, ALL, 2 * ALL + 1), "lacks all .* one run"),
        (HERS, Measurements(HIS.bits, 1 - HERS.bases), "no row in the same basis"),
        (0 * HERS.bits, 0 * HIS.bits, "b.csv has bits that are stuck at 0 in bits 1 to 200,000"),
    ],
    ids=range(9),
)
def test_files_that_do_not_fit_are_refused_and_stay_usable(hers, his, complaint):
    link = RecordedLink(protocol="finite-key")
    assert re.match(f"refused: .*{complaint}", link.fail(hers, his))
    assert link.run(HERS, HIS)["net_key_bits"] > 0


def test_an_index_that_is_off_by_one_gets_the_hint():
    link, rows = RecordedLink(), SEEN[:-1]
    assert "misaligned" in link.fail(HERS, rows_of(HIS, rows, rows + 1))
    assert link.run(HERS, rows_of(HIS, rows, rows))["net_key_bits"] > 0


@pytest.mark.parametrize(
    ("alices", "bobs", "complaint"),
    [
        ({"code": "pg1-2-5"}, {"code": "eg1-2-5"}, "the parties hold different matrices"),
        ({}, {"protocol": "finite-key"}, "set one protocol on both"),
    ],
)
def test_settings_that_differ_leave_the_recording_usable(alices, bobs, complaint):
    link, pair = RecordedLink(**alices), sifted_pair(60_000)
    assert re.match(f"refused: .*{complaint}", link.fail(*pair, bobs_rules=bobs))
    assert link.run(*pair)["net_key_bits"] > 0


def with_losses(index=None, listed=ROWS):
    """What the reader makes of a file of Bob's that lists the lost qubits too."""
    return replace(
        rows_of(HIS, SEEN, SEEN if index is None else index[SEEN]),
        detections=Detections(listed, SEEN, index),
    )


@pytest.mark.parametrize(
    ("hers", "his"),
    [
        (HERS, with_losses()),
        (rows_of(HERS, ALL, ALL + 1), with_losses()),
        (HERS, with_losses(ALL + 1)),
        (rows_of(HERS, ALL, TIME_TAGS), with_losses(TIME_TAGS)),
        (rows_of(HERS, SEEN), with_losses()),
        (rows_of(HERS, SEEN, SEEN + 1), with_losses()),
    ],
    ids=["no index", "hers", "his", "both", "her detections", "her numbered detections"],
)
def test_rows_still_match_once_bobs_lost_ones_are_dropped(hers, his):
    outcome = RecordedLink().run(hers, his)
    assert outcome["recorded_bits"] == (HERS.bases == HIS.bases)[SEEN].sum()
    assert outcome["qber"] == pytest.approx(0.02, abs=0.005)


def test_lost_rows_do_not_hide_unequal_lengths():
    complaint = RecordedLink().fail(HERS, with_losses(listed=ROWS + 1))
    assert "Alice's holds 200,000 rows and Bob's 200,001" in complaint
