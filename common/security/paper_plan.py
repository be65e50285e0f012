"""Whether a round of `improved` is all but sure to pass the rule behind its ε.

Nothing here bears on secrecy, which the round's own counts settle. A poor plan only wastes rounds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from qke.common.codes.assisted import Parameters
from qke.common.security.finite_plan import Expectation
from qke.common.security.leak_plan import upper_rate
from qke.common.security.paper_bound import log_set_tail, needed_bits, tail_of
from qke.common.security.parameter_estimation import largest_where
from qke.common.security.sampling_bound import expected_bound

# A round must pass with a sample this many standard deviations worse than expected, which one in
# 700 is, and at the same time with as few blocks kept as one round in 500 has.
_HEADROOM = 3.0
_UNLUCKY = 1 / 500


@dataclass(frozen=True)
class Shape:
    """What a round's terms fix of the rule."""

    code: Parameters
    blocks: int
    sample_bits: int
    epsilon: float
    is_shuffled: bool = True

    def has_room(self, parts: Sequence[Expectation], failure_rate: float) -> bool:
        """`parts` is Z and X, or all bits as one, in any unit. A block fails at `failure_rate`."""
        return _has_room(self, tuple(parts), failure_rate)

    def passes(self, shares: Sequence[float], qbers: Sequence[float], kept: int) -> bool:
        return self.expected_need(shares, qbers, kept) <= kept * self.code.c

    def expected_need(self, shares: Sequence[float], qbers: Sequence[float], kept: int) -> float:
        """Close to the rule's left side, if the sample shows these error rates."""
        tail, bits = tail_of(self.epsilon), self.blocks * self.code.n
        rate = sum(
            own * expected_bound(own * bits, other * self.sample_bits, qber, tail / len(shares))
            for own, other, qber in zip(shares, reversed(shares), reversed(qbers), strict=True)
            if own * bits >= 1
        )
        errors, kept_bits = rate * bits, kept * self.code.n
        if self.is_shuffled and kept < self.blocks:
            # Bernstein's inequality, with the variance of drawing without replacement.
            exponent = -log_set_tail(self.blocks, kept, tail)
            variance = kept_bits * rate * (1 - rate) * (1 - kept / self.blocks)
            errors = min(
                errors, kept_bits * rate + math.sqrt(2 * exponent * variance) + exponent / 3
            )
        return needed_bits(kept_bits, errors, self.blocks, tail)


# Alice drafts the next round after each message, mostly from the same counts.
@lru_cache(maxsize=64)
def _has_room(shape: Shape, parts: tuple[Expectation, ...], failure_rate: float) -> bool:
    total = sum(part.bits for part in parts)
    shares = [part.bits / total for part in parts]
    feared = [
        upper_rate(part.qber, _combined(share * shape.sample_bits, part.known_bits), _HEADROOM)
        for part, share in zip(parts, shares, strict=True)
    ]
    return shape.passes(shares, feared, fewest_kept(shape.blocks, failure_rate))


@lru_cache(maxsize=64)
def highest_error_rate(shape: Shape) -> float:
    """About the most that a sample may show, even if every block is kept. 0 if none passes."""
    return round(largest_where(lambda qber: shape.passes([1.0], [qber], shape.blocks), 0.5), 6)


def fewest_kept(blocks: int, failure_rate: float) -> int:
    """A low quantile of the blocks that pass step 10. With none, the rule is never asked."""
    if not 0 < failure_rate < 1:
        return blocks if failure_rate <= 0 else 1
    mean = blocks * (1 - failure_rate)
    first = max(1, math.floor(mean - 6 * math.sqrt(mean * failure_rate) - 6))
    log_odds, chance = math.log1p(-failure_rate) - math.log(failure_rate), 0.0
    log_none = math.lgamma(blocks + 1) + blocks * math.log(failure_rate)
    for kept in range(first, blocks):
        log_orders = math.lgamma(kept + 1) + math.lgamma(blocks - kept + 1)
        chance += math.exp(log_none + kept * log_odds - log_orders)
        if chance > _UNLUCKY:
            return kept
    return blocks


def _combined(sample_bits: float, known_bits: float) -> float:
    """The size of one sample that varies as much as the next one does about the estimate."""
    return 1 / (1 / max(sample_bits, 1) + 1 / max(known_bits, 1))
