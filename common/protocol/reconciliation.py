"""Bob corrects his bits to Alice's, from syndromes of a long code. No I/O.

    Alice (Discloser)                       Bob (Corrector)
    first()          ── syndromes ──▶       absorb()
    answer()         ◀── request ──         one bit for each open block: 1 if it failed
                     ── more rows ──▶       absorb(), until it returns None

A block can meet all its checks and still be wrong, so the verification hash must follow.
"""

import itertools

import numpy as np

from qke.common.bits import BitArray, Bits
from qke.common.codes.long import long_code
from qke.common.decoding.quasi_cyclic import PATIENCE, BlockDecoder
from qke.common.decoding.schedule import MAX_TRIPS, ReconciliationFailed, Schedule
from qke.common.errors import PeerError
from qke.common.hashing.privacy_amplification import toeplitz_hash
from qke.common.kernels.cores import core_count, in_parallel
from qke.common.security.leak_plan import LeakPlan, plan_leak

__all__ = ["MAX_TRIPS", "Corrector", "Discloser", "ReconciliationFailed", "warm_up"]

# When no more syndrome can come, iterations are cheaper than losing the round.
_LAST_PATIENCE = 60


class _Party:
    def __init__(self, plan: LeakPlan, bits: Bits) -> None:
        n = plan.n
        if len(bits) != n:
            raise ValueError(f"the plan reconciles {n} bits, not {len(bits)}")
        self.blocks = plan.blocks
        edges = [n * block // self.blocks for block in range(self.blocks + 1)]
        self._bits = [bits[start:stop] for start, stop in itertools.pairwise(edges)]
        self._code = long_code(plan.shape)
        self._schedule = Schedule(plan.shape, self.blocks, plan.leak_bits)

    @property
    def leak_bits(self) -> int:
        """Syndromes and requests so far, with the disclosure that is due and the reply to it."""
        return self._schedule.leak_bits

    @property
    def trips(self) -> int:
        return self._schedule.trips

    def _syndrome(self, block: int) -> BitArray:
        rows = self._schedule.first_row, self._schedule.last_row
        return self._code.syndrome(self._bits[block], *rows)


class Discloser(_Party):
    """Alice's side. It never discloses more than the plan's cap, whatever Bob asks."""

    @property
    def request_bits(self) -> int:
        """The length of the next request."""
        return len(self._schedule.open_blocks)

    def first(self) -> Bits:
        if self.trips > 1:
            raise RuntimeError("the first syndrome comes before any answer")
        return self._disclosure()

    def answer(self, request: Bits) -> Bits:
        if len(request) != self.request_bits or not request.unpack().any():
            raise PeerError(f"a request for syndrome must have {self.request_bits} bits, not all 0")
        self._schedule.advance(request)
        return self._disclosure()

    def _disclosure(self) -> Bits:
        return Bits.join(Bits.pack(self._syndrome(block)) for block in self._schedule.open_blocks)


class Corrector(_Party):
    """Bob's side. `qber` is the decoder's prior."""

    def __init__(self, plan: LeakPlan, bits: Bits, qber: float, threads: int | None = None) -> None:
        super().__init__(plan, bits)
        # A small sample may show no error at all, and the decoder cannot work from certainty.
        self._prior = min(max(qber, 5e-4), 0.4)
        self._threads = threads or core_count()
        self._decoders: dict[int, BlockDecoder] = {}
        self._arrived: dict[int, BitArray] = {}
        self._done = False

    @property
    def expected_bits(self) -> int:
        """The length of the next disclosure."""
        return 0 if self._done else self._schedule.disclosure_bits

    def absorb(self, disclosure: Bits) -> Bits | None:
        """Decode with this further syndrome. Returns the next request, or None when done."""
        if self._done or len(disclosure) != self.expected_bits:
            raise PeerError(f"a syndrome of {len(disclosure)} bits, not {self.expected_bits}")
        blocks = self._schedule.open_blocks
        self._arrived = dict(zip(blocks, disclosure.unpack().reshape(len(blocks), -1), strict=True))
        self._decode(blocks, PATIENCE)
        if self._decoders and not self._schedule.next_rows(len(self._decoders)):
            self._decode(list(self._decoders), _LAST_PATIENCE)
        if not self._decoders:
            self._done = True
            return None
        request = Bits.pack(np.array([block in self._decoders for block in blocks]))
        self._schedule.advance(request)
        return request

    def corrected(self) -> Bits:
        if not self._done:
            raise RuntimeError("some blocks are not corrected yet")
        return Bits.join(self._bits)

    def _decode(self, blocks: list[int], patience: int) -> None:
        def attempt(block: int) -> None:
            bits = self._bits[block]
            if block not in self._decoders:
                self._decoders[block] = BlockDecoder(self._code, len(bits), self._prior)
            decoder = self._decoders[block]
            if block in self._arrived:
                decoder.add_syndrome(self._arrived.pop(block) ^ self._syndrome(block))
            errors = decoder.decode(patience)
            if errors is not None:
                del self._decoders[block]
                self._bits[block] = bits ^ Bits.pack(errors)

        in_parallel(attempt, blocks, self._threads)


def warm_up(decodes: bool = True) -> None:
    """Compile the kernels of reconciliation and hashing, so that no round waits for them."""
    plan = plan_leak(1500, 0.01, 10**6, 1000)
    zeros = Bits.pack(np.zeros(plan.n, np.uint8))
    Discloser(plan, zeros).first()
    if decodes:
        # With every bit known, odd checks cannot be met, so the second attempt resumes the first.
        decoder = BlockDecoder(long_code(plan.shape), 0, 0.01)
        decoder.add_syndrome(np.ones(plan.first_rows * plan.shape.lifting, np.uint8))
        decoder.decode()
        decoder.decode()
    # Short and long hashes take different paths.
    for length in (1, 1 << 13):
        toeplitz_hash(zeros[:1], Bits.pack(np.zeros(length, np.uint8)), length)
