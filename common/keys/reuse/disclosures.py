"""Look-ups in what a store remembers of recordings. No I/O."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from qke.common.keys.reuse.excerpts import Comb, Excerpt
from qke.common.keys.reuse.fingerprints import Integers, encrypt
from qke.common.keys.state import Store


def known(store: Store, fingerprints: Integers) -> NDArray[np.bool_]:
    return np.isin(fingerprints, list(store.known_fingerprints(fingerprints)))


def load_excerpts(store: Store) -> list[Excerpt]:
    return [
        Excerpt(length, stride, data) if stride else Comb(0, 0, data[length:], data[:length])
        for length, stride, data in store.excerpts()
    ]


def save_comb(store: Store, comb: Comb) -> None:
    """Inside a transaction. A stride of 0 marks a comb, whose edges come before its words."""
    store.add_excerpt(len(comb.edges), 0, comb.edges + comb.data)


def spent_fingerprints(store: Store, excerpts: Iterable[Excerpt]) -> Integers:
    """For each excerpt, the fingerprint which says that the bits after it went into key.

    For a comb, that plus a tooth's number says it of the tooth.
    """
    digests = b"".join(hashlib.sha256(each.data).digest()[:16] for each in excerpts)
    secret = bytes.fromhex(store.state.secret)
    return encrypt(np.frombuffer(digests, np.uint64), secret, b"qke spent excerpts")
