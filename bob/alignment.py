"""Step 5 for a recording: Bob lists what he detected, and in which bases. No I/O."""

import numpy as np

from qke.common.bits import Bits
from qke.common.files.recordings.measurements import Measurements
from qke.common.limits import MAX_LIST
from qke.common.protocol import source_health
from qke.common.protocol.aligned_recording import Rows
from qke.common.protocol.messages import Aligned, Kept, RecordedBases, Recording
from qke.common.protocol.recording_offer import check_seal, index_digest, require_fit, seal
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.round import Round, Steps
from qke.common.protocol.wire import read_bits
from qke.common.security.health.runs import stuck_rows
from qke.common.settings import Rules
from qke.common.spans import Spans


def align(round: Round, alices: Recording, reader: RecordingReader, rules: Rules) -> Steps[None]:
    check_seal(round, alices)
    recording, survey = reader.recording, reader.survey("bob", rules.has_epsilon)
    ours = Recording(round=round.number, form="sifted", length=reader.rows)
    rows = numbers = to_index = None
    if isinstance(recording, Measurements):
        ours, numbers, to_index = _offer(round, recording, alices, stuck_rows(survey.stuck))
    require_fit(alices, ours, reader.name)
    reader.refuse(survey.objection, to_index)
    reader.announce(round)
    round.send(seal(round, reader.offer(ours)))
    if isinstance(recording, Measurements):
        rows = yield from _sift(round, recording, numbers)
    reader.align(round, alices, rows, ours.length)
    aligned, round.outcome = reader.aligned, "aligned"
    round.send(
        Aligned(
            round=round.number,
            public=aligned.public.edges,
            stuck=aligned.stuck.edges,
            used_bits=aligned.used.size,
        )
    )


def _offer(
    round: Round, table: Measurements, alices: Recording, stuck: Spans
) -> tuple[Recording, Rows | None, str | None]:
    """How the rows match, the numbers to send for that, and the objection to sending them.

    An index may tell which detector fired, so it is sent only where rows cannot match by order.
    """
    detected = table.detections.detected if table.detections else 0
    ours = Recording(round=round.number, form="table", length=len(table), detected=detected)
    is_as_long = alices.length in (table.listed, len(table))
    if table.has_index and table.index is not None:
        is_in_order = is_as_long and alices.index_digest in (b"", index_digest(round, table))
        if not is_in_order:
            objection = source_health.to_index(table, table.index, stuck)
            if not (objection and is_as_long):
                return ours.model_copy(update={"form": "indexed"}), table.index, objection
    if table.detections and alices.length == table.listed != len(table):
        places = table.detections.places
        objection = source_health.to_index(table, places, stuck)
        return ours.model_copy(update={"form": "places"}), places, objection
    # She lists just the rows that he kept, or else the lengths are wrong.
    return ours if is_as_long else ours.model_copy(update={"length": table.listed}), None, None


def _sift(round: Round, ours: Measurements, numbers: Rows | None) -> Steps[Rows]:
    gaps = np.empty(0, np.int64) if numbers is None else np.diff(numbers, prepend=0)
    parts = [np.empty(0, np.int64)]
    for start in range(0, len(ours), MAX_LIST):
        rows = slice(start, start + MAX_LIST)
        bases = Bits.pack(ours.bases[rows])
        round.send(
            RecordedBases(
                round=round.number,
                count=len(bases),
                index_gaps=gaps[rows].tolist(),
                bases=bases.data,
            )
        )
        kept = yield from round.expect(Kept)
        parts.append(
            start + np.flatnonzero(read_bits(kept.kept, len(bases)).unpack().view(np.bool_))
        )
    return np.concatenate(parts)
