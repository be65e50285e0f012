"""Step 5 for a recording: Bob lists what he detected, and in which bases. No I/O."""

import numpy as np

from qke.common.bits import Bits
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.limits import MAX_LIST
from qke.common.protocol.messages import Aligned, Kept, RecordedBases, Recording
from qke.common.protocol.recording_reader import RecordingReader, require_fit
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.wire import read_bits


def align(round: Round, alices: Recording, reader: RecordingReader | None) -> Steps[None]:
    if reader is None:
        raise Aborted("refused", "Alice has a recording and Bob has none; give both --raw")
    ours, recording = reader.describe(round), reader.recording
    require_fit(alices, ours, reader.name)
    round.send(ours)
    if isinstance(recording, Measurements):
        recording = yield from _sift(round, recording)
    reader.load_sifted(round, recording)
    round.send(Aligned(round=round.number))


def _sift(round: Round, ours: Measurements) -> Steps[SiftedBits]:
    gaps = np.diff(np.arange(len(ours)) if ours.index is None else ours.index, prepend=0)
    parts = []
    for start in range(0, len(ours), MAX_LIST):
        rows = slice(start, start + MAX_LIST)
        bases = Bits.pack(ours.bases[rows])
        round.send(
            RecordedBases(round=round.number, index_gaps=gaps[rows].tolist(), bases=bases.data)
        )
        kept = yield from round.expect(Kept)
        parts.append(Bits.pack(ours.bits[rows][read_bits(kept.kept, len(bases)).unpack() == 1]))
    return SiftedBits.of(Bits.join(parts))
