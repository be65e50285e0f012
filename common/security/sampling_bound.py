"""Parameter estimation: what a random sample's errors say of the phase errors of the other bits."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

# Covers the rounding of logarithms of factorials, which is below 1e-5 up to 10^8 bits.
_LOG_MARGIN = 2e-5


def phase_error_bound(bits: int, test_bits: int, test_errors: int, tail: float) -> float:
    """`most_phase_errors` as a rate."""
    return most_phase_errors(bits, test_bits, test_errors, tail) / bits


def most_phase_errors(bits: int, test_bits: int, test_errors: int, tail: float) -> int:
    """A count that the errors of `bits` exceed with chance at most `tail`, whatever Eve does.

    Given the errors of all the bits together, those in a random sample are hypergeometric. So
    find the fewest errors in all that would show so few with chance at most `tail`.
    """
    if not (bits > 0 and 0 <= test_errors <= test_bits and 0 < tail < 0.25):
        raise ValueError("the counts or the tail are out of range")
    if not test_bits:
        return bits
    total, limit = bits + test_bits, math.log(tail) - _LOG_MARGIN
    ruled_out = _least(
        lambda errors: _log_cdf(test_errors, total, errors, test_bits) - limit,
        too_few=test_errors * total // test_bits,
        enough=bits + test_errors + 1,
    )
    return ruled_out - 1 - test_errors


def most_errors_in_part(bits: int, errors: int, part: int, log_tail: float) -> int:
    """A count that a random `part` of the bits exceeds with chance at most e^`log_tail`.

    Too many errors in the part are too few in the rest, so this is the same distribution's tail.
    """
    if not (0 < part <= bits and 0 <= errors <= bits and log_tail < math.log(0.25)):
        raise ValueError("the counts or the tail are out of range")
    limit, most = log_tail - _LOG_MARGIN, min(errors, part)
    return _least(
        lambda count: _log_cdf(errors - count - 1, bits, errors, bits - part) - limit,
        too_few=min(errors * part // bits, most) - 1,
        enough=most,
    )


def _least(excess: Callable[[int], float], too_few: int, enough: int) -> int:
    """The least number above `too_few` at which `excess`, which falls, is no longer positive."""
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (middle, enough) if excess(middle) > 0 else (too_few, middle)
    return enough


def serfling_margin(bits: float, test_bits: float, log_odds: float) -> float:
    """The errors of `bits` exceed the sample's rate by more with chance at most e^−log_odds.

    Looser than `phase_error_bound`, but it holds for counts of any size, whole or not.
    """
    return math.sqrt(log_odds / 2 * (bits + test_bits) * (test_bits + 1) / (bits * test_bits**2))


def _log_cdf(seen: int, total: int, errors: int, drawn: int) -> float:
    """No less than the logarithm of the hypergeometric CDF, for `seen` below the mean."""
    log_last = (
        _log_choose(errors, seen)
        + _log_choose(total - errors, drawn - seen)
        - _log_choose(total, drawn)
    )
    counts = np.arange(seen, max(-1, seen - 64 - 8 * math.isqrt(seen)), -1.0)
    # Each term over the one above it. They fall, so a geometric series bounds what is left out.
    ratios = np.maximum(counts * (total - errors - drawn + counts), 0) / (
        (errors - counts + 1) * (drawn - counts + 1)
    )
    terms = np.cumprod(ratios)
    return log_last + math.log(1 + terms.sum() + terms[-1] * ratios[-1] / (1 - ratios[-1]))


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def expected_bound(bits: float, test_bits: float, qber: float, tail: float) -> float:
    """Close to `phase_error_bound`, and a hundred times quicker. For planning, never for a key."""
    target = NormalDist().inv_cdf(tail) ** 2 / 2
    if test_bits < 1 or qber >= 0.5:
        return 0.5
    spread = target * (1 / bits + 1 / test_bits)
    bound = min(qber + spread + math.sqrt(2 * spread * qber), 0.9)
    # Newton's method on the likelihood ratio of two rates against one, which is convex in `bound`.
    for _ in range(3):
        pooled = (bits * bound + test_bits * qber) / (bits + test_bits)
        excess = test_bits * _divergence(qber, pooled) + bits * _divergence(bound, pooled) - target
        slope = bits * math.log(bound * (1 - pooled) / (pooled * (1 - bound)))
        bound = min(bound - excess / slope, 0.9)
    return min(bound, 0.5)


def _divergence(p: float, q: float) -> float:
    return (p * math.log(p / q) if p else 0.0) + (1 - p) * math.log((1 - p) / (1 - q))
