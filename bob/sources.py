"""What Bob's end of a source of raw bits must do, and his end of the channel. No I/O."""

from abc import abstractmethod
from dataclasses import replace

from qke.common.protocol.intensities import Intensities
from qke.common.protocol.messages import (
    Acceptance,
    Bases,
    Join,
    Kept,
    Measure,
    Measured,
    NextFile,
    Outcomes,
    Recording,
    SiftedLevels,
)
from qke.common.protocol.raw_source import RawSource
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sifting import Sifted, sift
from qke.common.protocol.terms import Qubits, Raw, Terms
from qke.common.protocol.wire import read_bits
from qke.common.settings import Rules

Offer = Recording | NextFile | Join


class Source(RawSource):
    @property
    def knows_bases(self) -> bool:
        return True

    @abstractmethod
    def align(self, round: Round, alices: Offer) -> Steps[None]:
        """Answer Alice's offer of a recording."""


class ChannelSource(Source):
    def __init__(self, rules: Rules) -> None:
        pass

    def align(self, round: Round, alices: Offer) -> Steps[None]:
        yield from ()
        raise Aborted("refused", "Alice has a recording and Bob has none; give both --raw")

    def _sift(self, round: Round, raw: Raw, terms: Terms) -> Steps[Sifted]:
        assert isinstance(raw, Qubits)
        round.send(Acceptance(round=round.number))

        # Step 4: measure in random bases.
        bases, told_bases = round.choose_bases(raw)
        round.send(Measure(batch=raw.batch, count=raw.count, bases=told_bases))
        outcomes = yield from round.expect(Outcomes)
        bits, count, detected = read_bits(outcomes.bits, raw.count), raw.count, None
        if outcomes.detected is not None:
            detected = read_bits(outcomes.detected, count)
            count = detected.count()
        round.note_measured(raw, outcomes.sent, count)
        round.send(
            Measured(round=round.number, nonce=round.fresh(), sent=outcomes.sent, detected=count)
        )

        # Step 5, sifting: keep the bits that arrived and were prepared in the same basis.
        announced = yield from round.expect(Bases)
        kept = ~(bases ^ read_bits(announced.bases, raw.count))
        if detected is not None:
            kept &= detected
        round.send(Kept(round=round.number, kept=kept.data))
        sifted = sift(bits, bases if terms.counts_each_basis else None, kept)
        return (yield from hear_intensities(round, raw, sifted))


def hear_intensities(round: Round, raw: Raw, sifted: Sifted) -> Steps[Sifted]:
    if not raw.decoys:
        return sifted
    announced = yield from round.expect(SiftedLevels)
    return replace(sifted, intensities=Intensities.read(raw.decoys, announced.levels, len(sifted)))
