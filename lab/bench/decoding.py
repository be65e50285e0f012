"""Decoder benchmarks. A throughput is block bits a second of one core's CPU time."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from qke.common.codes.gf2 import Matrix, Sparse, sparse_product
from qke.common.decoding.decoder import Decoder, Method
from qke.common.decoding.sum_product import ITERATIONS
from qke.common.errors import InputError, QkeError
from qke.common.files.matrices.library import load_checks

CODE = "PG1(2,5,9,2)"
QBER = 0.02
# Sum-product loses about one block of CODE in twelve here.
THRESHOLD_QBER = 0.023
# The blocks of CODE in a round of the default size.
ROUND_BLOCKS = 128

# The decoders take turns, so that a busy spell of the machine slows them all alike.
_TURNS = 8
_LDPC_BLOCKS_A_TURN = 15

Result = TypeVar("Result")


@dataclass(frozen=True)
class Comparison:
    """`fast`, fallback included, beside `spa`. Both lose their blocks out of the same `blocks`."""

    code: str
    qber: float
    bits_per_second: float
    round_bits_per_second: float  # given ROUND_BLOCKS at a time, as in a round
    spa_bits_per_second: float
    blocks: int
    blocks_lost: int
    spa_blocks_lost: int


def ldpc_throughput() -> float:
    """`ldpc`'s product_sum on CODE at QBER, always on the same blocks. About 2 s."""
    peer = _Ldpc(load_checks(CODE))
    for turn in range(_TURNS // 2):
        peer.decode(_errors(peer.H, QBER, _LDPC_BLOCKS_A_TURN, turn))
    return peer.meter.throughput


def beside_ldpc() -> tuple[Comparison, float]:
    """Our decoders on CODE at QBER, and `ldpc`'s throughput in the same seconds. About 8 s."""
    peer = _Ldpc(load_checks(CODE))
    ours = _compare(QBER, rounds=16, compared_rounds=4, also=peer.decode)
    return ours, peer.meter.throughput


def near_threshold() -> Comparison:
    """Our decoders on CODE at THRESHOLD_QBER. About 3 s."""
    return _compare(THRESHOLD_QBER, rounds=2, compared_rounds=1)


def portable_throughput() -> float:
    """`fast` on CODE at QBER, compiled for the oldest CPU of this architecture.

    About 2 s, and 10 s more the first time.
    """
    # Numba reads its target once, on import, so this takes a process of its own.
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-P", "-m", "qke.lab.bench.decoding"]
    child = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    if child.returncode:
        last_line = child.stderr.strip().rpartition("\n")[2]
        raise QkeError(f"the portable decoder stopped with status {child.returncode}: {last_line}")
    return float(child.stdout)


class _Meter:
    def __init__(self) -> None:
        self._bits, self._seconds = 0, 0.0

    def time(self, errors: Matrix, decode: Callable[[], Result]) -> Result:
        start = time.thread_time()
        result = decode()
        self._seconds += time.thread_time() - start
        self._bits += errors.rows * errors.columns
        return result

    @property
    def throughput(self) -> float:
        return self._bits / self._seconds


class _Ldpc:
    def __init__(self, H: Sparse) -> None:
        try:
            from ldpc import BpDecoder
        except ImportError:
            raise InputError(
                "the benchmark compares with the ldpc package; install it with "
                "`pip install ldpc`, or install qke with its `bench` extra"
            ) from None
        self.H, self.meter = H, _Meter()
        self._decoder = BpDecoder(
            csr_matrix(H),
            error_rate=QBER,
            max_iter=ITERATIONS,
            bp_method="product_sum",
            input_vector_type="syndrome",
        )

    def decode(self, errors: Matrix) -> None:
        errors = errors.take_columns(slice(_LDPC_BLOCKS_A_TURN))
        syndromes = sparse_product(self.H, errors).T.to_array()
        self.meter.time(errors, lambda: [self._decoder.decode(each) for each in syndromes])


class _Ours:
    def __init__(self, H: Sparse, method: Method, qber: float) -> None:
        self._H, self._qber, self._decoder, self.meter = H, qber, Decoder(H, method), _Meter()
        # A hopeless block goes through every pass, so no kernel is compiled on the clock.
        self._decoder.decode(sparse_product(H, _errors(H, 0.25, 1, seed=0)), qber)

    def lost(self, errors: Matrix) -> NDArray[np.bool_]:
        syndromes = sparse_product(self._H, errors)
        found, _ = self.meter.time(errors, lambda: self._decoder.decode(syndromes, self._qber))
        return (found ^ errors).nonzero_columns()


def _compare(
    qber: float, rounds: int, compared_rounds: int, also: Callable[[Matrix], None] | None = None
) -> Comparison:
    """In each turn `fast` decodes `rounds` rounds of blocks, and `spa` the first few of them."""
    H = load_checks(CODE)
    whole, by_round, spa = _Ours(H, "fast", qber), _Ours(H, "fast", qber), _Ours(H, "spa", qber)
    compared = compared_rounds * ROUND_BLOCKS
    lost = spa_lost = 0
    for turn in range(_TURNS):
        errors = _errors(H, qber, rounds * ROUND_BLOCKS, turn)
        lost += int(whole.lost(errors)[:compared].sum())
        if also:
            also(errors)
        by_block = errors.T
        for start in range(0, errors.columns, ROUND_BLOCKS):
            by_round.lost(by_block[start : start + ROUND_BLOCKS].T)
        spa_lost += int(spa.lost(by_block[:compared].T).sum())
    return Comparison(
        code=CODE,
        qber=qber,
        bits_per_second=whole.meter.throughput,
        round_bits_per_second=by_round.meter.throughput,
        spa_bits_per_second=spa.meter.throughput,
        blocks=_TURNS * compared,
        blocks_lost=lost,
        spa_blocks_lost=spa_lost,
    )


def _errors(H: Sparse, qber: float, blocks: int, seed: int) -> Matrix:
    generator, bits = np.random.default_rng(seed), H.shape[1] * blocks
    # The gaps between errors are geometric. These reach well past the last bit.
    flipped = np.cumsum(generator.geometric(qber, int(1.2 * qber * bits) + 100)) - 1
    flipped = flipped[flipped < bits]
    return Matrix.ones_at((H.shape[1], blocks), *np.divmod(flipped, blocks))


def _fast_throughput() -> float:
    H = load_checks(CODE)
    fast = _Ours(H, "fast", QBER)
    fast.lost(_errors(H, QBER, 16 * ROUND_BLOCKS, seed=0))
    return fast.meter.throughput


if __name__ == "__main__":
    print(_fast_throughput())
