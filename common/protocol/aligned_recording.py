"""A party's recording once the two parties have matched their rows and sifted them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Bits
from qke.common.files.recordings.measurements import SiftedBits
from qke.common.protocol.intensities import Intensities
from qke.common.protocol.sifting import Sifted

Rows = NDArray[np.int64]


@dataclass(frozen=True, repr=False, eq=False)
class AlignedRecording:
    """A file of sifted bits has no rows, bases or intensities, and only Alice has the last."""

    bits: SiftedBits = field(default_factory=lambda: SiftedBits.of(Bits()))
    rows: Rows | None = None  # the table's row for each sifted bit
    bases: Bits | None = None
    intensities: Intensities | None = None
    bases_differ: bool = False  # whether sifting dropped any row
    public_bits: int = 0  # the first sifted bits, which an earlier run disclosed

    @property
    def length(self) -> int:
        return self.bits.length

    @cached_property
    def z_share(self) -> float | None:
        return 1 - self.bases.count() / self.length if self.bases else None

    def stretch(self, start: int, stop: int, assumptions: tuple[str, ...]) -> Sifted:
        bases = self.bases and self.bases[start:stop]
        levels = self.intensities and self.intensities.map(lambda part: part[start:stop])
        return Sifted(self.bits.read(start, stop - start), bases, levels, assumptions)
