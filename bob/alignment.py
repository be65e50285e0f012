"""Step 5 for a recording: Bob lists what he detected, and in which bases. No I/O."""

from dataclasses import replace

import numpy as np

from qke.common.bits import Bits
from qke.common.files.recordings.measurements import Detections, Measurements
from qke.common.limits import MAX_LIST
from qke.common.protocol.aligned_recording import Rows
from qke.common.protocol.messages import Aligned, Kept, RecordedBases, Recording
from qke.common.protocol.recording_reader import RecordingReader, check_seal, require_fit, seal
from qke.common.protocol.round import Round, Steps
from qke.common.protocol.wire import read_bits


def align(round: Round, alices: Recording, reader: RecordingReader) -> Steps[None]:
    ours, recording, rows = reader.describe(round), reader.recording, None
    check_seal(round, alices)
    if isinstance(recording, Measurements) and recording.detections:
        recording, ours = _place_detections(round, recording, recording.detections, alices, ours)
    require_fit(alices, ours, reader.name)
    round.send(ours)
    if isinstance(recording, Measurements):
        rows = yield from _sift(round, recording)
    reader.align(round, rows, ours.length)
    round.send(Aligned(round=round.number, public_bits=reader.aligned.public_bits))


def _place_detections(
    round: Round, table: Measurements, detections: Detections, alices: Recording, ours: Recording
) -> tuple[Measurements, Recording]:
    """Match the rows as they would have matched with the lost ones still among them."""
    has_index = "index" in table.columns_used
    if has_index and (alices.form == "indexed" or alices.length != detections.listed):
        return table, ours
    if alices.length == detections.listed:
        ours = Recording(round=round.number, form="places", length=len(table))
        return replace(table, index=detections.places), seal(round, ours)
    # Either she lists only what he detected, or the lengths are wrong.
    length = len(table) if alices.length == len(table) else detections.listed
    ours = Recording(round=round.number, form="table", length=length)
    return replace(table, index=None), seal(round, ours)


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
