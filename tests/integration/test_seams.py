"""A new protocol and a new source need this file and a line in each table, and nothing else."""

import sys
from dataclasses import dataclass, fields

import numpy as np
import pytest

from qke.alice import finite_key as alices
from qke.alice.planning.finite_sizing import FiniteSizing
from qke.alice.planning.sizing import Forecast
from qke.alice.planning.source import Source
from qke.alice.side import AliceSide
from qke.bob import finite_key as bobs
from qke.bob import sources
from qke.bob.acceptance import BobSide
from qke.common.bits import Bits
from qke.common.keys.seeding import seed_stores
from qke.common.protocol import round as round_module
from qke.common.protocol import wire
from qke.common.protocol.messages import Acceptance, RoundMessage
from qke.common.protocol.raw_source import SOURCES
from qke.common.protocol.round import Aborted
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import FiniteTerms, Stretch
from qke.common.protocols import PROTOCOLS, Protocol
from qke.common.report import RoundReport
from qke.common.settings import AliceRules
from support.recordings import sifted_pair
from support.relay import Relay, open_parties, run_lockstep, seeded

TAPE_IS_SECRET = "Nobody else has read the tape."


class ToyTerms(FiniteTerms):
    pass


class ToyGreeting(RoundMessage):
    word: str


def alices_steps(round, *others):
    round.send(ToyGreeting(round=round.number, word="hello"))
    yield from alices.finite_key(round, *others)


def bobs_steps(round, *others):
    yield from round.expect(ToyGreeting)
    yield from bobs.finite_key(round, *others)


ALICES_SIDE = AliceSide(alices_steps, FiniteSizing, FiniteSizing)
BOBS_SIDE = BobSide(bobs.accept, bobs_steps)


@dataclass
class Tape:
    bits: np.ndarray
    kind = "tape"

    def read(self, stretch):
        part = Bits.pack(self.bits[stretch.start :][: stretch.count])
        return Sifted(part, assumptions=(TAPE_IS_SECRET,))


class AlicesTape(Source):
    uses_channel = False

    def __init__(self, rules, tape):
        super().__init__(rules)
        self._tape, self._next = tape, 0

    def forecast(self):
        return Forecast(self.errors)

    def round_sizes(self, wanted):
        return [wanted]

    def propose(self, draft, randomness):
        return self._stretch(draft.sifted_bits)

    def propose_calibration(self, sizing, randomness):
        return self._stretch(5000)

    def obstacle(self, sizing, kappa):
        return Aborted("too_many_errors", "the tape is worn")

    def _stretch(self, count):
        self._next += count
        return Stretch(start=self._next - count, count=count)

    def _sift(self, round, raw, terms):
        yield from ()
        return self._tape.read(raw)


class BobsTape(sources.ChannelSource):
    uses_channel = False

    def __init__(self, rules, tape):
        self._tape = tape

    def _sift(self, round, raw, terms):
        yield from ()
        round.send(Acceptance(round=round.number))
        return self._tape.read(raw)


# Other tests hold every message on the wire against the specification.
TOY_NAME = wire.NAMES.pop(ToyGreeting)


@pytest.fixture
def tables(monkeypatch):
    monkeypatch.setitem(sys.modules, "toy", sys.modules[__name__])
    monkeypatch.setitem(wire.NAMES, ToyGreeting, TOY_NAME)
    parts = "toy:ToyTerms", "toy:ALICES_SIDE", "toy:BOBS_SIDE"
    row = Protocol("toy", 50_000, *parts, states_epsilon=True, needs_epsilon=True)
    monkeypatch.setitem(PROTOCOLS, "toy", row)
    monkeypatch.setitem(SOURCES, "tape", ("toy:AlicesTape", "toy:BobsTape"))


def new_stores():
    return seed_stores((None, None), seeded("init"), 1 << 19)


def test_a_toy_protocol_makes_key_with_an_epsilon_from_a_toy_source(tables):
    stores, tapes = new_stores(), [Tape(bits) for bits in sifted_pair(105_000)]
    rules = AliceRules(protocol="toy", require_epsilon=True)
    link = Relay(open_parties(stores, rules, 2, tapes)).run()
    assert link.keys["alice"] == link.keys["bob"]
    assert len(link.keys["bob"]) == len(link.all_of(ToyGreeting)) == 2
    for store in stores:
        assert store.state.epsilon_sum == pytest.approx(2e-10)
        assert TAPE_IS_SECRET in store.state.assumptions
        ((_, origin), *_) = store.origins_of("alice", 0, store.state.level("alice"))
        assert origin.protocol == "toy" and origin.has_epsilon


def test_a_toy_protocol_runs_on_the_channel(tables):
    _, keys = run_lockstep(new_stores(), 1, protocol="toy")
    assert keys["alice"] == keys["bob"] != []


class WriteOnly(RoundReport):
    def __getattribute__(self, name):
        caller = sys._getframe(1).f_globals["__name__"]
        if name in FIELDS and caller.startswith("qke.") and caller != RoundReport.__module__:
            raise AssertionError(f"{caller} read the report's {name}")
        return super().__getattribute__(name)


FIELDS = {field.name for field in fields(RoundReport)}


@pytest.mark.parametrize(
    "settings", [{"protocol": name} for name in PROTOCOLS] + [{"source": "decoy"}], ids=str
)
def test_no_round_reads_its_report(settings, monkeypatch):
    monkeypatch.setattr(round_module, "RoundReport", WriteOnly)
    _, keys = run_lockstep(new_stores(), 1, round_bits=600_000, **settings)
    assert keys["bob"]
