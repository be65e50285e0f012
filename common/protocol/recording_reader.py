"""A party's recording in place of steps 1 to 4: it is read forwards, and feeds a pool once."""

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Bits
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.keys.reuse.usage import Usage
from qke.common.protocol import wire
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.messages import Recording
from qke.common.protocol.result import RoundResult
from qke.common.protocol.round import Aborted, Round
from qke.common.protocol.sifting import Sifted
from qke.common.protocol.terms import Stretch
from qke.common.protocol.world import Role
from qke.common.security import assumptions, source_checks

Rows = NDArray[np.int64]
CHECKED_BITS = 1 << 20


class RecordingReader:
    """Outlives connections, so that no bit is read twice."""

    def __init__(
        self, recording: Measurements | SiftedBits, name: str, allow_no_errors: bool = False
    ) -> None:
        self.recording = recording
        self.name = name
        self.position = 0
        self.public_bits = 0  # the first sifted bits, which an earlier run disclosed
        self.z_share: float | None = None  # of the sifted bits
        self.intensities: Intensities | None = None  # of the sifted bits, in Alice's table
        self._allow_no_errors = allow_no_errors
        self._sifted: SiftedBits | None = None
        self._bases: Bits | None = None
        self._rows: Rows | None = None
        self._usage: Usage | None = None
        self._bases_differ = self._bits_differ = False

    @property
    def is_spent(self) -> bool:
        return bool(self._usage and self._usage.is_spent)

    @property
    def may_be_one_file(self) -> bool:
        """Whether nothing that was compared tells the two parties' recordings apart."""
        return not (self._bases_differ or self._bits_differ or self._allow_no_errors)

    @property
    def length(self) -> int:
        return self._sifted.length if self._sifted else 0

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
        if objection := next(filter(None, objections), None):
            raise Aborted("refused", f"{self.name} {objection}")

    def load_sifted(self, round: Round, rows: Rows | None, compared: int) -> None:
        """Take the `rows` that sifting kept of those `compared`, or a file of sifted bits whole."""
        if not self.position:
            self._load(round, rows)
            self._bases_differ = rows is not None and len(rows) < compared
        elif rows is not None and not np.array_equal(rows, np.asarray(self._rows)):
            # The tags cover this connection's sifting alone. A relay that altered an earlier one
            # could have kept just the rows that it knows.
            self.refuse("was sifted differently on an earlier connection: a message was altered")
        round.outcome = "aligned"
        round.note_sifted(self.length)

    def read(self, stretch: Stretch, for_key: bool) -> Sifted:
        start, stop = stretch.start, stretch.start + stretch.count
        if not (self._sifted and self._usage) or start < self.position or stop > self.length:
            raise Aborted("refused", "that stretch of the recording is used, or past its end")
        if for_key and (objection := self.objection_to_key()):
            raise objection
        if for_key and start < self.public_bits:
            self.refuse(f"starts with {self.public_bits:,} sifted bits that were made public")
        self.position = stop
        if for_key or self._usage.is_spent:
            self._usage.spend(stop)
        else:
            self._usage.disclose(stop)
        bases = self._bases and self._bases[start:stop]
        levels = self.intensities and self.intensities.map(lambda part: part[start:stop])
        return Sifted(self._sifted.read(start, stretch.count), bases, levels, self._assumptions())

    def learn(self, calibration: RoundResult) -> None:
        self._bits_differ |= bool(calibration.counts and calibration.counts.qber)

    def objection_to_key(self) -> Aborted | None:
        if not self.may_be_one_file:
            return None
        return Aborted(
            "refused",
            f"{self.name} and the other party's file agree in "
            f"{'every basis and ' * (self._bases is not None)}every bit that was compared, as "
            "when one file is given twice, and so cannot show an eavesdropper; give each party "
            "its own file, or, for a simulation without noise, give both --allow-no-errors",
        )

    def _load(self, round: Round, rows: Rows | None) -> None:
        recording = self.recording
        if isinstance(recording, SiftedBits):
            sifted = recording
        elif rows is None or not len(rows):
            raise Aborted("refused", "the files have no row in the same basis; check the bases")
        else:
            sifted = SiftedBits.of(Bits.pack(recording.bits[rows]))
            self._bases, self._rows = Bits.pack(recording.bases[rows]), rows
            self.z_share = 1 - self._bases.count() / len(rows)
        opening = sifted.read(0, min(sifted.length, CHECKED_BITS)).unpack()
        self.refuse(source_checks.lopsided(opening, "bits"))
        if isinstance(recording, Measurements):
            # Eve needs to predict only one party's bases, and measure in those.
            self.refuse(source_checks.patterned(recording.bases, "bases"))
        usage = Usage(round.store, recording, sifted, rows)
        self.refuse(usage.objection())
        self._sifted, self._usage, self.public_bits = sifted, usage, usage.public_bits

    def _assumptions(self) -> tuple[str, ...]:
        unchecked = [assumptions.RECORDED]
        if self._bases is None:
            unchecked.append(assumptions.UNKNOWN_BASES)
        if not self._bases_differ:
            unchecked.append(assumptions.SIFTED_EARLIER)
        if not (self._bases_differ or self._bits_differ):
            unchecked.append(assumptions.NO_ERRORS)
        return tuple(unchecked)


def require_reader(reader: RecordingReader | None) -> RecordingReader:
    if reader is None:
        raise Aborted("refused", "only one party has a recording; give both --raw")
    return reader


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
