"""The demo's copy of the key that one party has made, as packed bytes."""

import os
from pathlib import Path

from qke.common.bits import Bits


class KeyFile:
    """Whole after each append. Zeros fill the last byte."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._whole_bytes = 0
        self._spare = Bits()
        os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))

    def append(self, key: Bits) -> None:
        bits = Bits.join((self._spare, key))
        with self._path.open("r+b") as file:
            file.seek(self._whole_bytes)
            file.write(bits.data)
        self._whole_bytes += len(bits) // 8
        self._spare = bits[len(bits) // 8 * 8 :]
