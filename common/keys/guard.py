"""The lock file beside a key store: one service at a time, and no going back to an older copy."""

import fcntl
import os
from pathlib import Path

from qke.common.errors import StoreError
from qke.common.keys.recovery import RESTORED


class Guard:
    """The file holds its format's version, the link, and how many writes the store has had."""

    def __init__(self, store: Path) -> None:
        self._store = store
        try:
            self._file = os.open(f"{store.resolve()}.lock", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise self._unwritable(error) from None
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._file)
            raise StoreError(
                f"another service is already using the key store {store}; stop that one first"
            ) from None

    def check(self, link: str, writes: int) -> None:
        match os.pread(self._file, 64, 0).split():
            case [b"1", known, seen] if known == link.encode() and seen.isdigit():
                if int(seen) > writes:
                    raise StoreError(f"the key store {self._store} {RESTORED}")

    def advance(self, link: str, writes: int) -> None:
        # Written after the store and never synced: a count that lags raises no false alarm.
        try:
            os.pwrite(self._file, f"1 {link} {writes:020}\n".encode(), 0)
        except OSError as error:
            raise self._unwritable(error) from None

    def release(self) -> None:
        os.close(self._file)

    def _unwritable(self, error: OSError) -> StoreError:
        return StoreError(
            f"cannot write beside the key store {self._store} ({error.strerror}); "
            "free some space or make its folder writable, and start again"
        )
