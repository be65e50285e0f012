"""With 90% Z, an eavesdropper who measures everything in Z leaves few errors in all."""

import re
from dataclasses import replace

import numpy as np
import pytest

from qke.alice.planning.recorded_source import RecordedSource
from qke.alice.planning.sizing import Forecast
from qke.common.bits import Bits
from qke.common.keys.seeding import seed_stores
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocols import PROTOCOLS
from qke.common.settings import AliceRules
from qke.common.spans import Spans
from support.eavesdropper import Relay
from support.recordings import RecordedLink, biased_pair, reader_of
from support.relay import open_parties, seeded

HERS, HIS, EVES = biased_pair(120_000, 0.9, qber=0.01, eve_in_z=True)


def attack(protocol="finite-key"):
    rules, stores = (
        AliceRules(protocol=protocol),
        seed_stores((None, None), seeded("init"), 1 << 19),
    )
    readers = reader_of(HERS, "a.csv"), reader_of(HIS, "b.csv")
    return Relay(open_parties(stores, rules, 1, readers)).run()


def test_if_the_sample_ignores_the_bases_she_has_the_whole_key(monkeypatch):
    load = RecordingReader._load

    def forget_the_bases(reader, *arguments):
        load(reader, *arguments)
        reader.aligned = replace(reader.aligned, bases=None)

    monkeypatch.setattr(RecordingReader, "_load", forget_the_bases)
    eve = attack()
    sifted = eve.heard_stretch().spans.take(EVES[HERS.bases == HIS.bases])
    guess = eve.guess_key(Bits.pack(sifted), None)
    assert len(guess) > 40_000
    assert eve.keys["alice"] == eve.keys["bob"] == [guess]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_she_is_named_by_each_basis_error_rate(protocol):
    complaint = RecordedLink(protocol=protocol).fail(HERS, HIS)
    z, x = map(float, re.search(r"\(([\d.]+)% in Z and ([\d.]+)% in X\)", complaint).groups())
    assert z == pytest.approx(1, abs=0.3)
    assert x == pytest.approx(50, abs=7)
    assert ("--protocol finite-key" in complaint) == (protocol != "finite-key")


@pytest.mark.parametrize("protocol", ["improved", "finite-key"])
def test_the_round_itself_stops_her_if_the_calibration_did_not(protocol, monkeypatch):
    def unsuspecting(source):
        return Forecast(type(source.errors).at(0.01, 5000), 0.5)

    monkeypatch.setattr(RecordedSource, "forecast", unsuspecting)
    monkeypatch.setattr(RecordedSource, "_more_probes", lambda _: Spans())
    eve = attack(protocol)
    assert eve.keys == {"alice": [], "bob": []}
    for role in ("alice", "bob"):
        assert eve.reports[role][-1].protocol == protocol
        assert eve.reports[role][-1].reason == "too_many_errors"
        assert "in X" in eve.reports[role][-1].detail


@pytest.mark.parametrize("z_basis", [0.9, 0.7, 0.1])
def test_an_honest_biased_recording_gives_key(z_basis):
    outcome = RecordedLink(protocol="finite-key").run(*biased_pair(300_000, z_basis)[:2])
    z, x = outcome["last_round"]["bases"].values()
    assert outcome["net_key_bits"] > 0.35 * outcome["recorded_bits"]
    assert (z["bits"] > x["bits"]) == (z_basis > 0.5)
    assert outcome["bases"]["Z"]["sifted_bits"] / outcome["recorded_bits"] == pytest.approx(
        z_basis**2 / (z_basis**2 + (1 - z_basis) ** 2), abs=0.01
    )
    assert not any("half the time" in assumption for assumption in outcome["assumptions"])


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_single_basis_gives_none(protocol):
    hers, his, _ = biased_pair(100_000, 0.5)
    only_z = type(his)(np.where(hers.bases, hers.bits[::-1], his.bits), 0 * his.bases)
    assert "a single basis" in RecordedLink(protocol=protocol).fail(hers, only_z)
    assert "never sends D" in RecordedLink(protocol=protocol).fail(*biased_pair(100_000, 1)[:2])
