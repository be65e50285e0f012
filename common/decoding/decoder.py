"""Steps 8 and 9: estimate each block's error from its syndrome."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from qke.common.codes.gf2 import Matrix, Sparse
from qke.common.decoding.layered import MOST_ITERATIONS, Layered, Tail
from qke.common.decoding.sum_product import ITERATIONS, SumProduct
from qke.common.kernels.cores import core_count

Method = Literal["fast", "spa"]

# Near a code's threshold, fewer would lose blocks that the paper's decoder goes on to solve.
_FALLBACK_PATIENCE = 30
_ROUND_ITERATIONS, _ROUND_TAIL = 110, Tail(iterations=65, few_iterations=30)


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
            left = ~decoded
            retried, decoded[left] = self._sum_product.decode(syndromes.take_columns(left), qber)
            errors.words[left] = retried.words
        return errors.T, decoded


class RoundDecoder:
    """For a link, where a lost block must not cost fifty decoded ones.

    The layered pass alone, on every core, for long enough to save as many blocks as `spa` would. A
    block's fate can depend on its batch, so sweeps do not use this.
    """

    def __init__(self, H: Sparse) -> None:
        self._layered = Layered(H, _ROUND_ITERATIONS, core_count(), _ROUND_TAIL)

    def decode(self, syndromes: Matrix, qber: float) -> tuple[Matrix, NDArray[np.bool_]]:
        errors, decoded = self._layered.decode(syndromes, qber)
        return errors.T, decoded
