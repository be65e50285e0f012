"""Layered, scaled min-sum on 32 blocks at once, one block in each 8-bit lane."""

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import Words
from qke.common.codes.gf2 import Matrix, Sparse
from qke.common.jit import kernel
from qke.common.lanes import (
    absolute,
    add_saturating,
    equal,
    less,
    load,
    maximum_unsigned,
    minimum_unsigned,
    scale,
    select,
    splat,
    store,
    subtract_saturating,
)

LANES = 32
_ITERATIONS = 60


class MinSum:
    """The fast pass. It needs no error rate, since min-sum is blind to the scale of its input."""

    def __init__(self, H: Sparse) -> None:
        self._H = H
        self._offsets = (H.indices * LANES).astype(np.uint32)
        self._heaviest_row = int(np.diff(H.indptr).max(initial=0))
        self.settings = _settings(H.nnz / H.shape[1])

    def decode(self, syndromes: Matrix) -> tuple[Matrix, NDArray[np.bool_]]:
        errors = Matrix.zeros(self._H.shape[1], syndromes.columns)
        decoded = np.zeros(syndromes.columns, np.bool_)
        _decode(
            self._H.indptr,
            self._offsets,
            self._heaviest_row,
            syndromes.words,
            *self.settings,
            _ITERATIONS,
            errors.words,
            decoded,
        )
        return errors, decoded


def _settings(column_weight: float) -> tuple[int, int, int]:
    """The prior, the scale in sixteenths and the largest message.

    Min-sum overrates each message, and the more checks a bit has, the more that adds up.
    """
    if column_weight < 5:
        return 24, 13, 48
    if column_weight < 8:
        return 24, 11, 32
    if column_weight < 14:
        return 24, 8, 20
    if column_weight < 40:
        return 24, 4, 10
    return 24, 2, 5


@kernel
def _decode(
    starts: NDArray[np.int32],
    offsets: NDArray[np.uint32],
    heaviest_row: int,
    syndromes: Words,
    prior: int,
    sixteenths: int,
    ceiling: int,
    iterations: int,
    errors: Words,
    decoded: NDArray[np.bool_],
) -> None:
    """A lane takes the next block as soon as its own is done. A mask has one bit a lane."""
    bits, checks = len(errors), len(syndromes)
    beliefs = _aligned(LANES * bits)
    # A check's messages are two magnitudes, and two masks an edge. That keeps them in L2.
    magnitudes = _aligned(2 * LANES * checks)
    masks = np.zeros(2 * len(offsets), np.uint32)
    incoming = _aligned(LANES * (heaviest_row + 1))
    targets = np.zeros(checks, np.uint32)
    guesses = np.zeros(bits, np.uint32)
    block_in = np.zeros(LANES, np.int64)
    age = np.zeros(LANES, np.int64)
    zero = splat(0, load(incoming, 0, LANES))
    busy = waiting = 0
    while True:
        fresh = 0
        for lane in range(LANES):
            if not busy >> lane & 1 and waiting < len(decoded):
                _load_syndrome(syndromes, waiting, targets, lane)
                block_in[lane], age[lane] = waiting, 0
                fresh |= 1 << lane
                waiting += 1
        busy |= fresh
        if not busy:
            return
        if fresh:
            for at in range(0, LANES * bits, LANES):
                store(beliefs, at, select(fresh, splat(prior, zero), load(beliefs, at, LANES)))
        _sweep(
            starts,
            offsets,
            targets,
            fresh,
            sixteenths,
            ceiling,
            beliefs,
            magnitudes,
            masks,
            incoming,
        )
        for bit in range(bits):
            guesses[bit] = less(load(beliefs, LANES * bit, LANES), zero)
        solved = _satisfied(starts, offsets, targets, guesses, busy)
        if solved:
            _store_errors(guesses, solved, block_in, errors)
        for lane in range(LANES):
            age[lane] += 1
            if solved >> lane & 1:
                decoded[block_in[lane]] = True
            if solved >> lane & 1 or age[lane] >= iterations:
                busy &= ~(1 << lane)


