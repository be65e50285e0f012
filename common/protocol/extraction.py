"""The algebra of steps 7 to 11. Each column of a matrix here is one block."""

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Bits
from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import Indices, Matrix, complement, sparse_product
from qke.common.decoding.decoder import Decoder, RoundDecoder
from qke.common.hashing.privacy_amplification import toeplitz_hash


def syndromes(code: Code, blocks: Matrix) -> Matrix:
    """Step 7: H1′·(block, 0), which is n − k bits a block."""
    return code.T1 @ sparse_product(code.H, blocks)


def mask(syndromes: Matrix, kappa: Bits) -> Matrix:
    """Add H1′·(0, κ), as the original protocol does. Masking twice unmasks."""
    blocks = syndromes.columns
    c = len(kappa) // blocks
    pad = Matrix.zeros(syndromes.rows - c, blocks).above(Matrix.from_bits(kappa, c, blocks))
    return syndromes ^ pad


def correct(
    code: Code, decoder: Decoder | RoundDecoder, blocks: Matrix, announced: Matrix, qber: float
) -> tuple[Matrix, NDArray[np.bool_]]:
    """Steps 8 and 9: Bob's blocks with the estimated errors removed, and which ones decoded."""
    difference = code.T1_inverse @ announced ^ sparse_product(code.H, blocks)
    errors, decoded = decoder.decode(difference, qber)
    return blocks ^ errors, decoded


def check_bits(code: Code, blocks: Matrix, positions: Indices) -> Matrix:
    """Step 10: the chosen rows of E1·(block, 0)."""
    return code.E1[positions] @ blocks.above(Matrix.zeros(code.c, blocks.columns))


def key(code: Code, blocks: Matrix, kappa: Matrix, compared: Indices) -> Matrix:
    """Step 11: E1·(block, κ), without the positions that were compared."""
    return code.key_map(blocks, kappa)[complement(compared, code.m)]


def key_bits(code: Code, blocks: Matrix, kappa: Bits, compared: Indices) -> Bits:
    """`key`, with κ and the result laid out row by row as they are in a pool."""
    return key(code, blocks, Matrix.from_bits(kappa, code.c, blocks.columns), compared).to_bits()


def unmixed_key(code: Code, blocks: Matrix, compared: Indices) -> Bits:
    """z: each block's E1·(block, s), without the positions that were compared.

    s is the syndrome's last c bits. They are public, so z is as secret as k̂ = E1·(block, 0), and
    takes half the work.
    """
    return code.key_map.without_spread(blocks)[complement(compared, code.m)].to_bits()


def spread_seed_bits(code: Code, blocks: int, mu: int) -> int:
    """The bits that fix T: one fewer than its rows and columns together."""
    return (code.m - mu) * blocks - 1


def round_key(unmixed: Bits, kappa: Bits, seed: Bits) -> Bits:
    """Step 11 with an E1 that spans the round: z ⊕ (κ, T·κ), for the seed's Toeplitz matrix T.

    κ hides z's first bits, and the rest is then as secret as its Toeplitz hash with those.
    """
    return unmixed ^ Bits.join((kappa, toeplitz_hash(kappa, seed, len(unmixed) - len(kappa))))
