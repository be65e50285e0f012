from math import comb

import numpy as np
import pytest

from qke.common.codes.gf2 import Matrix, mix
from qke.common.codes.key_map import MIXING_PASSES
from qke.common.files.matrices.library import load_code
from support.matrices import product, random_bits, rank


@pytest.mark.parametrize("name", ["PG1(2,4)", "EG1(3,2)", "PG1(2,5,3,1)"])
@pytest.mark.parametrize("blocks", [1, 110, 300])
def test_the_factors_apply_E1(name, blocks):
    code = load_code(name)
    vectors = random_bits((code.n + code.c, blocks))
    key = code.key_map(Matrix.from_array(vectors[: code.n]), Matrix.from_array(vectors[code.n :]))
    assert np.array_equal(key.to_array(), product(code.E1.to_array(), vectors))


@pytest.mark.parametrize("name", ["PG1(2,2)", "EG1(2,5)", "EG1(3,2)", "PG1(2,5,3,1)"])
def test_all_of_kappa_reaches_the_key(name):
    code = load_code(name)
    assert rank(code.E1.to_array()[:, code.n :].T) == min(code.c, code.m)


@pytest.mark.parametrize("name", ["PG1(2,4)", "PG1(2,5)", "PG1(2,5,3,1)"])
def test_an_error_that_changes_the_key_flips_about_half_of_it(name):
    code = load_code(name)
    # Single errors are the hardest case: each flips one bit of the plain key.
    units = Matrix.identity(code.n)
    assert np.median(code.key_map.plain(units).to_array().sum(axis=0)) == 1
    flipped = code.key_map(units, Matrix.zeros(code.c, code.n)).to_array().sum(axis=0)
    scores = (flipped[flipped > 0] - code.m / 2) / np.sqrt(code.m / 4)
    assert len(scores) >= code.m
    assert abs(scores).max() < 5
    assert 0.85 < scores.std() < 1.15


def one_pass(m):
    """The chance that a random order and a running sum turn weight w into weight h."""
    weights = range(1, m + 1)
    return np.array(
        [
            [comb(m - h, w // 2) * comb(h - 1, (w - 1) // 2) / comb(m, w) for h in weights]
            for w in weights
        ]
    )


def test_the_law_of_one_pass():
    m = 9
    words = (np.arange(1, 2**m) >> np.arange(m)[:, None] & 1).astype(np.uint8)
    mixed = mix(Matrix.from_array(words), np.arange(m, dtype=np.uint32)[None]).to_array()
    counts = np.zeros((m, m))
    np.add.at(counts, (words.sum(axis=0) - 1, mixed.sum(axis=0) - 1), 1)
    assert np.allclose(counts / counts.sum(axis=1, keepdims=True), one_pass(m))


@pytest.mark.parametrize("m", [18, 40, 110, 300])
def test_the_passes_mix_like_a_random_invertible_matrix(m):
    uniform = np.array([comb(m, weight) / (2**m - 1) for weight in range(1, m + 1)])
    after = np.linalg.matrix_power(one_pass(m), MIXING_PASSES)
    assert abs(after - uniform).sum(axis=1).max() / 2 < 1e-10
