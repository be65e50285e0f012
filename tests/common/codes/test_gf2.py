import galois
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from qke.common.bits import Bits
from qke.common.codes.gf2 import Matrix, mix, sparse_product
from support.matrices import product, random_bits

quick = settings(derandomize=True, deadline=None, max_examples=40, database=None)
# Sizes on both sides of each byte, word and vector boundary.
sizes = st.sampled_from([0, 1, 7, 8, 9, 31, 32, 33, 63, 64, 65, 110, 127, 128, 129, 200])
seeds = st.integers(0, 1000)
arrays = st.builds(random_bits, st.tuples(sizes, sizes), st.sampled_from([0.02, 0.5, 1]), seeds)


def assert_holds(matrix, array):
    """The same entries, and nothing in the padding."""
    assert np.array_equal(matrix.to_array(), array)
    assert np.bitwise_count(matrix.words).sum() == array.sum()


@quick
@given(arrays)
def test_conversions(array):
    matrix = Matrix.from_array(array)
    assert_holds(matrix, array)
    assert_holds(Matrix.from_array(array.T), array.T)
    assert_holds(Matrix.from_sparse(csr_array(array)), array)
    assert_holds(matrix.T, array.T)
    assert matrix.to_bits() == Bits.pack(array)
    assert np.array_equal(matrix.nonzero_columns(), array.any(axis=0))


@quick
@given(arrays, seeds)
def test_cutting_and_joining(array, seed):
    matrix = Matrix.from_array(array)
    rows, columns = (random_bits(size, seed=seed) == 1 for size in array.shape)
    assert_holds(matrix[rows], array[rows])
    assert_holds(matrix[3:], array[3:])
    assert_holds(matrix.take_columns(np.flatnonzero(columns)), array[:, columns])
    assert_holds(matrix.above(matrix[rows]), np.vstack((array, array[rows])))
    assert_holds(matrix.beside(matrix.take_columns(columns)), np.hstack((array, array[:, columns])))


@quick
@given(arrays, sizes | st.sampled_from([257, 384, 513]), seeds)
def test_products(left, columns, seed):
    right = random_bits((left.shape[1], columns), seed=seed)
    assert_holds(Matrix.from_array(left) @ Matrix.from_array(right), product(left, right))
    assert_holds(sparse_product(csr_array(left), Matrix.from_array(right)), product(left, right))


def test_a_product_that_only_picks_rows():
    left, right = (
        np.eye(200, dtype=np.uint8)[[199, 0, 63, 64, 64, 130]],
        random_bits((200, 70), seed=1),
    )
    assert_holds(Matrix.from_array(left) @ Matrix.from_array(right), product(left, right))


@quick
@given(arrays.filter(np.size))
def test_elimination_against_galois(array):
    expected = np.array(galois.GF2(array).row_reduce())
    expected = expected[expected.any(axis=1)]
    matrix = Matrix.from_array(array)
    reduced, pivots = matrix.reduced()
    assert_holds(reduced, expected)
    assert pivots.tolist() == matrix.pivots().tolist() == expected.argmax(axis=1).tolist()
    assert matrix.rank() == len(expected)


@pytest.mark.parametrize("size", [1, 9, 64, 130])
def test_inverse_against_galois(size):
    lower, upper = np.tril(random_bits((size, size))), np.triu(random_bits((size, size), seed=1))
    np.fill_diagonal(lower, 1)
    np.fill_diagonal(upper, 1)
    array = product(upper, lower)
    assert_holds(Matrix.from_array(array).inverse(), np.array(np.linalg.inv(galois.GF2(array))))
    array[-1] = 0
    with pytest.raises(ValueError, match="singular"):
        Matrix.from_array(array).inverse()


@quick
@given(arrays, seeds)
def test_mixing(array, seed):
    generator = np.random.default_rng(seed)
    orders = np.array([generator.permutation(len(array)) for _ in range(3)], np.uint32)
    matrix, expected = Matrix.from_array(array), array
    for order in orders:
        expected = np.bitwise_xor.accumulate(expected[order])
    assert_holds(mix(matrix, orders), expected)
    assert_holds(matrix, array)


@pytest.mark.parametrize(
    "operation",
    [
        lambda a, b: a @ b,
        lambda a, b: a ^ b,
        lambda a, b: a.above(b),
        lambda a, b: sparse_product(csr_array(a.to_array()), b),
        lambda a, b: Matrix.from_bits(a.to_bits(), b.rows, b.columns),
        lambda a, b: mix(a, np.zeros((1, b.rows), np.uint32)),
    ],
)
def test_shapes_that_do_not_fit_never_reach_a_kernel(operation):
    with pytest.raises(ValueError, match="shapes"):
        operation(Matrix.zeros(2, 3), Matrix.zeros(4, 5))
