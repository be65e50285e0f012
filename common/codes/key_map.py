"""E1 as a product of factors, which are far quicker to apply than the dense matrix.

    E1 = G·(P + A·L)

P is a plain valid E1, whose κ columns are zero. L is the last c rows of H1′. A spreads κ over the
key, which makes up for the c syndrome bits that the improved protocol leaves unmasked. G makes any
undetected error flip about half of the key, on which the μ check relies. See docs/codes.md.
"""

import numpy as np

from qke.common.codes.gf2 import Indices, Matrix, Sparse, complement, mix, sparse_product
from qke.common.randomness import Randomness

MIXING_PASSES = 16


class PlainKeyMap:
    """P: its rows are the words of C2 with a single one among the `free` positions."""

    def __init__(self, checks: Sparse, pivots: Indices, free: Indices, solver: Matrix) -> None:
        """`checks` are independent rows of H2, and `solver` inverts checks[:, pivots]ᵀ."""
        self._pivots, self._free, self._solver = pivots, free, solver
        self._free_checks = checks[:, free].T.tocsr()

    def __call__(self, blocks: Matrix) -> Matrix:
        # Add to each block the checks that clear its pivots, and read what is left.
        multipliers = self._solver @ blocks[self._pivots]
        return blocks[self._free] ^ sparse_product(self._free_checks, multipliers)


class KeyMap:
    """E1, with A and G drawn from a seed that both parties know."""

    def __init__(self, plain: PlainKeyMap, masked: Sparse, m: int, seed: bytes) -> None:
        """`masked` are the c rows of H1 whose syndrome bits κ masks in the original protocol."""
        randomness = Randomness(seed)
        self.plain, self._masked = plain, masked
        c = masked.shape[0]
        # A is an identity above these rows, so it has full rank and is a universal hash.
        self._spread = Matrix.random(max(m - c, 0), c, randomness)
        ranks = randomness.words(MIXING_PASSES * m).reshape(MIXING_PASSES, m)
        self._orders = np.argsort(ranks, axis=1, kind="stable").astype(np.uint32)

    def __call__(self, blocks: Matrix, kappa: Matrix) -> Matrix:
        """E1·(block, κ) for each column."""
        key = self.plain(blocks)
        hidden = sparse_product(self._masked, blocks) ^ kappa
        return mix(key ^ hidden[: key.rows].above(self._spread @ hidden), self._orders)

    def without_spread(self, blocks: Matrix) -> Matrix:
        """G·P·block. That is E1·(block, s), for the last c bits s of the block's syndrome."""
        return mix(self.plain(blocks), self._orders)


def plain_factors(checks: Sparse, spanned: Matrix) -> tuple[Indices, Indices, Matrix]:
    """The pivots, free positions and solver of P. `spanned` are the rows of H1′ that lie in C2."""
    pivots = Matrix.from_sparse(checks).pivots()
    free = complement(pivots, checks.shape[1])
    # A word of C2 is fixed by its free positions. Leave out the ones that H1′ already spans.
    free = np.delete(free, spanned.take_columns(free).pivots())
    return pivots, free, Matrix.from_sparse(checks[:, pivots].T).inverse()
