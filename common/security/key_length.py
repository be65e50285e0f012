"""How much of a finite-key round is secret, and with what ε.

Tomamichel and Leverrier, "A largely self-contained and complete security proof for quantum key
distribution", Quantum 1, 14 (2017), Theorems 2 and 3. With n = m − k:

    ε_pe = 2·exp(−n·k²·ν² / (m·(k + 1)))
    ε_ec = 2^−t
    ℓ    = ⌊n·(1 − h(threshold + ν)) − leak − t + 2·log2(2·ε_pa)⌋
    ε    = ε_pe + ε_ec + ε_pa + the chance of a forged tag
"""

import math
from dataclasses import dataclass

from qke.common.limits import MAX_TRANSCRIPT_BYTES
from qke.common.security.parameter_estimation import entropy

TAGS = 2
# A forgery against one Poly1305 tag over L bytes succeeds with chance at most 8·⌈L/16⌉ / 2^106.
FORGERY_PROBABILITY = TAGS * 8 * (MAX_TRANSCRIPT_BYTES // 16) / 2**106


def sampling_margin(m: int, k: int, eps_pe: float) -> float:
    """The ν at which a sample of k bits in m gives this ε_pe."""
    return math.sqrt(math.log(2 / eps_pe) * m * (k + 1) / ((m - k) * k**2))


@dataclass(frozen=True)
class Bound:
    """The theorem's parameters. All are fixed before the round begins."""

    m: int  # sifted bits
    k: int  # of which the sample
    threshold: float  # the round aborts if the sample's error rate is higher
    nu: float  # how far the other bits' error rate may lie above the threshold
    leak_bits: int  # a cap on reconciliation: charged in full, and the round aborts above it
    t: int  # bits of the verification hash
    eps_pa: float  # the share of ε for privacy amplification

    def __post_init__(self) -> None:
        # Each condition is written so that NaN fails it.
        if not 0 < self.k < self.m:
            raise ValueError("the sample size k must lie strictly between 0 and m")
        if not 0 < self.threshold < 0.5:
            raise ValueError("the threshold must lie strictly between 0 and 1/2")
        if not 0 < self.nu < 0.5 - self.threshold:
            raise ValueError("nu must lie strictly between 0 and 1/2 - threshold")
        if not self.leak_bits >= 0:
            raise ValueError("leak_bits must not be negative")
        if not self.t >= 1:
            raise ValueError("the verification hash needs t of at least 1")
        if not 0 < self.eps_pa < 1:
            raise ValueError("eps_pa must lie strictly between 0 and 1")

    @property
    def n(self) -> int:
        """The bits left after the sample."""
        return self.m - self.k

    @property
    def eps_pe(self) -> float:
        return 2 * math.exp(-self.n * self.k**2 * self.nu**2 / (self.m * (self.k + 1)))

    @property
    def eps_ec(self) -> float:
        return 2.0**-self.t

    @property
    def epsilon(self) -> float:
        return self.eps_pe + self.eps_ec + self.eps_pa + FORGERY_PROBABILITY

    @property
    def key_bits(self) -> int:
        """ℓ. Zero or less means that the round gives no key."""
        uncertainty = self.n * (1 - entropy(self.threshold + self.nu))
        return math.floor(uncertainty - self.leak_bits - self.t + 2 * math.log2(2 * self.eps_pa))
