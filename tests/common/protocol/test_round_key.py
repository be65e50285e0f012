"""Step 11 with the E1 that spans a round."""

import numpy as np
import pytest
from scipy.linalg import toeplitz

from qke.common.bits import Bits
from qke.common.codes.assisted import completion
from qke.common.codes.gf2 import Matrix
from qke.common.files.matrices.library import load_code
from qke.common.protocol import extraction
from qke.common.security.paper_bound import tail_of
from support.matrices import product, random_bits

MU = 20


def compared_positions(code):
    return np.sort(np.random.default_rng(0).choice(code.m, MU, replace=False))


def spread(seed, columns):
    """(I; T), where row i and column j of T is seed[columns − 1 + i − j]."""
    T = toeplitz(seed[columns - 1 :], seed[columns - 1 :: -1])
    return np.vstack((np.eye(columns, dtype=np.uint8), T))


@pytest.mark.parametrize("count", [1, 7])
def test_the_key_is_the_plain_product(count):
    code = load_code("EG1(2,4,5,2)")
    raw, kappa = random_bits((code.n, count)), random_bits(code.c * count, seed=1)
    seed = random_bits(extraction.spread_seed_bits(code, count, MU), seed=2)
    compared, E1 = compared_positions(code), completion(code)["E1"].to_array()
    s = extraction.syndromes(code, Matrix.from_array(raw)).to_array()[-code.c :]
    z = np.delete(product(E1, np.vstack((raw, s))), compared, axis=0).ravel()

    unmixed = extraction.unmixed_key(code, Matrix.from_array(raw), compared)
    key = extraction.round_key(unmixed, Bits.pack(kappa), Bits.pack(seed))
    assert key == Bits.pack(z ^ product(spread(seed, len(kappa)), kappa[:, None]).ravel())


def leaked_bits(code, blocks, known_raw, make_key):
    """What the syndromes, the μ bits and some raw bits tell of the key. All are linear.

    Raw bit i of block j is the unknown j·n + i, and κ's bits come last. Setting the known raw bits
    to zero changes no rank, and each of the others gives one column by being 1 alone.
    """
    compared, unknowns = compared_positions(code), blocks * (code.n + code.c)
    public, keys = [], []
    for unknown in np.setdiff1d(np.arange(unknowns), known_raw):
        bits = np.zeros(unknowns, np.uint8)
        bits[unknown] = 1
        raw = Matrix.from_array(bits[: blocks * code.n].reshape(blocks, code.n).T.copy())
        told = extraction.syndromes(code, raw).above(extraction.check_bits(code, raw, compared))
        public.append(told.to_bits().unpack())
        keys.append(make_key(raw, Bits.pack(bits[blocks * code.n :]), compared).unpack())
    known, key = (Matrix.from_array(np.array(rows)).T for rows in (public, keys))
    return known.rank() + key.rows - known.above(key).rank()


def test_raw_bits_packed_into_few_blocks_tell_of_the_key_only_under_the_fixed_E1():
    """Each raw bit that Eve knows costs one bit of the rule's left side."""
    code, blocks = load_code("PG1(2,4,3,1)"), 5
    allowed = blocks * code.c - 2 * blocks - int(np.ceil(-np.log2(tail_of(1e-10))))
    assert code.n < allowed < 2 * code.n, "she has all of one block, and part of the next"
    seed = Bits.pack(random_bits(extraction.spread_seed_bits(code, blocks, MU)))

    def fixed(raw, kappa, compared):
        return extraction.key_bits(code, raw, kappa, compared)

    def spanning(raw, kappa, compared):
        return extraction.round_key(extraction.unmixed_key(code, raw, compared), kappa, seed)

    assert leaked_bits(code, blocks, np.arange(allowed), spanning) == 0
    assert leaked_bits(code, blocks, np.arange(allowed), fixed) >= code.m - code.c - MU


def test_the_same_count_finds_a_leak_past_what_the_rule_allows():
    code, blocks = load_code("PG1(2,4,3,1)"), 2
    seed = Bits.pack(random_bits(extraction.spread_seed_bits(code, blocks, MU)))

    def spanning(raw, kappa, compared):
        return extraction.round_key(extraction.unmixed_key(code, raw, compared), kappa, seed)

    known = np.random.default_rng(1).choice(blocks * code.n, blocks * code.rank + 50, replace=False)
    assert leaked_bits(code, blocks, known, spanning) >= 50
