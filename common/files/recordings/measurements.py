"""What a recording holds: measurements still to be sifted, or sifted bits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray, Bits


@dataclass(frozen=True, repr=False, eq=False)
class Detections:
    """Of the `listed` rows in a file, those at `places`, counted from 0, were kept.

    `index` is that of all the listed rows, if they have one. `detected` counts those that clicked.
    """

    listed: int
    places: NDArray[np.int64]
    index: NDArray[np.int64] | None = None
    detected: int = 0


@dataclass(frozen=True, repr=False, eq=False)
class Measurements:
    """A row a qubit. Basis 0 is Z and 1 is X. `index` names the qubits, in ascending order.

    `intensities` are Alice's alone: each pulse's level, with 0 the highest. Words give signal 0,
    decoy 1 and vacuum 2. Numbers are ranked, and `intensity_values` lists them, falling.

    `detections` is set where lost or public rows were dropped. If the file has no index column,
    `index` then holds the others' places. `columns_used` gives the header's name for each role.
    `times` is for the health tests alone: a column that is no index, but climbs as a clock does.
    """

    bits: BitArray
    bases: BitArray
    index: NDArray[np.int64] | None = None
    intensities: NDArray[np.uint8] | None = None
    intensity_values: tuple[float, ...] | None = None
    detections: Detections | None = None
    columns_used: Mapping[str, str] = field(default_factory=dict)
    columns_ignored: tuple[str, ...] = ()
    times: NDArray[np.int64] | None = None

    def __len__(self) -> int:
        return len(self.bits)

    @property
    def listed(self) -> int:
        """The file's rows, with those that were dropped."""
        return self.detections.listed if self.detections else len(self)

    @property
    def has_index(self) -> bool:
        """Whether `index` is the file's own."""
        return self.listed_index is not None

    @property
    def listed_index(self) -> NDArray[np.int64] | None:
        return self.detections.index if self.detections else self.index

    def __repr__(self) -> str:
        # The content is secret, and a repr ends up in logs and tracebacks.
        return f"Measurements(<{len(self)}>)"

    def keeping(self, rows: NDArray[np.int64]) -> "Measurements":
        """Just these ascending rows, with what the parties need to match them."""
        earlier = self.detections
        places = rows if earlier is None else earlier.places[rows]
        return replace(
            self,
            bits=self.bits[rows],
            bases=self.bases[rows],
            index=places if self.index is None else self.index[rows],
            intensities=None if self.intensities is None else self.intensities[rows],
            detections=Detections(
                self.listed, places, self.listed_index, earlier.detected if earlier else len(self)
            ),
            times=None if self.times is None else self.times[rows],
        )


class SiftedBits(ABC):
    """A string of `length` bits that may be too long to hold in memory."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.columns_used: Mapping[str, str] = {}
        self.columns_ignored: tuple[str, ...] = ()

    @staticmethod
    def of(bits: Bits) -> "SiftedBits":
        return _BitsInMemory(bits)

    def read(self, start: int, count: int) -> Bits:
        if not 0 <= start <= start + count <= self.length:
            raise ValueError(f"{count} bits from bit {start} of {self.length}")
        return self._read(start, count)

    @abstractmethod
    def _read(self, start: int, count: int) -> Bits:
        """As `read`, for a span that is known to lie inside."""

    def __repr__(self) -> str:
        return f"SiftedBits(<{self.length}>)"


class _BitsInMemory(SiftedBits):
    def __init__(self, bits: Bits) -> None:
        super().__init__(bits.length)
        self._bits = bits

    def _read(self, start: int, count: int) -> Bits:
        return self._bits[start : start + count]
