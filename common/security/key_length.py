"""How much of a finite-key round is secret, and with what ε. docs/finite-key.md derives it.

    ℓ = ⌊entropy − leak − t + 2·log2(2·ε_pa)⌋
    ε = 2·√tail + 2^−t + ε_pa + the chance of a forged tag

`tail` is the chance that the statistical bounds behind `entropy` are wrong.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from qke.common.errors import InputError
from qke.common.limits import MAX_TRANSCRIPT_BYTES, MIN_EPSILON
from qke.common.security.parameter_estimation import entropy
from qke.common.security.sampling_bound import phase_error_bound

TAGS = 2
# A forgery against one Poly1305 tag over L bytes succeeds with chance at most 8·⌈L/16⌉ / 2^106.
FORGERY_PROBABILITY = TAGS * 8 * (MAX_TRANSCRIPT_BYTES // 16) / 2**106


@dataclass(frozen=True)
class Budget:
    """How a round's ε is shared out. It is fixed before the round begins."""

    tail: float
    t: int  # bits of the verification hash
    eps_pa: float  # for privacy amplification

    @classmethod
    def of(cls, epsilon: float) -> "Budget":
        if not MIN_EPSILON <= epsilon < 1:
            raise InputError(f"epsilon must be at least {MIN_EPSILON} and less than 1")
        # Halving 2^−t or ε_pa costs a bit or two, and halving the tail's share thousands.
        t, eps_pa = math.ceil(math.log2(128 / epsilon)), epsilon / 64
        eps_pe = (epsilon - 2.0**-t - eps_pa - FORGERY_PROBABILITY) * (1 - 1e-9)
        return cls((eps_pe / 2) ** 2, t, eps_pa)

    @property
    def epsilon(self) -> float:
        return 2 * math.sqrt(self.tail) + 2.0**-self.t + self.eps_pa + FORGERY_PROBABILITY

    def key_bits(self, entropy_bits: float, leak_bits: int) -> int:
        """ℓ. Zero or less means that the round gives no key."""
        return math.floor(entropy_bits - leak_bits - self.t + 2 * math.log2(2 * self.eps_pa))


@dataclass(frozen=True)
class Tally:
    """The sifted bits of one basis, or of both where the bases are not known."""

    bits: int  # kept for key
    test_bits: int
    test_errors: int


def secret_share(phase_error_rate: float) -> float:
    """The entropy that the uncertainty relation leaves Eve about each bit."""
    return 1 - entropy(min(phase_error_rate, 0.5))


def phase_error_bounds(tallies: Sequence[Tally], tail: float) -> list[float]:
    """For Z and X, each from the other's test bits: X's bit errors are Z's phase errors.

    A lone tally is its own test. That holds only if each party chose each basis half the time.
    """
    share = tail / max(1, sum(tally.bits > 0 for tally in tallies))
    return [
        phase_error_bound(own.bits, other.test_bits, other.test_errors, share) if own.bits else 0.5
        for own, other in zip(tallies, reversed(tallies), strict=True)
    ]


def qubit_entropy(tallies: Sequence[Tally], phase_errors: Sequence[float]) -> float:
    pairs = zip(tallies, phase_errors, strict=True)
    return sum(tally.bits * secret_share(bound) for tally, bound in pairs)
