"""The long-code decoder's benchmark: one finite-key round's reconciliation, on one core."""

import time
from dataclasses import dataclass

import numpy as np

from qke.common.bits import Bits
from qke.common.errors import QkeError
from qke.common.protocol.reconciliation import Corrector, Discloser, warm_up
from qke.common.security.leak_plan import plan_leak
from qke.common.security.parameter_estimation import entropy

QBERS = (0.02, 0.05)
BITS = 9_750_000
# The earlier samples from which a running link knows its error rate.
_KNOWN_BITS = 10**6


@dataclass(frozen=True)
class Reconciliation:
    qber: float
    bits: int
    bits_per_second: float  # of Bob's CPU time, with his own syndromes and every further trip
    efficiency: float  # f: the cap on the leak, which the key pays for whole, over bits·h(qber)
    trips: int


def reconcile(qber: float, bits: int = BITS) -> Reconciliation:
    warm_up(decodes=True)
    plan = plan_leak(bits, qber, _KNOWN_BITS, bits * (1 - entropy(qber)))
    generator = np.random.default_rng(0)
    alice = Bits.pack(generator.integers(0, 2, bits, np.uint8))
    bob = alice ^ Bits.pack(generator.random(bits, np.float32) < qber)
    discloser = Discloser(plan, alice)
    disclosure = discloser.first()
    started = time.thread_time()
    corrector = Corrector(plan, bob, qber, threads=1)
    while (request := corrector.absorb(disclosure)) is not None:
        disclosure = discloser.answer(request)
    seconds = time.thread_time() - started
    if corrector.corrected() != alice:
        raise QkeError(f"the long-code decoder left errors at {qber:.0%}")
    efficiency = plan.leak_bits / (bits * entropy(qber))
    return Reconciliation(qber, bits, bits / seconds, efficiency, corrector.trips)
