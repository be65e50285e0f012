"""A series of recordings as one source: the files of a folder, or the parts of long time tags.

Each is aligned in a round of its own, and is then a *piece*. Another round joins the pieces that
wait, and rounds for key follow as on any recording. This holds what Alice and Bob share. No I/O.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import ClassVar

from qke.common.bits import Bits
from qke.common.coincidences.recording import TagRecording
from qke.common.errors import InputError
from qke.common.files.folder import File, Folder
from qke.common.protocol.joined_reader import JoinedReader
from qke.common.protocol.messages import FileKind, ProbedBits
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.round import Aborted, Result, Round, Steps
from qke.common.protocol.sealed_talk import SealedTalk
from qke.common.protocol.terms import Calibration, Stretch
from qke.common.protocol.wire import read_bits
from qke.common.protocol.world import Notice, World

Opened = RecordingReader | TagRecording
POLL_SECONDS = 0.5
_PROBED_BITS = 128


@dataclass(frozen=True)
class Series:
    """Without a `folder`, it is the one `file`."""

    kind: ClassVar[str] = "series"
    open: Callable[[Path], Opened]
    folder: Folder | None = None
    file: File | None = None

    def note(self, world: World, file: File, partner: str | None, reason: str | None) -> None:
        if self.folder:
            self.folder.note(file, partner, reason)
            fate = "is used" if reason is None else f"is set aside: {reason}"
            world.emit(Notice(f"{file.path.name!r} {fate}"))


def refusing_bad_files(steps: Steps[Result]) -> Steps[Result]:
    """A file that cannot be read ends its round, and not the service."""
    try:
        return (yield from steps)
    except InputError as error:
        raise Aborted("refused", str(error)) from None


def compare_kinds(talk: SealedTalk, opened: Opened) -> Steps[FileKind]:
    """Gives the other party's. Its seal shows that the other has finished measuring."""
    ours = FileKind(round=talk.round.number, window=None, channels=[], is_calibration=False)
    if isinstance(opened, TagRecording):
        detectors = opened.detectors
        ours = FileKind(
            round=talk.round.number,
            window=detectors.window,
            channels=[
                name[:16] for name, _ in sorted(detectors.channels.items(), key=itemgetter(1))
            ],
            is_calibration=opened.is_its_own_calibration,
        )
    theirs = yield from talk.swap(ours)
    if (ours.window is None) != (theirs.window is None):
        raise Aborted("refused", "only one party's file holds time tags; give both the same kind")
    if ours.window != theirs.window:
        raise Aborted(
            "refused",
            f"the apparatus files have windows of {ours.window:g} and {theirs.window:g}; give "
            "both parties one window, and times in one unit",
        )
    return theirs


def require_new(reader: RecordingReader, waiting: Iterable[RecordingReader]) -> None:
    """The store knows only of bits that were used or disclosed, and not of those that wait."""
    for other in waiting:
        if reader.shares_bits_with(other):
            reader.refuse(f"holds bits of {other.name} again, and each may serve only once")


def probe(talk: SealedTalk, readers: list[RecordingReader]) -> Steps[list[str | None]]:
    """Compare a few bits of each, so that one pair of wrong files spoils no others in a round."""
    probes = []
    for reader in readers:
        usable = reader.aligned.usable
        spans = usable.head(min(_PROBED_BITS, max(1, usable.size // 2)))
        probes.append(reader.read(Stretch.of(spans), Calibration(code=None)).bits)
    ours = Bits.join(probes)
    theirs = yield from talk.swap(ProbedBits(round=talk.round.number, bits=ours.data))
    errors = ours ^ read_bits(theirs.bits, len(ours))
    objections = []
    for bits in probes:
        wrong, errors = errors[: len(bits)].count(), errors[len(bits) :]
        objection = (
            f"{wrong} of {len(bits)} bits differ from the other party's, so no key can be made; "
            "check that the two files come from one run"
        )
        objections.append(objection if wrong > len(bits) / 5 + 2 else None)
    return objections


def as_one(round: Round, readers: list[RecordingReader]) -> RecordingReader:
    round.note_sifted(sum(reader.aligned.length for reader in readers))
    return readers[0] if len(readers) == 1 else JoinedReader(readers)
