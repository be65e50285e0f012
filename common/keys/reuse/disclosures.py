"""Look-ups in what a store remembers of recordings. No I/O."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from qke.common.keys.reuse.excerpts import Excerpt
from qke.common.keys.reuse.fingerprints import Integers, encrypt
from qke.common.keys.state import Store


def known(store: Store, fingerprints: Integers) -> NDArray[np.bool_]:
    return np.isin(fingerprints, list(store.known_fingerprints(fingerprints)))


def load_excerpts(store: Store) -> list[Excerpt]:
    return [Excerpt(*row) for row in store.excerpts()]


def save_excerpt(store: Store, excerpt: Excerpt) -> None:
    """Inside a transaction."""
    store.add_excerpt(excerpt.length, excerpt.stride, excerpt.data)


def spent_fingerprints(store: Store, excerpts: Iterable[Excerpt]) -> Integers:
    """For each excerpt, the fingerprint which says that the bits after it went into key."""
    digests = b"".join(hashlib.sha256(each.data).digest()[:16] for each in excerpts)
    secret = bytes.fromhex(store.state.secret)
    return encrypt(np.frombuffer(digests, np.uint64), secret, b"qke spent excerpts")
