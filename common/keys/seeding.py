"""The two stores of a new link, with the key that they share from the start."""

from pathlib import Path

from qke.common.bits import Bits
from qke.common.keys.preshared import key_fingerprints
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
    preshared: bytes | None = None,
    link: str | None = None,
) -> tuple[KeyStore, KeyStore]:
    """With the users' own `preshared` key, κ is its last `seed_bits` and the reserve the rest."""
    link, secret = link or randomness.token(8).hex(), randomness.token().hex()
    seeds: dict[Pool, Bits]
    if preshared:
        own = Bits(preshared, 8 * len(preshared))
        seeds = {"kappa": own[len(own) - seed_bits :], "tags": own[: len(own) - seed_bits]}
    else:
        seeds = {"kappa": randomness.bits(seed_bits), "tags": randomness.bits(reserve_bits)}

    def create(path: Path | None, role: str) -> KeyStore:
        state = StoreState(link=link, role=role, secret=secret, standing="unsettled")
        return KeyStore.create(path, state, seeds)

    stores = create(paths[0], "alice"), create(paths[1], "bob")
    if preshared:
        fingerprints = key_fingerprints(preshared, secret)
        for store in stores:
            with store.transaction():
                store.add_fingerprints(fingerprints)
    return stores
