"""The users' own preshared key: reading a file of it, and adding it to a store."""

import hmac
import math
import zlib
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qke.common.bits import Bits
from qke.common.errors import InputError
from qke.common.keys.refill import PRESHARED
from qke.common.keys.state import MOST_ADDED_FILES, AddedFile, Store

FEWEST_BYTES = 256
MOST_BYTES = 1 << 22
_CHECK_BYTES = 16
_WINDOW_BYTES = 32
_ADVICE = "use raw random bytes, such as those of `head -c 65536 /dev/urandom`"
# Compressed or encrypted files look random, but others may have a copy, and their start is known.
_SIGNATURES = {
    b"\x1f\x8b\x08": "gzip",
    b"PK\x03\x04": "zip",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"BZh9": "bzip2",
    b"\x89PNG": "PNG",
    b"\xff\xd8\xff": "JPEG",
    b"%PDF": "PDF",
    b"\x93NUMPY": "NumPy",
    b"Salted__": "OpenSSL",
}


def read_key_file(path: Path) -> bytes:
    """No test can show that bytes are secret. These refuse a random file once in millions."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a file of key")
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not FEWEST_BYTES <= len(data) <= MOST_BYTES:
        size = "more" if len(data) > MOST_BYTES else f"{len(data):,}"
        raise InputError(
            f"a file of preshared key has {FEWEST_BYTES} to {MOST_BYTES:,} bytes, "
            f"and {path} has {size}"
        )
    if flaw := _flaw(data):
        raise InputError(f"{path} is plainly not random: {flaw}; {_ADVICE}")
    return data


def is_waiting(store: Store, data: bytes) -> bool:
    """Whether this very file has been added, and still awaits the other party's."""
    return _check(store, data) in [file.check for file in store.state.added]


def add_key(store: Store, data: bytes, name: str) -> int:
    """Set the key aside until a greeting finds it at the other party too. Returns its bits."""
    fingerprints, rest = key_fingerprints(data, store.state.secret), data[_CHECK_BYTES:]
    if _check(store, data) in store.state.refill.added:
        raise InputError(f"both parties have added {name} already, and it is in use; delete it")
    if store.known_fingerprints(fingerprints):
        raise InputError(
            f"{name} was given to this link before, in whole or in part, and no key may serve "
            "twice; use a new random file at both parties"
        )
    with store.transaction() as state:
        start = state.added[-1].start + state.added[-1].bits if state.added else 0
        store.write("added", start, Bits(rest, 8 * len(rest)), PRESHARED)
        store.add_fingerprints(fingerprints)
        file = AddedFile(check=_check(store, data), start=start, bits=8 * len(rest))
        state.added = [*state.added, file][-MOST_ADDED_FILES:]
        store.erase_before("added", state.added[0].start)
    return file.bits


def _check(store: Store, data: bytes) -> str:
    # The first bytes mask the digest as a one-time pad and are then dropped, so that the check
    # says nothing about the rest, even to someone who can break the hash.
    pad, rest = data[:_CHECK_BYTES], data[_CHECK_BYTES:]
    digest = hmac.digest(bytes.fromhex(store.state.secret), b"qke added key" + rest, "sha256")
    return bytes(a ^ b for a, b in zip(pad, digest, strict=False)).hex()


def key_fingerprints(data: bytes, secret: str) -> list[int]:
    """Keyed, and short beside their windows, so that they give no key away."""
    key = hmac.digest(bytes.fromhex(secret), b"qke preshared windows", "sha256")
    windows = [data[:_WINDOW_BYTES], data[-_WINDOW_BYTES:], *_windows(data)]
    return [int.from_bytes(hmac.digest(key, each, "sha256")[:8], signed=True) for each in windows]


def _windows(data: bytes) -> list[bytes]:
    """About one in 64, chosen by content, so that a shifted or cut copy has the same ones."""
    windows = sliding_window_view(np.frombuffer(data, np.uint8), _WINDOW_BYTES)
    return [window.tobytes() for window in windows[(windows[:, 0] ^ windows[:, 1]) < 4]]


def _flaw(data: bytes) -> str | None:
    values = np.frombuffer(data, np.uint8)
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            return f"it is a file in {kind} format"
    if data.isascii():
        return "it is text, so decode hex or base64 first"
    # Hoeffding: fair bits stray this far with a chance of 2·exp(−32).
    ones = [np.count_nonzero(values & (1 << place)) for place in range(8)]
    if max(abs(count - len(data) / 2) for count in ones) > 4 * math.sqrt(len(data)):
        return "its bits are biased"
    # Counting: fewer than one string in 2^60 can shrink by 8 bytes.
    for form in (values, np.diff(values)):
        if len(zlib.compress(form.tobytes())) <= len(form) - 8:
            return "it follows a pattern"
    windows = _windows(data)
    return "part of it repeats" if len(set(windows)) < len(windows) else None
