"""The decoy settings behind Alice's table of laser pulses, checked against its rows. No I/O."""

import math

import numpy as np

from qke.common.files.recordings.measurements import Measurements
from qke.common.protocol.recording_reader import RecordingReader
from qke.common.security.decoy import Decoys
from qke.common.settings import Rules

_DEVIATIONS = 6.5
# A vacuum pulse seldom clicks, so a short list of detections may hold none.
_VACUUM_AT_MOST = 0.01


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
    decoys = Decoys(intensities=list(stated or ()), shares=list(rules.intensity_shares or ()))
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
