"""A party's recording in place of steps 1 to 4: it is read forwards, and feeds a pool once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qke.common.bits import Bits
from qke.common.coincidences.landmarks import Landmarks
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.files.tags.tag_file import LARGEST_TIME
from qke.common.keys.reuse.announcements import ANNOUNCED, Announcements
from qke.common.keys.reuse.usage import Usage
from qke.common.limits import MAX_STUCK_STRETCHES
from qke.common.protocol import source_health
from qke.common.protocol.aligned_recording import AlignedRecording, Rows
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.messages import Correction, Recording
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted, Round
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Calibration, Stretch, Terms
from qke.common.protocol.world import Role
from qke.common.security import assumptions
from qke.common.security.health.runs import NOT_SECRET, describe, stuck_rows
from qke.common.security.health.suite import Survey
from qke.common.spans import Spans

# With fewer sifted bits outside its stuck stretches, those are what is wrong with a recording.
_LEAST_SOUND_BITS = 1024
_NONE = Spans()
_FITTED = (
    "is the run that the apparatus file was fitted to, and Eve could have biased that fit, so its "
    "key has no ε; use another run, or --protocol improved --epsilon none"
)


@dataclass(frozen=True)
class Provenance:
    """What was done to a recording before its reader got it."""

    assumptions: tuple[str, ...] = ()
    sifted_out: int = 0  # pairs of time tags whose bases differed
    corrections: tuple[Correction, ...] = ()  # to a table
    has_apparatus: bool = False
    is_calibration: bool = False  # whether the apparatus file was fitted to it
    # A table's rows before any thinning, and what stands for that thinning.
    clicks: tuple[Landmarks, bytes] | None = None


class RecordingReader:
    """Outlives connections, so that no bit is read twice."""

    kind = "recording"

    def __init__(
        self,
        recording: Measurements | SiftedBits,
        name: str,
        allow_no_errors: bool = False,
        provenance: Provenance | None = None,
    ) -> None:
        self.recording = recording
        self.name = name
        self.provenance = provenance or Provenance()
        self.aligned = AlignedRecording()  # empty until the parties have sifted
        self.stuck_files: list[str] = []  # the words for each file that has stuck stretches
        self.public_before = 0  # the sifted bits that earlier runs disclosed
        self._position = 0
        self._party: Role = "alice"
        self._survey: Survey | None = None
        self._has_read = False
        self._allow_no_errors = allow_no_errors
        self._usage: Usage | None = None
        self._bits_differ = False
        self._corrections = self.provenance.corrections  # with the other party's, once aligned

    @property
    def is_spent(self) -> bool:
        return bool(self._usage and self._usage.is_spent)

    @property
    def may_be_one_file(self) -> bool:
        """Whether nothing that was compared tells the two parties' recordings apart."""
        return not (self.aligned.bases_differ or self._bits_differ or self._allow_no_errors)

    @property
    def rows(self) -> int:
        recording = self.recording
        return recording.length if isinstance(recording, SiftedBits) else len(recording)

    def survey(self, party: Role, has_epsilon: bool) -> Survey:
        """The health of the whole recording, which is tested only once."""
        if self._survey is None:
            self._party = party
            self._survey = source_health.survey(self.recording, party, has_epsilon)
        return self._survey

    def refuse(self, *objections: str | None) -> None:
        if objection := next(filter(None, objections), None):
            raise Aborted("refused", f"{self.name} {objection}")

    def offer(self, ours: Recording) -> Recording:
        """With what the other party has to name beside its ε."""
        stuck = describe(self._survey.stuck if self._survey else [])
        corrections = list(self.provenance.corrections) or None
        return ours.model_copy(update={"stuck": stuck, "corrections": corrections})

    def announce(self, round: Round) -> None:
        """Call it before saying which rows this party has."""
        if self.provenance.clicks:
            announcements = Announcements(round.store, *self.provenance.clicks)
            self.refuse(ANNOUNCED if announcements.start > -LARGEST_TIME else None)
            announcements.note(LARGEST_TIME)

    def parts_of(self, spans: Spans) -> Iterator[tuple["RecordingReader", Spans]]:
        """The files that hold these sifted bits, each with its own numbers for them."""
        yield self, spans

    def shares_bits_with(self, other: "RecordingReader") -> bool:
        return bool(self._usage and other._usage and self._usage.overlaps(other._usage))

    def align(
        self,
        round: Round,
        theirs: Recording,
        rows: Rows | None,
        compared: int,
        intensities: Intensities | None = None,
    ) -> None:
        """Take the `rows` that sifting kept of those `compared`, or a file of sifted bits whole."""
        if not self._has_read:
            self._load(round, rows, compared, intensities)
            other = theirs.stuck and f"{round.world.peer.title()}'s file {theirs.stuck}"
            self.stuck_files += [other] * bool(other)
            self._corrections = (*self.provenance.corrections, *(theirs.corrections or ()))
        elif rows is not None and not np.array_equal(rows, np.asarray(self.aligned.rows)):
            # The tags cover this connection's sifting alone. A relay that altered an earlier one
            # could have kept just the rows that it knows.
            self.refuse("was sifted differently on an earlier connection: a message was altered")
        self.exclude()
        round.note_sifted(self.aligned.length)

    def exclude(self, public: Spans = _NONE, stuck: Spans = _NONE, used_bits: int = 0) -> None:
        """Keep these sifted bits out of the key too."""
        aligned, whole = self.aligned, Spans.between(0, self.aligned.length)
        public, stuck = (aligned.public | public) & whole, (aligned.stuck | stuck) & whole
        used = (aligned.used | Spans.between(0, used_bits)) & whole
        self.aligned = replace(aligned, public=public, stuck=stuck, used=used)
        if not self._has_read:
            self.public_before = public.size
        is_sound = aligned.length - stuck.size >= _LEAST_SOUND_BITS
        if stuck and not (is_sound and len(stuck) <= MAX_STUCK_STRETCHES):
            raise Aborted("refused", f"{' and '.join(self.stuck_files)}, {NOT_SECRET}")
        if not self.aligned.usable:
            self.refuse("holds only bits that an earlier run used or made public; use a new one")

    def read(self, stretch: Stretch, terms: Terms) -> Sifted:
        spans, aligned = stretch.spans, self.aligned
        if not self._usage or spans.start < self._position or spans.stop > aligned.length:
            raise Aborted("refused", "that stretch of the recording is used, or past its end")
        self._has_read = True
        if isinstance(terms, Calibration):
            if spans & aligned.used:
                self.refuse("starts with bits of an earlier key, which must not be made public")
            self._usage.disclose(spans)
            self.exclude(public=spans)
            return aligned.take(spans)
        if objection := self.objection_to_key():
            raise objection
        for barred, cause in ((aligned.public, "were made public"), (aligned.stuck, "are stuck")):
            if found := spans & barred:
                self.refuse(f"has {found.size:,} sifted bits in that stretch that {cause}")
        has_epsilon = terms.stated_epsilon is not None
        if has_epsilon and self.provenance.is_calibration:
            self.refuse(_FITTED)
        self.refuse(
            source_health.to_round(self.recording, aligned, spans, self._party, has_epsilon)
        )
        self._position = spans.stop
        self._usage.spend(spans.stop)
        return aligned.take(spans, self._assumptions())

    def learn(self, calibration: RoundResult) -> None:
        self._bits_differ |= bool(calibration.counts and calibration.counts.qber)

    def objection_to_key(self) -> Aborted | None:
        if not self.may_be_one_file:
            return None
        return Aborted(
            "refused",
            f"{self.name} and the other party's file agree in "
            f"{'every basis and ' * bool(self.aligned.bases)}every bit that was compared, as "
            "when one file is given twice, and so cannot show an eavesdropper; give each party "
            "its own file, or, for a simulation without noise, give both --allow-no-errors",
        )

    def _load(
        self, round: Round, rows: Rows | None, compared: int, intensities: Intensities | None
    ) -> None:
        assert self._survey
        recording, stuck = self.recording, stuck_rows(self._survey.stuck)
        self.stuck_files = [f"{self.name} {describe(self._survey.stuck)}"] * bool(stuck)
        if isinstance(recording, SiftedBits):
            aligned = AlignedRecording(recording, stuck=stuck)
        elif rows is None or not len(rows):
            raise Aborted("refused", "the files have no row in the same basis; check the bases")
        else:
            compared += self.provenance.sifted_out
            bits, bases = Bits.pack(recording.bits[rows]), Bits.pack(recording.bases[rows])
            aligned = AlignedRecording(
                SiftedBits.of(bits), rows, bases, intensities, len(rows) < compared
            )
            aligned = replace(aligned, stuck=stuck.among(rows))
        usage = Usage(round.store, recording, aligned.bits, rows)
        self.refuse(usage.objection())
        self._usage, self.aligned = (
            usage,
            replace(aligned, public=usage.public, used=Spans.between(0, usage.used_bits)),
        )

    def _assumptions(self) -> tuple[str, ...]:
        unchecked = [assumptions.RECORDED, *self.provenance.assumptions]
        unchecked += [
            text for key, text in assumptions.CORRECTIONS.items() if key in self._corrections
        ]
        if self.aligned.bases is None:
            unchecked.append(assumptions.UNKNOWN_BASES)
        if not self.aligned.bases_differ:
            unchecked.append(assumptions.SIFTED_EARLIER)
        if not (self.aligned.bases_differ or self._bits_differ):
            unchecked.append(assumptions.NO_ERRORS)
        if self.stuck_files:
            unchecked.append(assumptions.STUCK_BY_ITSELF)
        return tuple(unchecked)
