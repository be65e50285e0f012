"""A party's recording in place of steps 1 to 4: it is read forwards, and feeds a pool once."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qke.common.bits import Bits
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.keys.reuse.usage import Usage
from qke.common.protocol import source_health, wire
from qke.common.protocol.aligned_recording import AlignedRecording, Rows
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.messages import Recording
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted, Round
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Calibration, Stretch, Terms
from qke.common.protocol.world import Role
from qke.common.security import assumptions


class RecordingReader:
    """Outlives connections, so that no bit is read twice."""

    kind = "recording"

    def __init__(
        self, recording: Measurements | SiftedBits, name: str, allow_no_errors: bool = False
    ) -> None:
        self.recording = recording
        self.name = name
        self.aligned = AlignedRecording()  # empty until the parties have sifted
        self.position = 0
        self._allow_no_errors = allow_no_errors
        self._usage: Usage | None = None
        self._bits_differ = False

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

    def describe(self, round: Round) -> Recording:
        if isinstance(self.recording, SiftedBits):
            ours = Recording(round=round.number, form="sifted", length=self.rows)
        else:
            is_plain = self.recording.index is None
            ours = Recording(
                round=round.number, form="table" if is_plain else "indexed", length=self.rows
            )
        return seal(round, ours)

    def refuse(self, *objections: str | None) -> None:
        self.check(objections)

    def check(self, objections: Iterable[str | None]) -> None:
        if objection := next(filter(None, objections), None):
            raise Aborted("refused", f"{self.name} {objection}")

    def align(
        self,
        round: Round,
        rows: Rows | None,
        compared: int,
        intensities: Intensities | None = None,
        public_bits: int = 0,
    ) -> None:
        """Take the `rows` that sifting kept of those `compared`, or a file of sifted bits whole.

        `public_bits` are those that the other party knows to have been disclosed.
        """
        aligned = self.aligned
        if not self.position:
            aligned = self._load(round, rows, compared)
        elif rows is not None and not np.array_equal(rows, np.asarray(aligned.rows)):
            # The tags cover this connection's sifting alone. A relay that altered an earlier one
            # could have kept just the rows that it knows.
            self.refuse("was sifted differently on an earlier connection: a message was altered")
        public_bits = min(max(aligned.public_bits, public_bits), aligned.length)
        self.aligned = replace(aligned, intensities=intensities, public_bits=public_bits)
        round.outcome = "aligned"
        round.note_sifted(aligned.length)

    def read(self, stretch: Stretch, terms: Terms) -> Sifted:
        start, stop, aligned = stretch.start, stretch.start + stretch.count, self.aligned
        if not self._usage or start < self.position or stop > aligned.length:
            raise Aborted("refused", "that stretch of the recording is used, or past its end")
        for_key = not isinstance(terms, Calibration)
        if for_key and (objection := self.objection_to_key()):
            raise objection
        if for_key and start < aligned.public_bits:
            self.refuse(f"starts with {aligned.public_bits:,} sifted bits that were made public")
        self.position = stop
        if for_key or self._usage.is_spent:
            self._usage.spend(stop)
        else:
            self._usage.disclose(stop)
        return aligned.stretch(start, stop, self._assumptions())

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

    def _load(self, round: Round, rows: Rows | None, compared: int) -> AlignedRecording:
        recording = self.recording
        if isinstance(recording, SiftedBits):
            aligned = AlignedRecording(recording)
        elif rows is None or not len(rows):
            raise Aborted("refused", "the files have no row in the same basis; check the bases")
        else:
            bits, bases = Bits.pack(recording.bits[rows]), Bits.pack(recording.bases[rows])
            aligned = AlignedRecording(SiftedBits.of(bits), rows, bases, None, len(rows) < compared)
        self.check(source_health.of_either_file(recording, aligned.bits))
        usage = Usage(round.store, recording, aligned.bits, rows)
        self.refuse(usage.objection())
        self._usage = usage
        return replace(aligned, public_bits=usage.public_bits)

    def _assumptions(self) -> tuple[str, ...]:
        unchecked = [assumptions.RECORDED]
        if self.aligned.bases is None:
            unchecked.append(assumptions.UNKNOWN_BASES)
        if not self.aligned.bases_differ:
            unchecked.append(assumptions.SIFTED_EARLIER)
        if not (self.aligned.bases_differ or self._bits_differ):
            unchecked.append(assumptions.NO_ERRORS)
        return tuple(unchecked)


def seal(round: Round, ours: Recording) -> Recording:
    return wire.sealed(ours, *_seal_of(round, round.world.role))


def check_seal(round: Round, theirs: Recording) -> None:
    wire.check_seal(theirs, *_seal_of(round, round.world.peer))


def _seal_of(round: Round, sender: Role) -> tuple[bytes, bytes]:
    """The secret, and a context that names this connection and the sender."""
    return bytes.fromhex(round.store.state.secret), round.connection + f"{sender} has".encode()


def require_fit(alice: Recording, bob: Recording, name: str) -> None:
    """`name` is that of the caller's own file."""
    if (alice.form == "sifted") != (bob.form == "sifted"):
        sifted, other = ("Alice", "Bob") if alice.form == "sifted" else ("Bob", "Alice")
        raise Aborted(
            "refused",
            f"{name} and the other party's file differ in kind: {sifted}'s holds sifted bits and "
            f"{other}'s has bases; give both the same kind",
        )
    if bob.form in ("sifted", "table") and alice.length != bob.length:
        unit, remedy = (
            ("bits", "") if bob.form == "sifted" else ("rows", ", or give Bob's an index")
        )
        raise Aborted(
            "refused",
            f"{name} and the other party's file have unequal lengths: Alice's holds "
            f"{alice.length:,} {unit} and Bob's {bob.length:,}; use the files of one run{remedy}",
        )
