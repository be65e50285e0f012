"""The paper's decoder: flooding sum-product, vectorised within one block.

Messages are likelihood ratios P(0)/P(1), so an iteration needs no logarithm or tanh.
"""

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray
from qke.common.codes.gf2 import Matrix, Sparse
from qke.common.kernels.jit import kernel

ITERATIONS = 100
# Unclipped messages overflow at low error rates.
_LARGEST_RATIO = 1e4
_LARGEST_TANH = np.float32((_LARGEST_RATIO - 1) / (_LARGEST_RATIO + 1))

Floats = NDArray[np.float32]


class SumProduct:
    """Gives up once `patience` iterations pass without a new low in unsatisfied checks."""

    def __init__(
        self, H: Sparse, iterations: int = ITERATIONS, patience: int | None = None
    ) -> None:
        # Slot k holds the k-th edge of each check that has one, heaviest checks first. A loop
        # over a slot is then a plain vector loop, and uneven rows need no padding.
        weights = np.diff(H.indptr)
        self._order = np.argsort(-weights, kind="stable")
        slots = np.arange(H.nnz) - np.repeat(H.indptr[:-1], weights)
        self._slot_starts = np.cumsum(np.r_[0, np.bincount(slots)])
        places = self._slot_starts[slots] + np.repeat(np.argsort(self._order), weights)
        self._bit_of_edge = np.empty(H.nnz, np.uint32)
        self._bit_of_edge[places] = H.indices
        self._n = H.shape[1]
        self._limits = iterations, patience or iterations

    def decode(self, syndromes: Matrix, qber: float) -> tuple[Matrix, NDArray[np.bool_]]:
        """The errors, one block a row, and which blocks decoded."""
        qber = min(max(qber, 1 / _LARGEST_RATIO), 0.49)
        settings = self._slot_starts, self._bit_of_edge, (1 - qber) / qber, *self._limits
        errors = np.zeros((syndromes.columns, self._n), np.uint8)
        decoded = [
            _decode(*settings, syndrome, error)
            for syndrome, error in zip(syndromes[self._order].T.to_array(), errors, strict=True)
        ]
        return Matrix.from_array(errors), np.array(decoded, np.bool_)


@kernel
def _decode(
    slot_starts: NDArray[np.int64],
    bit_of_edge: NDArray[np.uint32],
    prior: float,
    iterations: int,
    patience: int,
    syndrome: BitArray,
    error: BitArray,
) -> bool:
    edges, checks, slots = len(bit_of_edge), len(syndrome), len(slot_starts) - 1
    products = np.empty(len(error), np.float64)
    beliefs = np.empty(len(error), np.float32)
    ratios = np.empty(edges, np.float32)
    incoming = np.empty(edges, np.float32)
    running = np.empty(checks, np.float32)
    unsatisfied = np.empty(checks, np.uint8)
    for edge in range(edges):
        ratios[edge] = 1
    fewest, give_up = checks + 1, 0
    for iteration in range(iterations + 1):
        for bit in range(len(error)):
            products[bit] = prior
        for edge in range(edges):
            products[bit_of_edge[edge]] *= ratios[edge]
        for bit in range(len(error)):
            beliefs[bit] = min(max(products[bit], 1e-30), 1e30)
        for edge in range(edges):
            incoming[edge] = beliefs[bit_of_edge[edge]]
        for check in range(checks):
            unsatisfied[check] = syndrome[check]
            running[check] = 1 - 2 * np.float32(syndrome[check])
        for slot in range(slots):
            span = slice(slot_starts[slot], slot_starts[slot + 1])
            _forward(incoming[span], ratios[span], running, unsatisfied)
        wrong = 0
        for check in range(checks):
            wrong += unsatisfied[check]
            running[check] = 1
        if wrong < fewest:
            fewest, give_up = wrong, min(iteration + patience, iterations)
        if not wrong or iteration == give_up:
            break
        for slot in range(slots - 1, -1, -1):
            span = slice(slot_starts[slot], slot_starts[slot + 1])
            _backward(incoming[span], ratios[span], running)
    for bit in range(len(error)):
        error[bit] = beliefs[bit] < 1
    return not wrong


@kernel
def _forward(incoming: Floats, ratios: Floats, running: Floats, unsatisfied: BitArray) -> None:
    """Turn beliefs into tanh(L/2) without the edge's own message; keep the product before it."""
    for check in range(len(incoming)):
        belief, own = incoming[check], ratios[check]
        unsatisfied[check] ^= np.uint8(belief < np.float32(1))
        tanh = (belief - own) / (belief + own)
        incoming[check], ratios[check] = tanh, running[check]
        # A product that is too small to matter would turn subnormal, and those are slow.
        product = running[check] * tanh
        running[check] = product if abs(product) > np.float32(1e-15) else np.float32(0)


@kernel
def _backward(incoming: Floats, ratios: Floats, running: Floats) -> None:
    """Join the products before and after each edge, and turn them back into a ratio."""
    one = np.float32(1)
    for check in range(len(incoming)):
        others = min(max(ratios[check] * running[check], -_LARGEST_TANH), _LARGEST_TANH)
        ratios[check] = (one + others) / (one - others)
        product = running[check] * incoming[check]
        running[check] = product if abs(product) > np.float32(1e-15) else np.float32(0)
