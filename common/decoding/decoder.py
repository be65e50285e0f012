"""Steps 8 and 9: estimate each block's error from its syndrome."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from qke.common.codes.gf2 import Matrix, Sparse, sparse_product
from qke.common.decoding.layered import MOST_ITERATIONS, Layered
from qke.common.decoding.sum_product import ITERATIONS, SumProduct

Method = Literal["fast", "spa"]

# Near a code's threshold, fewer would lose blocks that the paper's decoder goes on to solve.
_FALLBACK_PATIENCE = 30
# After this many failures in a row, a round's remaining blocks count as hopeless.
_LAST_CHANCES = 3


class Decoder:
    """`spa` is the paper's decoder. `fast` runs the layered pass and gives `spa` what is left.

    Each pass runs for at most `iterations`.
    """

    def __init__(self, H: Sparse, method: Method = "fast", iterations: int = ITERATIONS) -> None:
        self._rows = H.shape[0]
        self._layered = Layered(H, min(iterations, MOST_ITERATIONS)) if method == "fast" else None
        # More iterations are of no use to a fallback that gives up as soon as before.
        patience = _FALLBACK_PATIENCE * max(iterations, ITERATIONS) // ITERATIONS
        self._sum_product = SumProduct(H, iterations, patience if self._layered else None)

    def decode(self, syndromes: Matrix, qber: float) -> tuple[Matrix, NDArray[np.bool_]]:
        """The estimated errors, and which of them have the wanted syndrome.

        Each column is a block. `syndromes` has a row for every row of H.
        """
        if syndromes.rows != self._rows:
            raise ValueError(f"syndromes of {syndromes.rows} bits for {self._rows} checks")
        errors, decoded = (self._layered or self._sum_product).decode(syndromes, qber)
        if self._layered and not decoded.all():
            self._retry(syndromes, qber, errors, decoded)
        return errors.T, decoded

    def _retry(
        self, syndromes: Matrix, qber: float, errors: Matrix, decoded: NDArray[np.bool_]
    ) -> None:
        left = ~decoded
        retried, decoded[left] = self._sum_product.decode(syndromes.take_columns(left), qber)
        errors.words[left] = retried.words


class RoundDecoder(Decoder):
    """`fast` for a link, where a lost block must not cost fifty decoded ones.

    The layered pass runs longer, which saves as many blocks as `spa` would. `spa` then gets those
    that are nearest to their syndrome, for as long as that pays. So a block's fate depends on its
    batch, and sweeps do not use this.
    """

    def __init__(self, H: Sparse) -> None:
        super().__init__(H)
        self._H, self._layered = H, Layered(H, ITERATIONS, threads=2)

    def _retry(
        self, syndromes: Matrix, qber: float, errors: Matrix, decoded: NDArray[np.bool_]
    ) -> None:
        left, by_block = np.flatnonzero(~decoded), syndromes.T
        unmet = sparse_product(self._H, errors[left].T).T ^ by_block[left]
        failures = 0
        for block in left[np.argsort(np.bitwise_count(unmet.words).sum(axis=1), kind="stable")]:
            retried, (decoded[block],) = self._sum_product.decode(
                by_block[block : block + 1].T, qber
            )
            errors.words[block] = retried.words[0]
            failures = 0 if decoded[block] else failures + 1
            if failures == _LAST_CHANCES:
                return
