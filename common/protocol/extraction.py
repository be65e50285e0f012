"""The algebra of steps 7 to 11. Each column of a matrix here is one block."""

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Bits
from qke.common.codes.assisted import Code
from qke.common.codes.gf2 import Indices, Matrix, complement, sparse_product
from qke.common.decoding.decoder import Decoder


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
    code: Code, decoder: Decoder, blocks: Matrix, announced: Matrix, qber: float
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
