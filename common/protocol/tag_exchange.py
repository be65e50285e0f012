"""What Alice and Bob each do to turn time tags into sifted bits, a part at a time. No I/O.

A long file goes in parts, since a transcript has to be kept until tags have covered it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from qke.common.coincidences.recording import TagRecording
from qke.common.errors import PeerError
from qke.common.files.recordings.measurements import Measurements
from qke.common.files.tags.tag_file import LARGEST_TIME, Codes, Tags, Times
from qke.common.keys.reuse.announcements import ANNOUNCED, Announcements
from qke.common.keys.state import Store
from qke.common.protocol.messages import ClickTimes, FileKind
from qke.common.protocol.recording_reader import Provenance, RecordingReader
from qke.common.protocol.round import Aborted, Steps
from qke.common.protocol.sealed_talk import SealedTalk
from qke.common.security import assumptions

# A part has at most about so many of Bob's clicks.
PART_CLICKS = 5_500_000


class TagExchange(ABC):
    def __init__(self, recording: TagRecording, store: Store, theirs: FileKind) -> None:
        self.recording, self.name = recording, recording.file.path.name
        self.has_more = True  # whether another part can follow
        self.assumptions: tuple[str, ...] = assumptions.TIME_TAGS
        self.pairs = 0  # in the latest part
        self._is_calibration = recording.is_its_own_calibration or theirs.is_calibration
        self.refuse(recording.objection())
        cleaning = recording.cleaning
        slack = max(map(abs, cleaning.delays)) + cleaning.dither
        self.announcements = Announcements(store, recording.landmarks, recording.identity(), slack)
        if self.announcements.start >= recording.last_time:
            self.refuse(ANNOUNCED)
        self.events = self._events(bytes.fromhex(store.state.secret))

    def refuse(self, objection: str | None) -> None:
        if objection:
            raise Aborted("refused", f"{self.name} {objection}")

    def next_part(self, talk: SealedTalk) -> Steps[RecordingReader]:
        # After an abort in the middle, the parties are no longer at the same click.
        self.has_more, sifted = False, [np.empty(0, np.uint8)]
        self.has_more = yield from self._exchange(talk, sifted)
        states = self.recording.detectors.correlated(np.concatenate(sifted))
        if not len(states):
            self.refuse("has no pair in the same basis; check `channels` and `window`")
        origin = Provenance(
            self.assumptions, self.pairs - len(states), is_calibration=self._is_calibration
        )
        return RecordingReader(
            Measurements(states & np.uint8(1), states >> np.uint8(1)), self.name, provenance=origin
        )

    @abstractmethod
    def _exchange(self, talk: SealedTalk, sifted: list[Codes]) -> Steps[bool]:
        """Add the states of the pairs whose bases agree, and say whether the file goes on."""

    def _events(self, secret: bytes) -> Iterator[Tags]:
        for events in self.recording.events(secret):
            yield events[int(np.searchsorted(events.times, self.announcements.start, "right")) :]


def encode_gaps(steps: Times) -> tuple[int, bytes]:
    """In as few bytes each as the longest needs."""
    gaps = np.diff(steps).astype("<u8")
    size = max(1, (int(gaps.max(initial=0)).bit_length() + 7) // 8)
    return size, gaps.view(np.uint8).reshape(-1, 8)[:, :size].tobytes()


def decode_times(message: ClickTimes, step: int) -> Times:
    if len(message.gaps) != max(0, message.count - 1) * message.gap_bytes:
        raise PeerError("times that do not match their count")
    gaps = np.zeros((message.count, 8), np.uint8)
    gaps[1:, : message.gap_bytes] = np.frombuffer(message.gaps, np.uint8).reshape(
        -1, message.gap_bytes
    )
    steps = gaps.view("<u8")[:, 0]
    if (abs(message.first) + steps.sum(dtype=np.float64)) * step > 1.5 * LARGEST_TIME:
        raise PeerError("times past the limit")
    return (message.first + np.cumsum(steps, dtype=np.int64)) * step
