"""A relay that speaks for Bob before he has acted."""

import numpy as np
import pytest

from qke.channel.fibre import Fibre
from qke.channel.qubits import transmit
from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.keys.seeding import seed_stores
from qke.common.protocol import messages
from qke.common.protocol.round import Round
from qke.common.protocol.sifting import select
from qke.common.settings import AliceRules
from support.eavesdropper import OverFibre, Relay
from support.recordings import reader_of, table_pair
from support.relay import open_parties, seeded

RULES = AliceRules(protocol="finite-key", round_bits=60_000)
QUIET = Fibre(qber=0.01)


def new_stores():
    return seed_stores((None, None), seeded("init"), 1 << 19)


class HoldingQubits(OverFibre):
    """She keeps the qubits until Alice, told that Bob has measured, announces their bases."""

    def touch_qubits(self, message):
        if isinstance(message, messages.Prepare):
            self.held, round = message, self.heard[-1].round
            early = messages.Measured(
                round=round, nonce=bytes(16), sent=message.count, detected=message.count
            )
            return super().carry(early, "alice")
        super().touch_qubits(message)

    def carry(self, message, receiver):
        if isinstance(message, messages.Bases):
            self.announcement, held = message, self.held
            qubits = Bits(held.bits, held.count), Bits(held.bases, held.count)
            self.bases = Bits(message.bases, held.count)
            self.bits, _ = transmit(Fibre(), *qubits, self.bases, seeded("eve"))
            super().touch_qubits(held.model_copy(update={"bits": self.bits.data}))
        elif isinstance(message, messages.Measured):
            super().carry(self.announcement, "bob")
        else:
            super().carry(message, receiver)


def test_without_fresh_bits_in_measured_she_has_the_whole_key(monkeypatch):
    monkeypatch.setattr(Round, "fresh", lambda _round: bytes(16))
    eve = HoldingQubits(RULES, QUIET).run()
    kept = Bits(eve.all_of(messages.Kept)[-1].kept, len(eve.bits))
    guess = eve.guess_key(select(eve.bits, kept), select(eve.bases, kept))
    assert len(guess) > 10_000
    assert eve.keys["alice"] == eve.keys["bob"] == [guess]


@pytest.mark.parametrize("protocol", ["finite-key", "improved", "original"])
def test_the_tags_give_her_away(protocol):
    eve = HoldingQubits(AliceRules(protocol=protocol, round_bits=60_000), QUIET).run()
    assert eve.all_of(messages.Tag)
    assert "its tags do not match" in eve.error
    assert eve.keys == {"alice": [], "bob": []}


@pytest.mark.parametrize(
    ("protocol", "receipt"), [("improved", messages.Decoded), ("finite-key", messages.Reconciled)]
)
def test_the_checks_random_choices_come_only_after_bob_has_decoded(protocol, receipt):
    class Hasty(OverFibre):
        def carry(self, message, receiver):
            if isinstance(message, receipt):
                # All that she could have sent ahead of him.
                message = message.model_copy(update={"nonce": bytes(16)})
            super().carry(message, receiver)

    rules = AliceRules(protocol=protocol, round_bits=60_000)
    assert OverFibre(rules, QUIET).run().keys["bob"]
    assert "its tags do not match" in Hasty(rules, QUIET).run().error


HERS, HIS = table_pair(200_000, 0.01)


class Recorded:
    """A run on recordings, whose planner and readers outlive each connection."""

    def __init__(self, his=HIS):
        self.stores = new_stores()
        rules = AliceRules(protocol="finite-key")
        readers = reader_of(HERS, "a.csv"), reader_of(his, "b.csv")
        self.parties = open_parties(self.stores, rules, readers=readers)

    def connect(self, relay, seed=""):
        return relay(self.parties, seed).run()


def test_alice_shows_no_basis_until_bob_has_a_recording(monkeypatch):
    class AskingEarly(Relay):
        """Bob is up, but has not measured yet. She answers for him, in Z throughout."""

        def carry(self, message, receiver):
            if isinstance(message, messages.Recording):
                super().carry(message, "alice")
                asked = messages.RecordedBases(
                    round=message.round, count=8000, index_gaps=[], bases=bytes(1000)
                )
                super().carry(asked, "alice")
            elif not isinstance(message, messages.Kept):
                super().carry(message, receiver)

    eve = Recorded().connect(AskingEarly)
    assert "altered or replayed" in eve.error
    assert not eve.all_of(messages.Kept)

    monkeypatch.setattr("qke.alice.alignment.check_seal", lambda *_: None)
    (kept,) = Recorded().connect(AskingEarly).all_of(messages.Kept)
    assert np.array_equal((~Bits(kept.kept, 8000)).unpack(), HERS.bases[:8000])


def choose_the_rows():
    """She has measured every qubit in a random basis. On a first connection she makes sifting keep
    just the rows where hers was right, and cuts it after the calibration, before any tag."""
    guessed, coins = np.random.default_rng(3).integers(0, 2, (2, len(HERS)), np.uint8)
    unwanted = guessed != HERS.bases
    his = type(HIS)(np.where(unwanted, coins, HIS.bits), HIS.bases)

    class Choosing(Relay):
        row = 0

        def carry(self, message, receiver):
            if isinstance(message, messages.RecordedBases):
                rows = slice(self.row, self.row + message.count)
                self.row = rows.stop
                bases = np.where(unwanted[rows], 1 - HERS.bases[rows], his.bases[rows])
                message = message.model_copy(update={"bases": Bits.pack(bases).data})
            if isinstance(message, messages.Calibrated):
                raise PeerError("cut")
            super().carry(message, receiver)

    run = Recorded(his)
    run.connect(Choosing)
    return run


def test_an_altered_sifting_does_not_outlive_its_connection(monkeypatch):
    # Her choice makes Bob's bases follow Alice's, which a subtler one might avoid.
    monkeypatch.setattr("qke.common.protocol.source_health.to_detections", lambda *_: None)
    eve = choose_the_rows().connect(Relay, "again")
    assert "sifted differently" in eve.reports["bob"][0].detail
    assert eve.keys == {"alice": [], "bob": []}
