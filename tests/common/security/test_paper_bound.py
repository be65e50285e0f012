import functools
import itertools
import math
from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest

from qke.common.security.key_length import Tally
from qke.common.security.paper_bound import judge, tail_of
from qke.common.security.sampling_bound import most_phase_errors

# n, c, B, b, k, x, and then W, w and the rule's left side at ε = 1e-10.
VECTORS = [
    (9513, 2114, 128, 128, 57_000, 1140, 31_972, 31_972, 213_732),
    (9513, 2114, 128, 120, 57_000, 1140, 31_972, 30_485, 203_052),
    (9207, 4092, 128, 64, 57_000, 3990, 95_342, 50_109, 247_628),
    (9513, 2114, 4, 4, 32_768, 655, 1193, 1193, 7732),
    (9513, 2114, 128, 128, 57_000, 1800, 47_785, 47_785, 291_118),
]
choose = functools.lru_cache(maxsize=8)(math.comb)


def exact_tail(epsilon):
    return (Fraction(epsilon) - Fraction(1, 2**77)) ** 2 / 12


def is_rarer(chance, total, marked, drawn, at_most):
    """Whether P[a draw holds `at_most` marked bits or fewer] ≤ `chance`, in whole numbers."""
    least = max(0, drawn - (total - marked))
    if at_most < least:
        return True
    limit = chance.numerator * choose(total, marked) // chance.denominator
    term, ways = choose(drawn, at_most) * choose(total - drawn, marked - at_most), 0
    for count in range(at_most, least - 1, -1):
        ways += term
        following = term * count * (total - drawn - marked + count)
        following //= (drawn - count + 1) * (marked - count + 1)
        # Once the terms fall, none of those that are left is above the next.
        if ways > limit or (following < term and ways + following * count <= limit):
            break
        term = following
    return ways <= limit


def check_exactly(n, blocks, kept, k, x, epsilon, verdict):
    """Each count is the least that its definition allows."""
    tail, bits = exact_tail(epsilon), n * blocks
    most, in_kept = verdict.phase_errors, verdict.kept_phase_errors
    assert most == bits or is_rarer(tail, bits + k, most + x + 1, k, x)
    assert not is_rarer(tail, bits + k, most + x, k, x)

    def is_enough(count):
        each = tail / blocks / choose(blocks, kept)
        return is_rarer(each, bits, most, bits - kept * n, most - count - 1)

    assert is_enough(in_kept)
    assert not is_enough(in_kept - 1)
    with localcontext(prec=40):
        rate = min(Decimal(in_kept) / (kept * n), Decimal("0.5"))
        nats = -kept * n * (rate * rate.ln() + (1 - rate) * (1 - rate).ln())
        nats -= (Decimal(tail.numerator) / tail.denominator).ln()
        assert verdict.needed_bits == math.ceil(nats / Decimal(2).ln() + 2 * blocks)


@pytest.mark.parametrize("vector", VECTORS)
def test_gives_the_reference_values(vector):
    n, c, blocks, kept, k, x, *expected = vector
    verdict = judge(n, c, kept, [Tally(n * blocks, k, x)], 1e-10, is_shuffled=True)
    assert [verdict.phase_errors, verdict.kept_phase_errors, verdict.needed_bits] == expected
    assert verdict.kappa_bits == kept * c
    assert verdict.passes == (x != 1800)
    check_exactly(n, blocks, kept, k, x, 1e-10, verdict)


@pytest.mark.parametrize("epsilon", [0.01, 1e-10, 1e-20])
def test_agrees_with_exact_arithmetic_on_random_rounds(epsilon):
    random = np.random.default_rng(1)
    for _ in range(60):
        n, blocks, k = (int(10 ** random.uniform(0.3, top)) for top in (3, 1.6, 3.5))
        kept, x = int(random.integers(blocks)) + 1, int(k * random.choice([0, 0.02, 0.1, 0.6]))
        verdict = judge(n, 1, kept, [Tally(n * blocks, k, x)], epsilon, is_shuffled=True)
        check_exactly(n, blocks, kept, k, x, epsilon, verdict)


@pytest.mark.parametrize("epsilon", [0.01, 1e-10, 1e-20])
def test_the_parts_of_the_distance_add_up_to_less_than_epsilon(epsilon):
    tail = tail_of(epsilon)
    assert 0.95 * epsilon < 2 * math.sqrt(2 * tail) + math.sqrt(tail) / 2 + 2**-77 < epsilon


def test_without_the_shuffle_dropped_blocks_take_no_phase_errors_away():
    verdict = judge(9513, 2114, 120, [Tally(9513 * 128, 57_000, 1140)], 1e-10, is_shuffled=False)
    assert verdict.kept_phase_errors == verdict.phase_errors == 31_972


def test_each_basis_is_bounded_by_the_other_ones_test():
    """An eavesdropper who measures in Z shows in X alone, and knows Z's bits."""
    z, x = Tally(9513 * 120, 50_000, 0), Tally(9513 * 8, 4000, 400)
    verdict, half = judge(9513, 2114, 128, [z, x], 1e-10, is_shuffled=True), tail_of(1e-10) / 2
    assert verdict.phase_errors == (
        most_phase_errors(z.bits, 4000, 400, half) + most_phase_errors(x.bits, 50_000, 0, half)
    )
    assert not verdict.passes
    assert judge(9513, 2114, 128, [Tally(9513 * 128, 54_000, 400)], 1e-10, True).passes


def test_an_eve_who_picks_the_worst_blocks_beats_the_bound_no_more_often_than_stated():
    n, blocks, k, errors, epsilon, rounds = 200, 12, 1000, 340, 0.9, 2000
    random, broken, naive = np.random.default_rng(2), 0, 0
    bounds = {}
    for _ in range(rounds):
        *in_blocks, x = random.multivariate_hypergeometric([n] * blocks + [k], errors).tolist()
        if x not in bounds:
            tallies = [Tally(n * blocks, k, x)]
            bounds[x] = [judge(n, 1, b + 1, tallies, epsilon, True) for b in range(blocks)]
        worst = list(itertools.accumulate(sorted(in_blocks, reverse=True)))
        broken += any(w > each.kept_phase_errors for w, each in zip(worst, bounds[x], strict=True))
        naive += worst[0] > bounds[x][0].phase_errors / blocks
    assert 0 < broken <= 2 * tail_of(epsilon) * rounds
    assert naive > rounds / 2, "a block's plain share of the errors is no bound"


@pytest.mark.parametrize(("bits", "kept"), [(1001, 1), (1000, 0), (1000, 11)])
def test_refuses_counts_that_are_not_of_whole_blocks(bits, kept):
    with pytest.raises(ValueError, match="whole blocks"):
        judge(100, 1, kept, [Tally(bits, 100, 1)], 1e-10, True)
