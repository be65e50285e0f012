"""What a recording holds: measurements still to be sifted, or sifted bits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray, Bits


@dataclass(frozen=True, repr=False, eq=False)
class Measurements:
    """A row a qubit. Basis 0 is Z and 1 is X. `index` names the qubits, in ascending order."""

    bits: BitArray
    bases: BitArray
    index: NDArray[np.int64] | None = None

    def __len__(self) -> int:
        return len(self.bits)

    def __repr__(self) -> str:
        # The content is secret, and a repr ends up in logs and tracebacks.
        return f"Measurements(<{len(self)}>)"


class SiftedBits(ABC):
    """A string of `length` bits that may be too long to hold in memory."""

    def __init__(self, length: int) -> None:
        self.length = length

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
