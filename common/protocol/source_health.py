"""Which rows meet the health tests, and when. The tests are in common/security/health. No I/O.

Each party surveys its whole recording before it announces anything. Each round then tests the
sifted bits that it takes, which are another selection of rows, and a shorter one.
"""

from dataclasses import replace

import numpy as np

from qke.common.bits import BitArray
from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.protocol.aligned_recording import AlignedRecording, Rows
from qke.common.protocol.world import Role
from qke.common.security.health import dependence, runs, shares, suite, timing
from qke.common.security.health.signals import Signals
from qke.common.spans import Spans

# A file of sifted bits may be too long for memory. Past its opening, only stuck stretches are
# sought at once, and the other tests wait for the rounds.
_OPENING_BITS = 1 << 20
_BITS_AT_ONCE, _OVERLAP_BITS = 1 << 24, 256


def survey(recording: Measurements | SiftedBits, party: Role, has_epsilon: bool) -> suite.Survey:
    if isinstance(recording, Measurements):
        return suite.survey(signals_of(recording, party, has_epsilon))

    def piece(start: int, count: int) -> Signals:
        rows = Spans.between(start, min(start + count, recording.length))
        bits = recording.read(start, rows.size).unpack()
        return Signals(party, bits, has_epsilon=has_epsilon, origin=rows, unit="bits")

    stuck: dict[str, runs.Stuck] = {}
    for start in range(0, recording.length, _BITS_AT_ONCE):
        for found in runs.stuck_stretches(piece(start, _BITS_AT_ONCE + _OVERLAP_BITS)):
            earlier = stuck.get(found.value, found)
            stuck[found.value] = replace(found, rows=earlier.rows | found.rows)
    return replace(suite.survey(piece(0, _OPENING_BITS)), stuck=list(stuck.values()))


def signals_of(table: Measurements, party: Role, has_epsilon: bool = True) -> Signals:
    times = table.index if table.times is None else table.times
    return Signals(party, table.bits, table.bases, table.intensities, times, has_epsilon)


def to_index(table: Measurements, index: Rows, stuck: Spans) -> str | None:
    """The objection to sending this index of Bob's."""
    return timing.telling_index(Signals("bob", table.bits, table.bases, None, index).without(stuck))


def to_detections(table: Measurements, rows: Rows, bobs: BitArray, stuck: Spans) -> str | None:
    """The objection to the `rows` of Alice's that Bob detected, and his bases there."""
    sound = Spans.between(0, len(rows)) - stuck.among(rows)
    rows, sent = sound.take(rows), (Spans.between(0, len(table)) - stuck).take(table.bases)
    chosen = slice(None) if len(rows) == len(table) else rows
    levels = None if table.intensities is None else table.intensities[chosen]
    detected = Signals("alice", table.bits[chosen], table.bases[chosen], levels)
    return shares.unequal_detection(
        _in_each_basis(sent), _in_each_basis(table.bases[chosen])
    ) or dependence.dependent_parties(detected, sound.take(bobs))


def _in_each_basis(bases: BitArray) -> tuple[int, int]:
    in_x = int(np.count_nonzero(bases))
    return len(bases) - in_x, in_x


def to_round(
    recording: Measurements | SiftedBits,
    aligned: AlignedRecording,
    spans: Spans,
    party: Role,
    has_epsilon: bool,
) -> str | None:
    """The objection to the sifted bits that a round takes."""
    # With the calibration's bits between them, they are consecutive again.
    spans |= Spans(set(spans.holes) & set(aligned.public))
    if isinstance(recording, SiftedBits) or aligned.rows is None:
        bits = aligned.take(spans).bits.unpack()
        taken = Signals(party, bits, has_epsilon=has_epsilon, origin=spans, unit="bits")
        return suite.objection(taken, replace(taken, is_part=2 * spans.size < aligned.length))
    whole, rows = signals_of(recording, party, has_epsilon), spans.take(aligned.rows)
    taken = replace(
        whole,
        bits=whole.bits[rows],
        bases=recording.bases[rows],
        intensities=None if whole.intensities is None else whole.intensities[rows],
        index=rows if whole.index is None else whole.index[rows],
        origin=spans,
        unit="sifted bits",
    )
    # The survey has searched all the rows, so only a small part of them is searched again.
    around = spans.around(aligned.rows)
    is_small = 2 * around.size < len(whole)
    return suite.objection(taken, replace(whole.only(around), is_part=True) if is_small else None)
