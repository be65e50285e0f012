"""The excerpts of disclosed stretches, kept in a store's set of fingerprints. No I/O.

Excerpt n has a keyed base. The fingerprint `base - 1` says that it exists, and `base + i` that
its bit i is 1. Its bits are two words, the length and the stride, and then the stretch's words.
"""

import hashlib
import itertools
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Bits
from qke.common.files.recordings.excerpts import WORD_BITS, Excerpt, word_starts
from qke.common.files.recordings.fingerprints import Integers, encrypt
from qke.common.keys.state import Store


def known(store: Store, fingerprints: Integers) -> NDArray[np.bool_]:
    return np.isin(fingerprints, list(store.known_fingerprints(np.sort(fingerprints).tolist())))


def load_excerpts(store: Store) -> list[Excerpt]:
    excerpts = []
    for base in _bases(store)[:-1]:
        length, stride = np.frombuffer(_read(store, base, 2), "<u8").tolist()
        count = len(word_starts(length, stride))
        excerpts.append(Excerpt(length, stride, _read(store, base + 2 * WORD_BITS, count)))
    return excerpts


def save_excerpt(store: Store, excerpt: Excerpt) -> None:
    """Inside a transaction."""
    base = _bases(store)[-1]
    data = np.array([excerpt.length, excerpt.stride], "<u8").tobytes() + excerpt.data
    ones = np.flatnonzero(Bits(data, 8 * len(data)).unpack())
    store.add_fingerprints((base + np.append(-1, ones)).tolist())


def spent_fingerprints(store: Store, excerpts: Iterable[Excerpt]) -> Integers:
    """For each excerpt, the fingerprint which says that the bits after it went into key."""
    digests = b"".join(hashlib.sha256(each.data).digest()[:16] for each in excerpts)
    secret = bytes.fromhex(store.state.secret)
    return encrypt(np.frombuffer(digests, np.uint64), secret, b"qke spent excerpts")


def _bases(store: Store) -> list[int]:
    """Those in use, and then the first that is free."""
    secret, bases = bytes.fromhex(store.state.secret), []
    for number in itertools.count():
        # Halved, so that no sum overflows.
        base = int(encrypt(np.array([number, 0], "<u8"), secret, b"qke excerpts")[0]) // 2
        bases.append(base)
        if not store.known_fingerprints([base - 1]):
            break
    return bases


def _read(store: Store, base: int, words: int) -> bytes:
    bits = np.zeros(words * WORD_BITS, np.uint8)
    bits[np.fromiter(store.known_fingerprints(range(base, base + len(bits))), np.int64) - base] = 1
    return Bits.pack(bits).data
