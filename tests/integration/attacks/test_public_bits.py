"""A calibration fails, the user mends the file, and tries again with a part of it."""

import numpy as np
import pytest

from qke.common.bits import Bits
from qke.common.keys.reuse.usage import Usage
from qke.common.keys.seeding import seed_stores
from qke.common.protocol import messages
from qke.common.settings import AliceRules
from qke.common.spans import Spans
from support.eavesdropper import Relay
from support.recordings import RecordedLink, reader_of, sifted_pair
from support.relay import open_parties, seeded

HERS, HIS = sifted_pair(2_000_000, 0.01)


def new_stores():
    return seed_stores((None, None), seeded("init"), 64)


def run(stores, hers, his, relay=Relay):
    readers = reader_of(hers, "a.bin"), reader_of(his, "b.bin")
    return relay(open_parties(stores, AliceRules(protocol="finite-key"), readers=readers)).run()


def fail_once(stores):
    """Where the calibration lay, and the bits that Eve reads from Alice's sample."""
    eve = run(stores, HERS, 1 - HIS)
    (sample,), spans = eve.all_of(messages.Sample), eve.heard_stretch().spans
    assert spans.size > 24_000
    return spans, Bits(sample.bits, spans.size).unpack()


def test_if_the_stores_forget_she_has_the_whole_key(monkeypatch):
    monkeypatch.setattr(Usage, "disclose", lambda *_: None)
    stores = new_stores()
    public, known = fail_once(stores)
    eve = run(stores, public.take(HERS), public.take(HIS))
    guess = eve.guess_key(Bits.pack(eve.heard_stretch().spans.take(known)), None)
    assert len(guess) > 8000
    assert eve.keys["alice"] == eve.keys["bob"] == [guess]


@pytest.mark.parametrize("remembering", [(0, 1), (0,), (1,)], ids=["both", "Alice", "Bob"])
def test_either_store_keeps_them_out_of_the_key(remembering):
    tried, fresh = new_stores(), new_stores()
    public, _ = fail_once(tried)
    stores = [(tried if side in remembering else fresh)[side] for side in (0, 1)]
    eve = run(stores, HERS[12_345:300_000], HIS[12_345:300_000])
    taken = Spans((start + 12_345, stop + 12_345) for start, stop in eve.heard_stretch().spans)
    assert eve.keys["alice"]
    assert taken.size > 275_000
    assert not taken & public


def test_a_file_of_nothing_but_public_bits_gives_no_key():
    stores = new_stores()
    public, _ = fail_once(stores)
    eve = run(stores, public.take(HERS), public.take(HIS))
    assert eve.keys == {"alice": [], "bob": []}
    assert f"an earlier run made {public.size:,} public" in eve.reports["alice"][-1].detail


@pytest.mark.parametrize("remembering", [0, 1], ids=["Alice", "Bob"])
def test_no_calibration_discloses_the_last_bits_of_an_earlier_key(remembering):
    stores, bits = new_stores(), reader_of((HERS, HIS)[remembering][:100_000], "").recording
    Usage(stores[remembering], bits, bits, None).spend(50_000)
    eve = run(stores, HERS[49_900:100_000], HIS[49_900:100_000])
    assert eve.keys["alice"]
    assert min(each.raw.start for each in eve.all_of(messages.Proposal)) >= 100


def test_bob_enforces_it_when_alice_is_not_told():
    class Hiding(Relay):
        def carry(self, message, receiver):
            if isinstance(message, messages.Aligned):
                message = message.model_copy(update={"public": []})
            super().carry(message, receiver)

    tried = new_stores()
    fail_once(tried)
    eve = run([new_stores()[0], tried[1]], HERS[:100_000], HIS[:100_000], Hiding)
    assert eve.keys == {"alice": [], "bob": []}
    assert "were made public" in eve.reports["bob"][-1].detail


def test_a_failed_run_reports_what_it_disclosed():
    outcome = RecordedLink().run(HERS, 1 - HIS)
    assert outcome["calibration_bits"] > 10_000
    assert outcome["calibration_bits"] + outcome["leftover_bits"] == len(HERS)


def test_a_file_that_holds_its_calibration_again_is_refused():
    hers, his = (np.concatenate((bits[:600_000], bits[:20_000])) for bits in (HERS, HIS))
    assert "the same stretch of bits twice" in RecordedLink(protocol="finite-key").fail(hers, his)
