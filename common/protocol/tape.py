"""A party's recording in place of steps 1 to 4: it is read forwards, and feeds a pool once."""

import numpy as np

from qke.common.bits import BitArray
from qke.common.files.marks import lookalike_marks, recording_marks
from qke.common.files.recorded import Measurements, SiftedBits
from qke.common.protocol.messages import Recording
from qke.common.protocol.round import Aborted, Round
from qke.common.protocol.terms import Stretch


class Tape:
    """Outlives connections, so that no bit is read twice."""

    def __init__(self, recording: Measurements | SiftedBits, name: str) -> None:
        self.recording = recording
        self.name = name
        self.position = 0
        self._sifted: SiftedBits | None = None
        self._mark_positions = self._marks = np.empty(0, np.int64)

    @property
    def length(self) -> int:
        return self._sifted.length if self._sifted else 0

    @property
    def rows(self) -> int:
        recording = self.recording
        return recording.length if isinstance(recording, SiftedBits) else len(recording)

    def describe(self, round: Round) -> Recording:
        if isinstance(self.recording, SiftedBits):
            return Recording(round=round.number, form="sifted", length=self.rows)
        is_plain = self.recording.index is None
        return Recording(
            round=round.number, form="table" if is_plain else "indexed", length=self.rows
        )

    def wind(self, round: Round, sifted: SiftedBits) -> None:
        """Take the sifted bits, unless this store has had any of them before."""
        if not self.position:
            secret = bytes.fromhex(round.store.books.secret)
            self._mark_positions, self._marks = recording_marks(sifted, secret)
            forms = np.concatenate((self._marks, lookalike_marks(sifted, secret)))
            if round.store.known_marks(forms.tolist()):
                raise Aborted(
                    "refused",
                    f"{self.name} has fed this pool before, in whole or in part, perhaps under "
                    "another name or in another form; use a new recording",
                )
            if not sifted.length:
                raise Aborted("refused", "the files have no row in the same basis; check the bases")
            self._sifted = sifted
        round.report.outcome, round.report.sifted_bits = "aligned", self.length

    def read(self, round: Round, stretch: Stretch, for_key: bool) -> BitArray:
        stop = stretch.start + stretch.count
        if not self._sifted or stretch.start < self.position or stop > self.length:
            raise Aborted("refused", "that stretch of the recording is used, or past its end")
        self.position = stop
        # A calibration alone leaves no mark, so that files that were misaligned can be mended.
        if for_key:
            passed = int(np.searchsorted(self._mark_positions, stop))
            with round.store.transaction():
                round.store.add_marks(self._marks[:passed].tolist())
            self._mark_positions, self._marks = self._mark_positions[passed:], self._marks[passed:]
        return self._sifted.read(stretch.start, stretch.count).unpack()


def read_stretch(round: Round, tape: Tape | None, stretch: Stretch, for_key: bool) -> BitArray:
    if tape is None:
        raise Aborted("refused", "only one party has a recording; give both --raw")
    return tape.read(round, stretch, for_key)


def require_fit(alice: Recording, bob: Recording) -> None:
    if (alice.form == "sifted") != (bob.form == "sifted"):
        sifted, other = ("Alice", "Bob") if alice.form == "sifted" else ("Bob", "Alice")
        raise Aborted(
            "refused",
            f"{sifted}'s file holds sifted bits and {other}'s has bases; give both the same kind",
        )
    if "indexed" not in (alice.form, bob.form) and alice.length != bob.length:
        unit, remedy = ("bits", "") if alice.form == "sifted" else ("rows", ", or add an index")
        raise Aborted(
            "refused",
            f"the files have unequal lengths: Alice's holds {alice.length:,} {unit} and Bob's "
            f"{bob.length:,}; use the two files of one run{remedy}",
        )
    if (alice.form, bob.form) == ("indexed", "table") and alice.length != bob.length:
        raise Aborted(
            "refused",
            f"the files have unequal lengths: Alice's holds {alice.length:,} rows and Bob's "
            f"{bob.length:,}; give Bob's an index too",
        )
