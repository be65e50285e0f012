"""The rule that gives a round of `improved` its ε. docs/security.md has the argument.

Of a round's B blocks of n bits, b have passed step 10, and they hold at most w phase errors. Step
11 takes b·c bits out of them, so the round goes on only if

    b·n·h(w / (b·n)) + 2·B + log2(1/t)  ≤  b·c

Three things can then go wrong: the sample misleads, the kept blocks hold more than their share of
the phase errors, or the hash is weak. With the tail t they add up to 2·√(2t) + ½·√t < √(12·t).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from qke.common.errors import InputError
from qke.common.limits import MIN_EPSILON
from qke.common.security.key_length import FORGERY_PROBABILITY, Tally
from qke.common.security.parameter_estimation import entropy
from qke.common.security.sampling_bound import most_errors_in_part, most_phase_errors

# Covers the rounding of b·n·h, which is below 1e-7 up to 10^8 bits.
_BIT_MARGIN = 1e-6


@dataclass(frozen=True)
class Verdict:
    """Both sides of the rule, and the counts behind the left one."""

    phase_errors: int  # W, the most among all the blocks
    kept_phase_errors: int  # w, the most among those kept
    needed_bits: int
    kappa_bits: int

    @property
    def passes(self) -> bool:
        return self.needed_bits <= self.kappa_bits


def tail_of(epsilon: float) -> float:
    """t."""
    if not MIN_EPSILON <= epsilon < 1:
        raise InputError(f"epsilon must be at least {MIN_EPSILON} and less than 1")
    return (epsilon - FORGERY_PROBABILITY) ** 2 / 12


def judge(
    n: int, c: int, kept: int, tallies: Sequence[Tally], epsilon: float, is_shuffled: bool
) -> Verdict:
    """`tallies` counts all the blocks' bits: in Z and in X, or as one where the bases are equal.

    Only if the bits went into the blocks in a uniformly random order, `is_shuffled`, do dropped
    blocks take their share of the phase errors with them.
    """
    tail, bits = tail_of(epsilon), sum(tally.bits for tally in tallies)
    blocks, spare = divmod(bits, n)
    if spare or not 0 < kept <= blocks:
        raise ValueError("the counts are not those of whole blocks")
    in_kept = in_all = _phase_errors(tallies, tail)
    if is_shuffled and kept < blocks:
        in_kept = most_errors_in_part(bits, in_all, kept * n, log_set_tail(blocks, kept, tail))
    needed = needed_bits(kept * n, in_kept, blocks, tail)
    return Verdict(in_all, in_kept, math.ceil(needed + _BIT_MARGIN), kept * c)


def log_set_tail(blocks: int, kept: int, tail: float) -> float:
    """Eve may steer which blocks are dropped, so all sets of all sizes share the tail."""
    log_sets = math.lgamma(blocks + 1) - math.lgamma(kept + 1) - math.lgamma(blocks - kept + 1)
    return math.log(tail / blocks) - log_sets


def needed_bits(kept_bits: int, phase_errors: float, blocks: int, tail: float) -> float:
    """The rule's left side. Bob's lists of steps 9 and 10 have 3^B values, which 2·B pays for."""
    return kept_bits * entropy(min(phase_errors / kept_bits, 0.5)) + 2 * blocks - math.log2(tail)


def _phase_errors(tallies: Sequence[Tally], tail: float) -> int:
    """Each basis from the other's test bits: X's bit errors are Z's phase errors."""
    return sum(
        most_phase_errors(own.bits, other.test_bits, other.test_errors, tail / len(tallies))
        for own, other in zip(tallies, reversed(tallies), strict=True)
        if own.bits
    )
