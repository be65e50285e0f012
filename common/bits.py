"""Packed bit strings. Bit i is bit i mod 8 of byte i div 8, in memory, on the wire and on disk."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# One bit a byte, each 0 or 1.
BitArray = NDArray[np.uint8]
Words = NDArray[np.uint64]
# Up to here, Python's integers are quicker than a few calls of numpy.
_SHORT_BITS = 1 << 14


def bytes_for(bit_count: int) -> int:
    return (bit_count + 7) // 8


def words_for(bit_count: int) -> int:
    return (bit_count + 63) // 64


@dataclass(frozen=True, repr=False, slots=True)
class Bits:
    """An immutable bit string. The unused bits of the last byte are zero."""

    data: bytes = b""
    length: int = 0

    @classmethod
    def pack(cls, bits: BitArray | NDArray[np.bool_]) -> "Bits":
        """From an array of zeros and ones, row by row."""
        return cls(np.packbits(bits, axis=None, bitorder="little").tobytes(), bits.size)

    @classmethod
    def first(cls, buffer: bytes | Words | NDArray[np.uint8], length: int) -> "Bits":
        """The first `length` bits of packed bytes or words."""
        whole, spare = divmod(length, 8)
        view = buffer if isinstance(buffer, bytes) else buffer.reshape(-1).data.cast("B")
        if not spare:
            return cls(bytes(view[:whole]), length)
        return cls(b"".join((view[:whole], bytes([view[whole] & ((1 << spare) - 1)]))), length)

    @classmethod
    def _of_number(cls, number: int, length: int) -> "Bits":
        return cls((number & ((1 << length) - 1)).to_bytes(bytes_for(length), "little"), length)

    @classmethod
    def join(cls, parts: Iterable["Bits"]) -> "Bits":
        parts = list(parts)
        if len(parts) == 1:
            return parts[0]
        length = sum(part.length for part in parts)
        if all(part.length % 8 == 0 for part in parts[:-1]):
            return cls(b"".join(part.data for part in parts), length)
        joined = np.zeros(words_for(length) + 1, np.uint64)
        position = 0
        for part in parts:
            start, shift = divmod(position, 64)
            words = part.words()
            joined[start : start + len(words)] |= words << np.uint64(shift)
            if shift:
                joined[start + 1 : start + 1 + len(words)] |= words >> np.uint64(64 - shift)
            position += part.length
        return cls.first(joined, length)

    def unpack(self) -> BitArray:
        return np.unpackbits(
            np.frombuffer(self.data, np.uint8), count=self.length, bitorder="little"
        )

    def words(self) -> Words:
        """A writable copy, padded with zeros to whole words."""
        padding = bytes(8 * words_for(self.length) - len(self.data))
        return np.frombuffer(bytearray().join((self.data, padding)), np.uint64)

    def word_views(self) -> tuple[Words, Words]:
        """Read-only, and with no long copy: the whole words, and a padded one for the rest."""
        whole = len(self.data) // 8
        rest = self.data[8 * whole :].ljust(8, b"\0")
        return np.frombuffer(self.data, np.uint64, whole), np.frombuffer(rest, np.uint64)

    def count(self) -> int:
        """The number of ones."""
        if self.length <= _SHORT_BITS:
            return int.from_bytes(self.data).bit_count()
        return sum(int(np.bitwise_count(words).sum()) for words in self.word_views())

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> "Bits":
        start, stop, _ = span.indices(self.length)
        length = max(0, stop - start)
        data = self.data[start // 8 : bytes_for(stop)]
        if shift := start % 8:
            if length <= _SHORT_BITS:
                return Bits._of_number(int.from_bytes(data, "little") >> shift, length)
            words = Bits(data, 8 * len(data) + 64).words()
            return Bits.first(
                words[:-1] >> np.uint64(shift) | words[1:] << np.uint64(64 - shift), length
            )
        return Bits.first(data, length)

    def __xor__(self, other: "Bits") -> "Bits":
        return self._combine(np.bitwise_xor, other)

    def __and__(self, other: "Bits") -> "Bits":
        return self._combine(np.bitwise_and, other)

    def __or__(self, other: "Bits") -> "Bits":
        return self._combine(np.bitwise_or, other)

    def __invert__(self) -> "Bits":
        return Bits.first(~np.frombuffer(self.data, np.uint8), self.length)

    def __repr__(self) -> str:
        # The content may be secret, and a repr ends up in logs and tracebacks.
        return f"Bits(<{self.length}>)"

    def _combine(self, operation: np.ufunc, other: "Bits") -> "Bits":
        if self.length != other.length:
            raise ValueError(f"bit strings of {self.length} and {other.length} bits")
        left, right = np.frombuffer(self.data, np.uint8), np.frombuffer(other.data, np.uint8)
        return Bits(operation(left, right).tobytes(), self.length)
