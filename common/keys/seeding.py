"""The two stores of a new link, with the key that they share from the start."""

from pathlib import Path

from qke.common.bits import Bits
from qke.common.keys.state import TAG_KEY_BITS, Pool, StoreState
from qke.common.keys.store import KeyStore
from qke.common.randomness import Randomness

# Twice the level to which rounds refill the reserve, so that a young link can grow κ first.
RESERVE_BITS = 256 * TAG_KEY_BITS


def seed_stores(
    paths: tuple[Path | None, Path | None],
    randomness: Randomness,
    seed_bits: int,
    reserve_bits: int = RESERVE_BITS,
) -> tuple[KeyStore, KeyStore]:
    link, secret = randomness.token(8).hex(), randomness.token().hex()
    seeds: dict[Pool, Bits] = {
        "kappa": randomness.bits(seed_bits),
        "tags": randomness.bits(reserve_bits),
    }
    return (
        KeyStore.create(paths[0], StoreState(link=link, role="alice", secret=secret), seeds),
        KeyStore.create(paths[1], StoreState(link=link, role="bob", secret=secret), seeds),
    )
