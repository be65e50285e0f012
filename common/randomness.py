"""Random bits: AES-256 in counter mode, keyed by the operating system or by a public seed."""

import os

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from qke.common.bits import Bits, Words, bytes_for, words_for

SEED_BYTES = 32
_ZEROS = memoryview(bytes(1 << 18))


class Randomness:
    """Secret unless given a seed. A seed is for choices that are announced, and for tests."""

    def __init__(self, seed: bytes | None = None) -> None:
        self._secret = seed is None
        self._start(os.urandom(SEED_BYTES) if seed is None else seed)

    def _start(self, key: bytes) -> None:
        self._stream = Cipher(algorithms.AES256(key), modes.CTR(bytes(16))).encryptor()

    def fill(self, buffer: memoryview) -> None:
        for start in range(0, len(buffer), len(_ZEROS)):
            part = buffer[start : start + len(_ZEROS)]
            self._stream.update_into(_ZEROS[: len(part)], part)
        self._forget()

    def _forget(self) -> None:
        if self._secret:
            # A fresh key for each draw: a later memory dump cannot replay this one.
            self._start(os.urandom(SEED_BYTES))

    def words(self, count: int) -> Words:
        words = np.empty(count, np.uint64)
        self.fill(words.view(np.uint8).data)
        return words

    def bits(self, count: int) -> Bits:
        data = np.empty(bytes_for(count), np.uint8)
        self.fill(data.data)
        return Bits.first(data, count)

    def token(self, size: int = SEED_BYTES) -> bytes:
        token = self._stream.update(_ZEROS[:size] if size <= len(_ZEROS) else bytes(size))
        self._forget()
        return token

    def coins(self, probability: float, count: int) -> Bits:
        if probability == 0.5:
            return self.bits(count)
        return Bits.first(self.coin_words(probability, words_for(count)), count)

    def coin_words(self, probability: float, size: int) -> Words:
        """Bits that are each 1 with exactly this probability.

        Each bit compares a uniform number with the probability, one binary digit at a time, and
        stops at the first digit that differs.
        """
        ones = np.zeros(size, np.uint64)
        if probability >= 1:
            return ~ones
        undecided = ~ones
        places: slice | np.typing.NDArray[np.intp] = slice(None)
        while probability and (busy := np.count_nonzero(undecided)):
            # Work on all words, until picking out the few that are left is quicker.
            if 4 * busy <= size:
                left = np.flatnonzero(undecided != 0)
                places = left if isinstance(places, slice) else places[left]
                undecided = undecided[left]
            decided = self.words(len(undecided))
            decided &= undecided
            digit, probability = divmod(2 * probability, 1)
            if digit:
                ones[places] |= decided
            undecided ^= decided
        return ones
