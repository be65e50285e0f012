"""Step 5 for a recording: Alice finds Bob's rows among her own, and compares bases. No I/O."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qke.alice.recorded_pulses import misfit, recorded_decoys
from qke.common.bits import BitArray, Bits
from qke.common.errors import PeerError
from qke.common.files.recordings.measurements import Measurements
from qke.common.protocol import source_health
from qke.common.protocol.aligned_recording import Rows
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.messages import Aligned, Kept, RecordedBases, Recording
from qke.common.protocol.recording_offer import check_seal, index_digest, require_fit, seal
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.round import Aborted, Round, Steps
from qke.common.protocol.wire import read_bits
from qke.common.security.health.runs import stuck_rows
from qke.common.settings import Rules
from qke.common.spans import Spans

_OF_DETECTORS = ("uniform bits", "bits in windows", "dead time", "independent rows")


@dataclass(frozen=True, repr=False)
class _Detected:
    """Alice's rows that Bob has too, his bases there, and those rows where hers are the same."""

    rows: Rows
    bobs_bases: BitArray
    sifted_rows: Rows


def align(round: Round, reader: RecordingReader, rules: Rules) -> Steps[None]:
    recording, survey = reader.recording, reader.survey("alice", rules.has_epsilon)
    # A table of just Bob's clicks shows his detectors' faults, until his veto or thinning has
    # taken rows out of it. Those tests then wait for the rows that he has kept.
    waiting = _OF_DETECTORS if reader.provenance.has_apparatus else ()
    reader.refuse(*(verdict for test, verdict in survey.verdicts.items() if test not in waiting))
    ours = Recording(round=round.number, form="sifted", length=reader.rows)
    if isinstance(recording, Measurements):
        ours = Recording(
            round=round.number,
            form="indexed" if recording.has_index else "table",
            length=recording.listed,
            index_digest=index_digest(round, recording),
        )
    round.send(seal(round, reader.offer(ours)))
    bobs = yield from round.expect(Recording)
    check_seal(round, bobs)
    require_fit(ours, bobs, reader.name)
    lists_all = ours.length > max(bobs.length, bobs.detected)
    reader.refuse(survey.objection if lists_all else None)
    reader.announce(round)
    decoys = recorded_decoys(reader, rules, lists_all)
    rows, compared, intensities = None, 0, None
    if isinstance(recording, Measurements):
        found = yield from _sift(round, recording, bobs, reader.name)
        rows, compared = found.sifted_rows, len(found.rows)
        if survey.objection:
            kept = recording.keeping(found.rows)
            reader.refuse(source_health.survey(kept, "alice", rules.has_epsilon).objection)
        if decoys and recording.intensities is not None:
            intensities = Intensities.of_levels(decoys, recording.intensities[rows])
    aligned = yield from round.expect(Aligned)
    if isinstance(recording, Measurements) and rules.has_epsilon:
        stuck = stuck_rows(survey.stuck)
        reader.refuse(source_health.to_detections(recording, found.rows, found.bobs_bases, stuck))
    reader.align(round, bobs, rows, compared, intensities)
    reader.exclude(Spans.of_edges(aligned.public), Spans.of_edges(aligned.stuck), aligned.used_bits)
    # Before the calibration, the error rate could be any.
    if objection := misfit(reader, reader.aligned.usable, qber=0.5):
        raise objection
    round.outcome = "aligned"


def _sift(round: Round, ours: Measurements, bobs: Recording, name: str) -> Steps[_Detected]:
    # Bob's numbers are indexes only if both have one. Otherwise they count the rows of her file.
    is_by_index = bobs.form == "indexed" and ours.has_index
    hers = ours.index if is_by_index else ours.detections.places if ours.detections else None
    rows, sifted_rows = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    bobs_bases, heard, missing, last = [np.empty(0, np.uint8)], 0, 0, 0
    # With entangled pairs either side misses some, but a file that lists every signal has them all.
    most_missing = bobs.length // 2 if hers is None else bobs.length - 1
    while heard < bobs.length:
        part = yield from round.expect(RecordedBases)
        numbers = _numbers(part, bobs, heard, last)
        places, is_there = _look_up(hers, len(ours), numbers)
        if (missing := missing + int(np.count_nonzero(~is_there))) > most_missing:
            raise _too_few_in_common(name, is_by_index)
        bases = read_bits(part.bases, part.count).unpack()
        kept = is_there & (ours.bases[places] == bases)
        round.send(Kept(round=round.number, kept=Bits.pack(kept).data))
        there = slice(None) if is_there.all() else is_there
        rows.append(places[there])
        bobs_bases.append(bases[there])
        sifted_rows.append(places.compress(kept))
        heard, last = heard + part.count, int(numbers[-1])
    round.report.qubits_sent, round.report.qubits_detected = ours.listed, heard - missing
    return _Detected(np.concatenate(rows), np.concatenate(bobs_bases), np.concatenate(sifted_rows))


def _too_few_in_common(name: str, is_by_index: bool) -> Aborted:
    how_many, remedy = "most", "her rows count from 0 unless her file has an index too"
    if is_by_index:
        how_many, remedy = "all", "use the two files of one run, numbered alike"
    problem = f"Alice's {name} lacks {how_many} of the indexes that Bob's file has"
    return Aborted("refused", f"{problem}; {remedy}")


def _numbers(part: RecordedBases, bobs: Recording, heard: int, last: int) -> Rows:
    gap_count = 0 if bobs.form == "table" else part.count
    if heard + part.count > bobs.length or len(part.index_gaps) != gap_count:
        raise PeerError("more recorded rows than were announced, or not one index for each")
    if not gap_count:
        return np.arange(heard, heard + part.count)
    numbers = np.cumsum(np.array(part.index_gaps, np.int64)) + last
    if (numbers <= np.concatenate(([last], numbers[:-1])))[not heard :].any():
        raise PeerError("recorded rows out of order")
    return numbers


def _look_up(hers: Rows | None, length: int, numbers: Rows) -> tuple[Rows, NDArray[np.bool_]]:
    """A row of hers for each number, and whether it has that number."""
    if hers is None:
        places = np.clip(numbers, 0, length - 1)
        return places, places == numbers
    places = np.minimum(np.searchsorted(hers, numbers), length - 1)
    return places, hers[places] == numbers
