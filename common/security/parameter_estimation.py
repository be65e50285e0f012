"""Parameter estimation (step 6): what a sample says about the QBER, and when to abort."""

import math
from collections.abc import Callable
from functools import lru_cache

# The chance that the true error rate lies above the upper confidence bound.
BOUND_FAILURE = 1e-6
_DELTA = 1 / 32
_SMALLEST_SAMPLE = 1 << 15


def entropy(p: float) -> float:
    """The binary entropy h."""
    return 0.0 if p <= 0 or p >= 1 else -p * math.log2(p) - (1 - p) * math.log2(1 - p)


def break_even(margin: float, efficiency: float) -> float:
    """The error rate at which key runs out, if phase errors lie `margin` above it."""
    return largest_where(lambda q: entropy(min(q + margin, 0.5)) + efficiency * entropy(q) < 1, 0.5)


def rate_limit(qber: float) -> float:
    """The key a bit that perfect codes reach in endless rounds."""
    return max(0.0, 1 - 2 * entropy(qber))


def least_sample(block_bits: int) -> int:
    """δn for each block. `abort_threshold` holds for a sample of any size."""
    return math.ceil(_DELTA * block_bits)


def sample_size(block_bits: int) -> int:
    """δn for each block, and more where a round has too few blocks to bound the error rate."""
    return max(_SMALLEST_SAMPLE, least_sample(block_bits))


@lru_cache(maxsize=256)
def abort_threshold(privacy_rate: float, sample_bits: int) -> float:
    """The highest sampled error rate whose upper confidence bound Q has h(Q) < (n − k)/n.

    Above it the code removes less than Eve may know, however well blocks decode. The bound is
    Hoeffding's, which holds for sampling without replacement. Negative if no sample can pass.
    """
    limit = inverse_entropy(privacy_rate)

    def rules_out_limit(seen: float) -> bool:
        cross_entropy = -seen * math.log2(limit) - (1 - seen) * math.log2(1 - limit)
        return sample_bits * (cross_entropy - entropy(seen)) > -math.log2(BOUND_FAILURE)

    if limit == 0 or not rules_out_limit(0):
        return -1.0
    # Rounded down, so that the last digits of two machines' logarithms do not matter.
    return math.floor(largest_where(rules_out_limit, limit) * 1e6) / 1e6


def inverse_entropy(bits: float) -> float:
    """The rate up to 1/2 at which h is `bits`."""
    return largest_where(lambda q: entropy(q) < bits, 0.5)


def largest_where(holds: Callable[[float], bool], high: float) -> float:
    low = 0.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
