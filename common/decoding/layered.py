"""The fast pass: layered sum-product in fixed point, one block in each of 32 byte lanes.

Exact sum-product sends φ(Σ φ(|x|)) over a check's other edges, where φ(x) = −log tanh(x/2). Here
the least certain edge gets that message, and the rest share one that sums over every edge. Each φ
is a table look-up, so an edge costs little more than in min-sum and few blocks are left over.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qke.common.codes.gf2 import Indices, Matrix, Sparse
from qke.common.kernels.cores import in_parallel
from qke.common.kernels.jit import kernel
from qke.common.kernels.lanes import (
    Vector,
    absolute,
    add_saturating,
    add_saturating_unsigned,
    equal,
    less,
    load,
    maximum_unsigned,
    minimum_unsigned,
    prefetch,
    select,
    signed,
    splat,
    store,
    subtract_saturating,
    unvectorised,
)
from qke.common.kernels.lookup import ENTRIES, look_up

LANES = 32
MOST_ITERATIONS = 60
# One step of a belief or a message, as a natural logarithm of odds.
_UNIT = 0.22
# Keeps the prior below the strongest message, so that a single check can still flip a bit.
_LOWEST_QBER = 0.004
# Beliefs and messages together outgrow L2, so they are fetched this many edges early.
_AHEAD = 32
# With fewer, too many lanes idle while the last blocks finish.
_BLOCKS_A_THREAD = 2 * LANES
_NEVER = 1 << 30

Lanes = NDArray[np.int8]
Numbers = NDArray[np.uint32]


class Tail(NamedTuple):
    """How a batch ends once no block waits for a lane.

    A sweep costs the same however few lanes are busy. So all go on together, until the youngest
    block has had `iterations`, and the batch as many as one block may have. If only a hundredth of
    it is left, `few_iterations` for the youngest are enough.
    """

    iterations: int
    few_iterations: int


class Layered:
    def __init__(
        self,
        H: Sparse,
        iterations: int = MOST_ITERATIONS,
        threads: int = 1,
        tail: Tail | None = None,
    ) -> None:
        """Without a `tail`, every block gets `iterations`, whatever else is in its batch."""
        self._limits = iterations, *(tail or (0, 0))
        self._threads = threads
        self._n = H.shape[1]
        self._starts = H.indptr.astype(np.uint32)
        self._columns = H.indices.astype(np.uint32)
        self._offsets = np.resize(H.indices * LANES, H.nnz + _AHEAD).astype(np.uint32)
        self._tables = _tables(column_weight=H.nnz / self._n)

    def decode(self, syndromes: Matrix, qber: float) -> tuple[Matrix, NDArray[np.bool_]]:
        """The errors, one block a row, and which blocks decoded. The others hold the last guess."""
        # The kernels do not check bounds.
        if syndromes.rows != len(self._starts) - 1:
            raise ValueError(
                f"syndromes of {syndromes.rows} bits for {len(self._starts) - 1} checks"
            )
        qber = min(max(qber, _LOWEST_QBER), 0.4)
        errors = Matrix.zeros(syndromes.columns, self._n)
        decoded = np.zeros(syndromes.columns, np.bool_)
        by_block = syndromes.T.words
        # The heaviest syndromes take longest, so they start first. Then come the lightest, which
        # soon free their lanes again even where half of the blocks fail.
        weights = np.bitwise_count(by_block).sum(axis=1, dtype=np.int64)
        queue = np.roll(np.argsort(weights), len(weights) // 16)

        def decode(blocks: Indices) -> None:
            _decode(
                self._starts,
                self._columns,
                self._offsets,
                self._tables,
                round(math.log((1 - qber) / qber) / _UNIT),
                self._n,
                *self._limits,
                by_block.view(np.uint32),
                blocks,
                errors.words.view(np.uint32),
                decoded,
            )

        parts = max(1, min(self._threads, len(queue) // _BLOCKS_A_THREAD))
        in_parallel(decode, [queue[first::parts].copy() for first in range(parts)], self._threads)
        return errors, decoded


def _tables(column_weight: float) -> Lanes:
    """φ from a magnitude to a term of the sum, and back for small, middling and large sums."""
    # Heavy columns add up many weak messages, so their sums need range more than precision.
    steps = 280 / math.sqrt(min(max(column_weight, 4), 16))
    # They also lie on many short cycles, which count the same evidence more than once.
    damping = math.sqrt(16 / max(column_weight, 16))

    def phi(shift: int, unit: float) -> NDArray[np.float64]:
        middles = (np.arange(ENTRIES) + 0.5) * 2**shift - 0.5
        values: NDArray[np.float64] = -np.log(np.tanh(np.maximum(middles, 0.4) * unit / 2))
        return values

    small, middling, large = (damping / _UNIT * phi(shift, 1 / steps) for shift in (0, 2, 4))
    # A weak message must not round to nothing, as all of a heavy code's messages may be weak.
    large = large.clip(min=1)
    # The ranges do not overlap: each table is silent where the finer one before it speaks.
    middling[:4] = large[:4] = 0
    tables = np.concatenate((steps * phi(1, _UNIT), small, middling, large))
    return np.rint(tables).clip(max=255).astype(np.uint8).view(np.int8)


@kernel
def _decode(
    starts: Numbers,
    columns: Numbers,
    offsets: Numbers,
    tables: Lanes,
    prior: int,
    bits: int,
    iterations: int,
    tail_iterations: int,
    few_iterations: int,
    syndromes: Numbers,
    queue: Indices,
    errors: Numbers,
    decoded: NDArray[np.bool_],
) -> None:
    """A lane takes the next block as soon as its own is done. A mask has one bit a lane."""
    beliefs = np.empty(LANES * bits, np.int8)
    messages = np.empty(LANES * len(offsets), np.int8)
    # All ones in the lanes that go on. The rest start afresh, whatever is stored for them.
    kept = np.empty(LANES, np.int8)
    targets = np.zeros(32 * syndromes.shape[1], np.uint32)
    guesses = np.zeros(32 * errors.shape[1], np.uint32)
    block_in = np.zeros(LANES, np.int64)
    age = np.zeros(LANES, np.int64)
    # A typed zero, or numba would compile `_satisfied` once more for the constant.
    busy = started = finished = sweeps = int(np.int64(0))
    while busy or started < len(queue):
        before = started
        for lane in range(LANES):
            kept[lane] = -(busy >> lane & 1)
            if not kept[lane] and started < len(queue):
                block_in[lane], age[lane] = queue[started], 0
                _load_syndrome(syndromes[block_in[lane]], lane, targets)
                busy |= 1 << lane
                started += 1
        keep = load(kept, 0, LANES)
        if started > before:
            start = splat(prior, keep) & (keep ^ splat(-1, keep))
            for at in range(0, LANES * bits, LANES):
                store(beliefs, at, load(beliefs, at, LANES) & keep | start)
        _sweep(starts, offsets, tables, targets, kept, beliefs, messages)
        for bit in range(bits):
            guesses[bit] = less(load(beliefs, LANES * bit, LANES), splat(0, keep))
        solved = _satisfied(starts, columns, targets, guesses, busy)
        limit, youngest, sweeps = iterations, _NEVER, sweeps + 1
        for lane in range(LANES):
            age[lane] += 1
            if (busy & ~solved) >> lane & 1:
                youngest = min(youngest, age[lane])
        if tail_iterations and started == len(queue):
            is_over = youngest >= tail_iterations and sweeps >= iterations
            if 100 * (len(queue) - finished) <= len(queue):
                is_over = youngest >= few_iterations
            limit = 0 if is_over else _NEVER
        for lane in range(LANES):
            if solved >> lane & 1 or (busy >> lane & 1 and age[lane] >= limit):
                decoded[block_in[lane]] = solved >> lane & 1
                _store_error(guesses, lane, errors[block_in[lane]])
                busy &= ~(1 << lane)
                finished += 1


@kernel
def _sweep(
    starts: Numbers,
    offsets: Numbers,
    tables: Lanes,
    targets: Numbers,
    kept: Lanes,
    beliefs: Lanes,
    messages: Lanes,
) -> None:
    """One iteration: each check in turn takes back its old messages and sends new ones."""
    keep = load(kept, 0, LANES)
    zero = splat(0, keep)
    phi = load(tables, 0, ENTRIES)
    inverse = load(tables, 16, ENTRIES), load(tables, 32, ENTRIES), load(tables, 48, ENTRIES)
    for check in range(len(starts) - 1):
        edges = range(np.uint64(starts[check]), np.uint64(starts[check + 1]))
        least, total = splat(127, zero), zero
        parity = select(targets[check], splat(-1, zero), zero)
        for edge in edges:
            at = np.uint64(LANES) * edge
            old = load(messages, at, LANES) & keep
            belief = subtract_saturating(load(beliefs, offsets[edge], LANES), old)
            store(messages, at, belief)
            prefetch(messages, at + np.uint64(LANES * _AHEAD))
            size = absolute(belief)
            total = add_saturating_unsigned(total, look_up(phi, maximum_unsigned(least, size), 1))
            least = minimum_unsigned(least, size)
            parity = parity ^ belief
        whole = add_saturating_unsigned(total, look_up(phi, least, 1))
        special = signed(_magnitude(inverse, total), parity)
        usual = signed(minimum_unsigned(_magnitude(inverse, whole), least), parity)
        for edge in edges:
            at = np.uint64(LANES) * edge
            belief = load(messages, at, LANES)
            message = signed(select(equal(absolute(belief), least), special, usual), belief)
            store(messages, at, message)
            store(beliefs, offsets[edge], add_saturating(belief, message))
            prefetch(beliefs, offsets[edge + np.uint64(_AHEAD)])


@kernel
def _magnitude(inverse: tuple[Vector, Vector, Vector], total: Vector) -> Vector:
    small, middling, large = inverse
    size: Vector = look_up(small, total, 0) | look_up(middling, total, 2) | look_up(large, total, 4)
    return size


@kernel
def _satisfied(
    starts: Numbers, columns: Numbers, targets: Numbers, guesses: Numbers, lanes: int
) -> int:
    """Step 9: which of these lanes' guesses have the wanted syndrome."""
    one, four = np.uint64(1), np.uint64(4)
    for check in range(len(starts) - 1):
        wrong = targets[check]
        edge, stop = np.uint64(starts[check]), np.uint64(starts[check + 1])
        while edge + four <= stop:
            for step in range(4):
                wrong ^= guesses[columns[edge + np.uint64(step)]]
            edge = unvectorised(edge + four)
        while edge < stop:
            wrong ^= guesses[columns[edge]]
            edge = unvectorised(edge + one)
        lanes &= ~int(np.int64(wrong))
        if not lanes:
            break
    return lanes


@kernel
def _load_syndrome(syndrome: Numbers, lane: int, targets: Numbers) -> None:
    for word in range(len(syndrome)):
        masks = load(targets, 32 * word, 32)
        cleared, own = masks & splat(~(1 << lane), masks), splat(1 << lane, masks)
        store(targets, 32 * word, cleared | select(syndrome[word], own, splat(0, masks)))


@kernel
def _store_error(guesses: Numbers, lane: int, error: Numbers) -> None:
    for word in range(len(error)):
        masks = load(guesses, 32 * word, 32)
        own = splat(1 << lane, masks)
        error[word] = equal(masks & own, own)
