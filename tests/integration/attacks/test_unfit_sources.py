"""Recordings whose own data shows that an eavesdropper could know their bits."""

import re
from dataclasses import replace

import numpy as np
import pytest

from qke.common.files.recordings.measurements import Measurements
from qke.common.protocols import PROTOCOLS
from support.recordings import RecordedLink, rows_of, sifted_pair, table_pair

ROWS = 120_000
HERS, HIS = table_pair(ROWS)
RANDOM = np.random.default_rng(9).random(ROWS)
BOBS_ERRORS = HERS.bits ^ HIS.bits


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("is_table", [True, False])
def test_one_file_given_twice_is_refused_and_stays_usable(protocol, is_table):
    link = RecordedLink(protocol="finite-key")
    hers, his = (HERS, HIS) if is_table else sifted_pair(ROWS)
    link.rules["protocol"] = protocol
    assert "as when one file is given twice" in link.fail(hers, hers)
    link.rules["protocol"] = "finite-key"
    assert link.run(hers, his)["net_key_bits"] > 0


def test_few_errors_are_not_taken_for_none():
    assert RecordedLink(protocol="finite-key").run(*sifted_pair(ROWS, 0.0003))["net_key_bits"] > 0


def test_tables_without_noise_differ_in_their_bases():
    assert RecordedLink(protocol="finite-key").run(*table_pair(ROWS, 0))["net_key_bits"] > 0


def test_what_a_sifted_file_hides_is_named_beside_epsilon():
    outcome = RecordedLink(protocol="finite-key", allow_no_errors=True).run(HERS.bits, HERS.bits)
    named = " ".join(outcome["assumptions"])
    assert outcome["net_key_bits"] > 0
    assert "half the time each" in named
    assert "not copies" in named
    assert RecordedLink(epsilon="none").run(HERS, HIS)["assumptions"] == []


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(("state", "name"), list(enumerate("HVDA")))
def test_three_states_are_refused_by_name(protocol, state, name):
    rows = np.flatnonzero(2 * HERS.bases + HERS.bits != state)
    complaint = RecordedLink(protocol=protocol).fail(rows_of(HERS, rows), rows_of(HIS, rows))
    assert f"refused: a.csv never sends {name} (" in complaint


def with_bits(bits):
    bits = bits.astype(np.uint8)
    return replace(HERS, bits=bits), replace(HIS, bits=bits ^ BOBS_ERRORS)


def seen_more_in_z():
    rows = np.flatnonzero(np.where(HERS.bases, 0.3, 0.5) > RANDOM)
    return HERS, rows_of(HIS, rows, rows)


@pytest.mark.parametrize(
    ("pair", "complaint"),
    [
        (with_bits(RANDOM < 0.6), "60.* ones among its bits in Z"),
        (
            with_bits(np.resize(HERS.bits[:4099], ROWS)),
            "bits that repeat every 4,099 signals",
        ),
        (
            (replace(HERS, bases=np.sort(HERS.bases)), HIS),
            "a.csv has bases that are stuck",
        ),
        (
            (HERS, Measurements(HIS.bits, np.resize(HIS.bases[:1024], ROWS))),
            "b.csv has bases .* 1,024 signals",
        ),
        (seen_more_in_z(), "loss that does not depend on the basis"),
    ],
    ids=["tilted bits", "repeated bits", "bases in runs", "repeated bases", "unequal loss"],
)
def test_a_source_that_is_plainly_not_random_is_refused(pair, complaint):
    assert re.search(complaint, RecordedLink(protocol="finite-key").fail(*pair))


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_pulses_are_never_taken_for_single_qubits(protocol):
    pulses = replace(HERS, intensities=(3 * RANDOM).astype(np.uint8))
    assert "column of intensities" in RecordedLink(protocol=protocol).fail(pulses, HIS)
