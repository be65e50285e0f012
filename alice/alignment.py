"""Step 5 for a recording: Alice finds Bob's rows among her own, and compares bases. No I/O."""

import numpy as np

from qke.alice.recorded_pulses import recorded_decoys
from qke.common.bits import Bits
from qke.common.errors import PeerError
from qke.common.files.recordings.measurements import Measurements
from qke.common.protocol import source_health
from qke.common.protocol.aligned_recording import Rows
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.messages import Aligned, Kept, RecordedBases, Recording
from qke.common.protocol.recording_reader import RecordingReader, check_seal, require_fit
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.wire import read_bits
from qke.common.settings import Rules


def align(round: Round, reader: RecordingReader, rules: Rules) -> Steps[None]:
    ours, recording, rows = reader.describe(round), reader.recording, None
    round.send(ours)
    bobs = yield from round.expect(Recording)
    check_seal(round, bobs)
    require_fit(ours, bobs, reader.name)
    decoys = recorded_decoys(reader, rules, lists_all_pulses=ours.length > bobs.length)
    if isinstance(recording, Measurements):
        reader.check(source_health.of_signals_sent(recording))
        rows = yield from _sift(round, recording, bobs, reader, rules)
    aligned = yield from round.expect(Aligned)
    reader.check(source_health.of_alices_bits(recording, rules.traits.states_epsilon))
    intensities = None
    if decoys and isinstance(recording, Measurements) and recording.intensities is not None:
        intensities = Intensities.of_levels(decoys, recording.intensities[rows])
    source_health.check_intensities(intensities)
    reader.align(round, rows, bobs.length, intensities, aligned.public_bits)


def _sift(
    round: Round, ours: Measurements, bobs: Recording, reader: RecordingReader, rules: Rules
) -> Steps[Rows]:
    # Unless Bob's index says otherwise, two files of one length match row by row.
    by_row = bobs.form == "table" or (ours.index is None and bobs.length == len(ours))
    her_index = None if bobs.form == "places" else ours.index
    parts, rows, last_index, detected_in_x = [np.empty(0, np.int64)], 0, 0, 0
    while rows < bobs.length:
        part = yield from round.expect(RecordedBases)
        count = len(part.index_gaps)
        index = np.cumsum(np.array(part.index_gaps, np.int64)) + last_index
        earlier = np.concatenate(([last_index], index[:-1]))
        if rows + count > bobs.length or (index <= earlier)[not rows :].any():
            raise PeerError("recorded rows out of order, or more than were announced")
        places = np.arange(rows, rows + count)
        if not by_row:
            places = _places(her_index, len(ours), index, reader.name)
        bases = ours.bases[places]
        detected_in_x += int(np.count_nonzero(bases))
        kept = bases == read_bits(part.bases, count).unpack()
        round.send(Kept(round=round.number, kept=Bits.pack(kept).data))
        parts.append(places[kept])
        rows, last_index = rows + count, int(index[-1])
    round.report.qubits_sent, round.report.qubits_detected = len(ours), bobs.length
    if rules.traits.states_epsilon:
        reader.check(source_health.of_losses(ours, rows, detected_in_x))
    return np.concatenate(parts)


def _places(hers: Rows | None, length: int, index: Rows, name: str) -> Rows:
    if hers is None:
        places, missing = index, (index < 0) | (index >= length)
        remedy = "her rows count from 0 unless her file has an index too"
    else:
        places = np.minimum(np.searchsorted(hers, index), length - 1)
        missing = hers[places] != index
        remedy = "use the two files of one run, numbered alike"
    if missing.any():
        raise Aborted(
            "refused",
            f"Alice's {name} lacks the index {index[missing][0]}, which Bob's file has; {remedy}",
        )
    return places