@kernel
def _sweep(
    starts: NDArray[np.int32],
    offsets: NDArray[np.uint32],
    targets: NDArray[np.uint32],
    fresh: int,
    sixteenths: int,
    ceiling: int,
    beliefs: NDArray[np.int8],
    magnitudes: NDArray[np.int8],
    masks: NDArray[np.uint32],
    incoming: NDArray[np.int8],
) -> None:
    """One iteration: each check in turn takes back its old messages and sends new ones."""
    zero = splat(0, load(incoming, 0, LANES))
    largest = splat(ceiling, zero)
    for check in range(len(targets)):
        row = offsets[starts[check] : starts[check + 1]]
        row_masks = masks[2 * starts[check] :]
        usual = select(fresh, zero, load(magnitudes, 2 * LANES * check, LANES))
        special = select(fresh, zero, load(magnitudes, 2 * LANES * check + LANES, LANES))
        least = second = splat(127, zero)
        parity = select(targets[check], splat(-1, zero), zero)
        for edge in range(len(row)):
            size = select(row_masks[np.uint64(2 * edge)], special, usual)
            old = select(row_masks[np.uint64(2 * edge + 1)], zero - size, size)
            belief = subtract_saturating(load(beliefs, row[edge], LANES), old)
            store(incoming, LANES * edge, belief)
            size = absolute(belief)
            second = minimum_unsigned(second, maximum_unsigned(least, size))
            least = minimum_unsigned(least, size)
            parity = parity ^ belief
        usual = minimum_unsigned(scale(least, sixteenths), largest)
        special = minimum_unsigned(scale(second, sixteenths), largest)
        store(magnitudes, 2 * LANES * check, usual)
        store(magnitudes, 2 * LANES * check + LANES, special)
        for edge in range(len(row)):
            belief = load(incoming, LANES * edge, LANES)
            is_least, negative = equal(absolute(belief), least), less(belief ^ parity, zero)
            size = select(is_least, special, usual)
            store(beliefs, row[edge], add_saturating(belief, select(negative, zero - size, size)))
            row_masks[np.uint64(2 * edge)] = is_least
            row_masks[np.uint64(2 * edge + 1)] = negative


@kernel
def _satisfied(
    starts: NDArray[np.int32],
    offsets: NDArray[np.uint32],
    targets: NDArray[np.uint32],
    guesses: NDArray[np.uint32],
    lanes: int,
) -> int:
    """Step 9: which of these lanes' guesses have the wanted syndrome."""
    for check in range(len(targets)):
        wrong = targets[check]
        for offset in offsets[starts[check] : starts[check + 1]]:
            wrong ^= guesses[offset // np.uint32(LANES)]
        lanes &= ~np.int64(wrong)
        if not lanes:
            break
    return lanes


@kernel
def _load_syndrome(syndromes: Words, block: int, targets: NDArray[np.uint32], lane: int) -> None:
    word, shift = np.uint64(block >> 6), np.uint64(block & 63)
    for check in range(len(targets)):
        bit = np.int64(syndromes[check, word] >> shift) & 1
        targets[check] = targets[check] & ~(1 << lane) | bit << lane


@kernel
def _store_errors(
    guesses: NDArray[np.uint32], solved: int, block_in: NDArray[np.int64], errors: Words
) -> None:
    for lane in range(LANES):
        if solved >> lane & 1:
            word, shift = np.uint64(block_in[lane] >> 6), np.uint64(block_in[lane] & 63)
            for bit in range(len(guesses)):
                errors[bit, word] |= np.uint64(guesses[bit] >> lane & 1) << shift


@kernel
def _aligned(size: int) -> NDArray[np.int8]:
    """Numba aligns what it allocates to 32 bytes, so no vector straddles two cache lines."""
    return np.zeros(size, np.int8)
