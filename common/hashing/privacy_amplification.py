"""Toeplitz hashing, for privacy amplification and for the check that both keys are equal.

Row i, column j of the matrix is seed[n − 1 + i − j]. Under a uniform seed, two different inputs
collide with probability at most 2^−length, as the key-length theorem asks of both hashes.
"""

from qke.common.bits import Bits, words_for
from qke.common.hashing import carryless


def seed_bits(n: int, length: int) -> int:
    """The size of the seed that hashes n bits to `length` bits."""
    if n < 1 or length < 0:
        raise ValueError(f"cannot hash {n} bits to {length} bits")
    return n + length - 1


def toeplitz_hash(bits: Bits, seed: Bits, length: int) -> Bits:
    """The product of the seed's `length` × n Toeplitz matrix and `bits`."""
    n = len(bits)
    if len(seed) != seed_bits(n, length):
        raise ValueError(f"the seed has {len(seed)} bits, not {seed_bits(n, length)}")
    # The hash is the polynomial product's coefficients from x^(n − 1) on.
    first, skipped = divmod(n - 1, 64)
    count = words_for(skipped + length)
    words = carryless.product_words(bits.words(), seed.words(), first, count)
    return Bits.first(words, skipped + length)[skipped:]


def extractor_seed_bits(n: int) -> int:
    return n - 1


def extract_key(bits: Bits, seed: Bits, length: int) -> Bits:
    """The modified Toeplitz matrix (T | I), which takes half the work of a full one.

    Inputs that differ under T collide as they do in `toeplitz_hash`, and the others never.
    """
    hashed = len(bits) - length
    return toeplitz_hash(bits[:hashed], seed, length) ^ bits[hashed:]
