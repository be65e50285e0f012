"""Which tests a source must pass, and when. The tests are in common/security. No I/O.

The functions for a recording yield objections, which follow the file's name in a refusal.
"""

from collections.abc import Iterator

import numpy as np

from qke.common.files.recordings.measurements import Measurements, SiftedBits
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.round import Aborted
from qke.common.protocol.sifting import Sifted
from qke.common.security import source_checks
from qke.common.security.decoy import contradiction

Objections = Iterator[str | None]
_CHECKED_BITS = 1 << 20


def check_taken(sifted: Sifted) -> None:
    """Of the bits that a round takes, from any source."""
    check_intensities(sifted.intensities)


def check_intensities(pulses: Intensities | None) -> None:
    if pulses and (objection := contradiction(pulses.settings, pulses.counts())):
        raise Aborted("refused", objection)


def of_signals_sent(table: Measurements) -> Objections:
    """Of Alice's table, before she discloses a basis."""
    if table.intensities is not None:
        yield source_checks.patterned((table.intensities > 0).view(np.uint8), "intensities")
    yield source_checks.missing_states(table.bits, table.bases)


def of_losses(table: Measurements, detected: int, detected_in_x: int) -> Objections:
    in_x = int(np.count_nonzero(table.bases))
    sent = (len(table) - in_x, in_x)
    yield source_checks.unequal_detection(sent, (detected - detected_in_x, detected_in_x))


def of_alices_bits(recording: Measurements | SiftedBits, has_epsilon: bool) -> Objections:
    """The key is made of them, so they are the ones that have to be random."""
    if isinstance(recording, SiftedBits):
        bits = recording.read(0, min(recording.length, _CHECKED_BITS)).unpack()
        groups = {"bits": bits}
    else:
        bits, in_x = recording.bits, recording.bases.view(np.bool_)
        groups = {"bits in Z": bits[~in_x], "bits in X": bits[in_x]}
    for what, group in groups.items():
        yield source_checks.lopsided(group, what)
        if has_epsilon:
            yield source_checks.tilted(group, what)
    yield source_checks.patterned(bits, "bits")


def of_either_file(recording: Measurements | SiftedBits, sifted: SiftedBits) -> Objections:
    opening = sifted.read(0, min(sifted.length, _CHECKED_BITS)).unpack()
    yield source_checks.lopsided(opening, "bits")
    if isinstance(recording, Measurements):
        # Eve needs to predict only one party's bases, and measure in those.
        yield source_checks.patterned(recording.bases, "bases")
