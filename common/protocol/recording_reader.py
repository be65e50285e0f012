"""A party's recording in place of steps 1 to 4: it is read forwards, and feeds a pool once."""

from qke.common.bits import Bits
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.keys.reuse import Usage
from qke.common.protocol.messages import Recording
from qke.common.protocol.round import Aborted, Round
from qke.common.protocol.terms import Stretch


class RecordingReader:
    """Outlives connections, so that no bit is read twice."""

    def __init__(self, recording: Measurements | SiftedBits, name: str) -> None:
        self.recording = recording
        self.name = name
        self.position = 0
        self._sifted: SiftedBits | None = None
        self._usage: Usage | None = None

    @property
    def was_tried(self) -> bool:
        """Whether an earlier run made the start of this recording public, and went no further."""
        return bool(self._usage and self._usage.was_tried)

    @property
    def is_spent(self) -> bool:
        return bool(self._usage and self._usage.is_spent)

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

    def load_sifted(self, round: Round, sifted: SiftedBits) -> None:
        """Take the sifted bits, unless this store has had any of them before."""
        if not self.position:
            if not sifted.length:
                raise Aborted("refused", "the files have no row in the same basis; check the bases")
            _require_random(sifted, self.name)
            usage = Usage(round.store, self.recording, sifted)
            if objection := usage.objection():
                raise Aborted("refused", f"{self.name} {objection}")
            self._sifted, self._usage = sifted, usage
        round.report.outcome, round.report.sifted_bits = "aligned", self.length

    def read(self, round: Round, stretch: Stretch, for_key: bool) -> Bits:
        stop = stretch.start + stretch.count
        if (
            not (self._sifted and self._usage)
            or stretch.start < self.position
            or stop > self.length
        ):
            raise Aborted("refused", "that stretch of the recording is used, or past its end")
        self.position = stop
        if for_key or self._usage.is_spent:
            self._usage.spend(stop)
        elif not stretch.start:
            self._usage.disclose(stop)
        return self._sifted.read(stretch.start, stretch.count)


def _require_random(sifted: SiftedBits, name: str) -> None:
    """Two files of zeros agree perfectly, and would pass every other check."""
    start = sifted.read(0, min(sifted.length, 1 << 20))
    share = start.count() / len(start)
    if len(start) >= 1000 and not 1 / 3 <= share <= 2 / 3:
        raise Aborted(
            "refused",
            f"{share:.0%} of the bits of {name} are 1, and key from such bits is not secret; "
            "check the format and the column",
        )


def read_stretch(
    round: Round, reader: RecordingReader | None, stretch: Stretch, for_key: bool
) -> Bits:
    if reader is None:
        raise Aborted("refused", "only one party has a recording; give both --raw")
    return reader.read(round, stretch, for_key)


def require_fit(alice: Recording, bob: Recording, name: str) -> None:
    """`name` is that of the caller's own file."""
    if (alice.form == "sifted") != (bob.form == "sifted"):
        sifted, other = ("Alice", "Bob") if alice.form == "sifted" else ("Bob", "Alice")
        raise Aborted(
            "refused",
            f"{name} and the other party's file differ in kind: {sifted}'s holds sifted bits and "
            f"{other}'s has bases; give both the same kind",
        )
    if bob.form != "indexed" and alice.length != bob.length:
        unit, remedy = (
            ("bits", "") if bob.form == "sifted" else ("rows", ", or give Bob's an index")
        )
        raise Aborted(
            "refused",
            f"{name} and the other party's file have unequal lengths: Alice's holds "
            f"{alice.length:,} {unit} and Bob's {bob.length:,}; use the files of one run{remedy}",
        )
