"""Bob's end of a recording. No I/O."""

from qke.bob import alignment
from qke.bob.sources import Offer, Source, hear_intensities
from qke.common.protocol.messages import Acceptance, Recording
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Raw, Stretch, Terms
from qke.common.settings import Rules


class RecordedSource(Source):
    uses_channel, has_end = False, True

    def __init__(self, rules: Rules, reader: RecordingReader) -> None:
        self.reader, self._rules = reader, rules
        reader.survey("bob", rules.has_epsilon)

    @property
    def knows_bases(self) -> bool:
        return self.reader.aligned.bases is not None

    def align(self, round: Round, alices: Offer) -> Steps[None]:
        if not isinstance(alices, Recording):
            raise Aborted("refused", "only Alice has time tags; give both the same kind of --raw")
        yield from alignment.align(round, alices, self.reader, self._rules)

    def calibrated(self, result: RoundResult) -> None:
        self.reader.learn(result)

    def _sift(self, round: Round, raw: Raw, terms: Terms) -> Steps[Sifted]:
        assert isinstance(raw, Stretch)
        # Read first: if Bob refuses the stretch, Alice has not yet used hers up.
        sifted = self.reader.read(raw, terms)
        round.send(Acceptance(round=round.number))
        return (yield from hear_intensities(round, raw, sifted))
