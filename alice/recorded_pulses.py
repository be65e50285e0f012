"""The decoy settings behind Alice's table of laser pulses, checked against its rows. No I/O."""

import math

import numpy as np

from qke.common.files.recordings.measurements import Measurements
from qke.common.protocol.aligned_recording import AlignedRecording
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.protocol.round import Aborted
from qke.common.security.decoy import Decoys
from qke.common.security.health import pulses
from qke.common.security.health.timing import slots
from qke.common.settings import Rules
from qke.common.spans import Spans

_DEVIATIONS = 6.5
# A vacuum pulse seldom clicks, so a short list of detections may hold none.
_VACUUM_AT_MOST = 0.01
# Where a table does not show how many pulses were sent, a photon clicks at most so often.
_UNKNOWN_TRANSMISSION = 0.1
# Where it does, the line may be this much better, since rows are dropped and the loss may change.
_TRANSMISSION_MARGIN = 2.0
_PARTS, _ROWS_A_PART = 16, 4096


def recorded_decoys(reader: RecordingReader, rules: Rules, lists_all_pulses: bool) -> Decoys | None:
    """None for single qubits."""
    table = reader.recording
    if not isinstance(table, Measurements) or table.intensities is None:
        if rules.source == "decoy":
            reader.refuse("has no column of intensities, which the decoy bound needs")
        return None
    stated = rules.intensities
    counts = np.bincount(table.intensities, minlength=len(stated or ())).tolist()
    found, values = np.count_nonzero(counts), table.intensity_values
    lacks_only_vacuum = (
        not lists_all_pulses
        and stated
        and len(stated) == 3
        and stated[2] < _VACUUM_AT_MOST
        and all(counts[:2])
        and len(counts) == 3
    )
    has = f"has pulses of {found} intensit{'y' if found == 1 else 'ies'}"
    if found not in (2, 3):
        reader.refuse(
            f"{has}, and the decoy bound needs two or three; any other number needs another proof"
        )
    if stated and not (found == len(counts) == len(stated) or lacks_only_vacuum):
        reader.refuse(f"{has}, which contradict the {len(stated)} of --intensities")
    if not (stated and rules.intensity_shares):
        example = ",".join(f"{mu:g}" for mu in values) if values else "A,B,C"[: 2 * found - 1]
        shares = "P,Q,R"[: 2 * found - 1]
        reader.refuse(
            "has a column of intensities, and laser pulses are not single qubits; for the decoy "
            f"bound, give --intensities {example} and --intensity-shares {shares}, the chances "
            "with which Alice picked them"
        )
    decoys = Decoys(
        intensities=list(stated or ()),
        shares=list(rules.intensity_shares or ()),
        intensity_error=rules.intensity_error,
    )
    pairs = zip(values or (), decoys.intensities, strict=False)
    if not all(math.isclose(listed, mu, rel_tol=1e-3) for listed, mu in pairs):
        listed = ", ".join(f"{mu:g}" for mu in values or ())
        reader.refuse(f"lists the intensities {listed}, which contradict --intensities")
    if lists_all_pulses:
        reader.refuse(_other_shares(counts, decoys))
    return decoys


def _other_shares(counts: list[int], decoys: Decoys) -> str | None:
    total = sum(counts)
    pairs = zip(counts, decoys.shares, strict=True)
    if all(abs(count - p * total) <= _DEVIATIONS * math.sqrt(p * total + 1) for count, p in pairs):
        return None
    found = ",".join(f"{count / total:.4g}" for count in counts)
    return (
        f"has its intensities in the shares {found}, which contradict --intensity-shares; it "
        "must list every pulse, or just those that Bob detected"
    )


def misfit(reader: RecordingReader, spans: Spans, qber: float) -> Aborted | None:
    """Whether the clicks among these sifted bits contradict the stated intensities."""
    if not (levels := reader.aligned.intensities_in(spans)):
        return None
    decoys, counts = levels.settings, levels.counts()
    # A dark count is an error half the time.
    dark_share = min(2 * qber, 1.0)
    transmission = max(_most_transmission(*part, decoys) for part in reader.parts_of(spans))
    if objection := pulses.too_many_clicks(decoys, counts, transmission, dark_share):
        return Aborted("refused", objection)
    if objection := pulses.too_few_clicks(decoys, counts):
        return Aborted("decoy_check", f"no key can be made: {objection}")
    return None


def _most_transmission(reader: RecordingReader, spans: Spans, decoys: Decoys) -> float:
    """From how densely the sifted bits lie among the pulses, in a few places."""
    table, aligned = reader.recording, reader.aligned
    assert isinstance(table, Measurements) and aligned.rows is not None
    times, rates = table.index if table.times is None else table.times, []
    for part in range(_PARTS):
        start = spans.position(part * spans.size // _PARTS)
        rows = aligned.rows[start : start + _ROWS_A_PART]
        numbers = rows if times is None else times[rows]
        if times is not None and (counted := slots(numbers)) is not None:
            numbers = counted
        rates.append(len(rows) / (int(numbers[-1] - numbers[0]) + 1))
    found = pulses.transmission_for(decoys, sum(rates) / len(rates) / _sifted_share(aligned))
    return _UNKNOWN_TRANSMISSION if found is None else min(_TRANSMISSION_MARGIN * found, 1.0)


def _sifted_share(aligned: AlignedRecording) -> float:
    """Of the clicks, if both parties pick Z equally often."""
    assert aligned.bases
    z = 1 - aligned.bases.count() / aligned.length
    return 1 / (1 + 2 * math.sqrt(z * (1 - z)))


def single_photon_share(aligned: AlignedRecording) -> float:
    """Of the clicks, by the stated settings alone."""
    if not aligned.intensities:
        return 1.0
    decoys = aligned.intensities.settings
    pairs = zip(decoys.intensities, decoys.shares, strict=True)
    return decoys.photons(1) / sum(mu * share for mu, share in pairs)
