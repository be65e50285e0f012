"""Step 5 for a recording: Alice finds Bob's rows among her own, and compares bases. No I/O."""

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.protocol.messages import Aligned, Kept, RecordedBases, Recording
from qke.common.protocol.recording_reader import RecordingReader, require_fit
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.wire import read_bits


def align(round: Round, reader: RecordingReader) -> Steps[None]:
    ours, recording = reader.describe(round), reader.recording
    round.send(ours)
    bobs = yield from round.expect(Recording)
    require_fit(ours, bobs, reader.name)
    if isinstance(recording, Measurements):
        recording = yield from _sift(round, recording, bobs, reader.name)
    yield from round.expect(Aligned)
    reader.load_sifted(round, recording)


def _sift(round: Round, ours: Measurements, bobs: Recording, name: str) -> Steps[SiftedBits]:
    # Unless Bob's index says otherwise, two files of one length match row by row.
    by_row = bobs.form == "table" or (ours.index is None and bobs.length == len(ours))
    parts, rows, last_index = [], 0, 0
    while rows < bobs.length:
        part = yield from round.expect(RecordedBases)
        count = len(part.index_gaps)
        index = np.cumsum(np.array(part.index_gaps, np.int64)) + last_index
        earlier = np.concatenate(([last_index], index[:-1]))
        if rows + count > bobs.length or (index <= earlier)[not rows :].any():
            raise PeerError("recorded rows out of order, or more than were announced")
        places = np.arange(rows, rows + count) if by_row else _places(ours, index, name)
        kept = ours.bases[places] == read_bits(part.bases, count).unpack()
        round.send(Kept(round=round.number, kept=Bits.pack(kept).data))
        parts.append(Bits.pack(ours.bits[places[kept]]))
        rows, last_index = rows + count, int(index[-1])
    round.report.qubits_sent, round.report.qubits_detected = len(ours), bobs.length
    return SiftedBits.of(Bits.join(parts))


def _places(ours: Measurements, index: NDArray[np.int64], name: str) -> NDArray[np.int64]:
    if ours.index is None:
        places, missing = index, (index < 0) | (index >= len(ours))
        remedy = "her rows count from 0 unless her file has an index too"
    else:
        places = np.minimum(np.searchsorted(ours.index, index), len(ours) - 1)
        missing = ours.index[places] != index
        remedy = "use the two files of one run, numbered alike"
    if missing.any():
        raise Aborted(
            "refused",
            f"Alice's {name} lacks the index {index[missing][0]}, which Bob's file has; {remedy}",
        )
    return places
