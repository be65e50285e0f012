"""Several aligned recordings read as one. Each still guards and tests its own bits. No I/O."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate

from qke.common.bits import Bits
from qke.common.files.recordings.measurements import SiftedBits
from qke.common.protocol.aligned_recording import AlignedRecording
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Calibration, Stretch, Terms
from qke.common.protocol.world import Role
from qke.common.security.health.suite import Survey
from qke.common.spans import Spans


def can_join(one: RecordingReader, other: RecordingReader) -> bool:
    kinds = [
        (each.aligned.bases is None, each.aligned.intensities and each.aligned.intensities.settings)
        for each in (one, other)
    ]
    return kinds[0] == kinds[1]


class JoinedReader(RecordingReader):
    def __init__(self, members: Sequence[RecordingReader]) -> None:
        self._members = members
        self._starts = [0, *accumulate(member.aligned.length for member in members)]
        whole = _join([m.aligned.take(Spans.between(0, m.aligned.length)) for m in members])
        super().__init__(SiftedBits.of(whole.bits), f"{members[0].name} to {members[-1].name}")
        self.aligned = AlignedRecording(
            SiftedBits.of(whole.bits), None, whole.bases, whole.intensities
        )
        self._gather_spans()
        self.public_before = self.aligned.public.size
        self.stuck_files = [words for member in members for words in member.stuck_files]

    @property
    def is_spent(self) -> bool:
        return any(member.is_spent for member in self._members)

    @property
    def may_be_one_file(self) -> bool:
        return any(member.may_be_one_file for member in self._members)

    @property
    def rows(self) -> int:
        return sum(member.rows for member in self._members)

    def survey(self, party: Role, has_epsilon: bool) -> Survey:
        """Each member has passed its own."""
        return Survey([], {})

    def parts_of(self, spans: Spans) -> Iterator[tuple[RecordingReader, Spans]]:
        for member, start in zip(self._members, self._starts, strict=False):
            if own := _shifted(spans & Spans.between(start, start + member.aligned.length), -start):
                yield member, own

    def read(self, stretch: Stretch, terms: Terms) -> Sifted:
        if (spans := stretch.spans).stop > self.aligned.length:
            raise Aborted("refused", "that stretch is past the end of the recordings")
        parts = [member.read(Stretch.of(own), terms) for member, own in self.parts_of(spans)]
        if isinstance(terms, Calibration):
            self._gather_spans()
        return _join(parts)

    def learn(self, calibration: RoundResult) -> None:
        for member in self._members:
            member.learn(calibration)

    def _gather_spans(self) -> None:
        public = stuck = used = Spans()
        for member, start in zip(self._members, self._starts, strict=False):
            public |= _shifted(member.aligned.public, start)
            stuck |= _shifted(member.aligned.stuck, start)
            used |= _shifted(member.aligned.used, start)
        self.aligned = replace(self.aligned, public=public, stuck=stuck, used=used)


def _shifted(spans: Spans, by: int) -> Spans:
    return Spans((start + by, stop + by) for start, stop in spans)


def _join(parts: Sequence[Sifted]) -> Sifted:
    bases = [part.bases for part in parts if part.bases]
    intensities = None
    if levels := [part.intensities for part in parts if part.intensities]:
        decoy, vacuum = Bits.join(e.decoy for e in levels), Bits.join(e.vacuum for e in levels)
        intensities = Intensities(levels[0].settings, decoy, vacuum)
    return Sifted(
        Bits.join(part.bits for part in parts),
        Bits.join(bases) if bases else None,
        intensities,
        tuple(dict.fromkeys(each for part in parts for each in part.assumptions)),
    )
