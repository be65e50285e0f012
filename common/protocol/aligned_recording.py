"""A party's recording once the two parties have matched their rows and sifted them."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Bits
from qke.common.files.recordings.measurements import SiftedBits
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.sifting import Sifted
from qke.common.spans import Spans

Rows = NDArray[np.int64]


@dataclass(frozen=True, repr=False, eq=False)
class AlignedRecording:
    """A file of sifted bits has no rows, bases or intensities, and only Alice has the last."""

    bits: SiftedBits = field(default_factory=lambda: SiftedBits.of(Bits()))
    rows: Rows | None = None  # the table's row for each sifted bit
    bases: Bits | None = None
    intensities: Intensities | None = None
    bases_differ: bool = False  # whether sifting dropped any row
    # No key comes from these sifted bits: they were disclosed, or the equipment was stuck.
    public: Spans = field(default_factory=Spans)
    stuck: Spans = field(default_factory=Spans)
    # These count as public, but may have made an earlier key, so no calibration takes them either.
    used: Spans = field(default_factory=Spans)

    @property
    def length(self) -> int:
        return self.bits.length

    @property
    def usable(self) -> Spans:
        return Spans.between(0, self.length) - (self.stuck | self.used)

    def take(self, spans: Spans, assumptions: tuple[str, ...] = ()) -> Sifted:
        bits = Bits.join(self.bits.read(start, stop - start) for start, stop in spans)
        return Sifted(bits, self.bases_in(spans), self.intensities_in(spans), assumptions)

    def bases_in(self, spans: Spans) -> Bits | None:
        return self.bases and _pick(self.bases, spans)

    def intensities_in(self, spans: Spans) -> Intensities | None:
        return self.intensities and self.intensities.map(lambda part: _pick(part, spans))


def _pick(bits: Bits, spans: Spans) -> Bits:
    return Bits.join(bits[start:stop] for start, stop in spans)
