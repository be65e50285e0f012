"""Step 5 for a recording: Bob lists what he detected, and in which bases. No I/O."""

import numpy as np

from qke.common.bits import Bits
from qke.common.files.recordings.measurements import Measurements
from qke.common.limits import MAX_LIST
from qke.common.protocol.messages import Aligned, Kept, RecordedBases, Recording
from qke.common.protocol.recording_reader import RecordingReader, Rows, check_seal, require_fit
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.wire import read_bits


def align(round: Round, alices: Recording, reader: RecordingReader | None) -> Steps[None]:
    if reader is None:
        raise Aborted("refused", "Alice has a recording and Bob has none; give both --raw")
    ours, recording, rows = reader.describe(round), reader.recording, None
    check_seal(round, alices)
    require_fit(alices, ours, reader.name)
    round.send(ours)
    if isinstance(recording, Measurements):
        rows = yield from _sift(round, recording)
    reader.load_sifted(round, rows, ours.length)
    round.send(Aligned(round=round.number, public_bits=reader.public_bits))


def _sift(round: Round, ours: Measurements) -> Steps[Rows]:
    gaps = np.diff(np.arange(len(ours)) if ours.index is None else ours.index, prepend=0)
    parts = [np.empty(0, np.int64)]
    for start in range(0, len(ours), MAX_LIST):
        rows = slice(start, start + MAX_LIST)
        bases = Bits.pack(ours.bases[rows])
        round.send(
            RecordedBases(round=round.number, index_gaps=gaps[rows].tolist(), bases=bases.data)
        )
        kept = yield from round.expect(Kept)
        parts.append(start + np.flatnonzero(read_bits(kept.kept, len(bases)).unpack()))
    return np.concatenate(parts)
