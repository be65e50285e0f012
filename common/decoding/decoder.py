"""Steps 8 and 9: estimate each block's error from its syndrome."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from qke.common.codes.gf2 import Matrix, Sparse
from qke.common.decoding.min_sum import MinSum
from qke.common.decoding.sum_product import SumProduct

Method = Literal["fast", "spa"]


class Decoder:
    """`spa` is the paper's decoder. `fast` runs min-sum first and gives `spa` what is left."""

    def __init__(self, H: Sparse, method: Method = "fast") -> None:
        self._rows = H.shape[0]
        self._min_sum = MinSum(H) if method == "fast" else None
        self._sum_product = SumProduct(H)

    def decode(self, syndromes: Matrix, qber: float) -> tuple[Matrix, NDArray[np.bool_]]:
        """The estimated errors, and which of them have the wanted syndrome.

        Each column is a block. `syndromes` has a row for every row of H.
        """
        if syndromes.rows != self._rows:
            raise ValueError(f"syndromes of {syndromes.rows} bits for {self._rows} checks")
        if self._min_sum is None:
            return self._sum_product.decode(syndromes, qber)
        errors, decoded = self._min_sum.decode(syndromes)
        if decoded.all():
            return errors, decoded
        left = ~decoded
        retried, decoded[left] = self._sum_product.decode(syndromes.take_columns(left), qber)
        by_block = errors.T
        by_block.words[left] = retried.T.words
        return by_block.T, decoded
