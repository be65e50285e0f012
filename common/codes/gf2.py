"""Dense matrices over GF(2).

The blocks of a round are the columns of one such matrix, so a product handles them all at once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qke.common.bits import BitArray, Bits, Words, words_for
from qke.common.codes import gf2_kernels
from qke.common.randomness import Randomness

Indices = NDArray[np.int64]
# A scipy.sparse.csr_array of ones, with sorted int32 indices.
Sparse: TypeAlias = Any
# Rows are padded to whole strips, and a product works on one strip at a time.
STRIP_COLUMNS = 128


@dataclass(frozen=True, eq=False, repr=False)
class Matrix:
    """Rows packed into words. The bits past `columns` are zero."""

    words: Words
    columns: int

    @classmethod
    def zeros(cls, rows: int, columns: int) -> "Matrix":
        padded = columns + -columns % STRIP_COLUMNS
        return cls(np.zeros((rows, padded // 64), np.uint64), columns)

    @classmethod
    def ones_at(cls, shape: tuple[int, int], rows: Indices, columns: Indices) -> "Matrix":
        matrix = cls.zeros(*shape)
        bits = np.uint64(1) << (columns & 63).astype(np.uint64)
        np.bitwise_or.at(matrix.words, (rows, columns >> 6), bits)
        return matrix

    @classmethod
    def identity(cls, size: int) -> "Matrix":
        return cls.ones_at((size, size), np.arange(size), np.arange(size))

    @classmethod
    def from_array(cls, array: BitArray) -> "Matrix":
        return cls.from_bits(Bits.pack(array), *array.shape)

    @classmethod
    def from_bits(cls, bits: Bits, rows: int, columns: int) -> "Matrix":
        """Filled row by row."""
        _require(len(bits) == rows * columns)
        matrix = cls.zeros(rows, columns)
        gf2_kernels.split_rows(bits.words(), columns, matrix.words)
        return matrix

    @classmethod
    def from_sparse(cls, sparse: Sparse) -> "Matrix":
        return cls.ones_at(sparse.shape, *sparse.nonzero())

    @classmethod
    def random(cls, rows: int, columns: int, randomness: Randomness) -> "Matrix":
        mask = cls.from_array(np.ones((1, columns), np.uint8)).words
        return cls(randomness.words(rows * mask.size).reshape(rows, mask.size) & mask, columns)

    @property
    def rows(self) -> int:
        return len(self.words)

    @property
    def T(self) -> "Matrix":
        transposed = Matrix.zeros(self.columns, self.rows)
        gf2_kernels.transpose(self.words, transposed.words)
        return transposed

    def to_array(self) -> BitArray:
        packed = self.words.view(np.uint8)
        return np.unpackbits(packed, axis=1, count=self.columns, bitorder="little")

    def to_bits(self) -> Bits:
        """Row by row."""
        stream = np.zeros(words_for(self.rows * self.columns) + 1, np.uint64)
        gf2_kernels.join_rows(self.words, self.columns, stream)
        return Bits.first(stream, self.rows * self.columns)

    def nonzero_columns(self) -> NDArray[np.bool_]:
        union = np.bitwise_or.reduce(self.words, axis=0, keepdims=True)
        nonzero: NDArray[np.bool_] = Matrix(union, self.columns).to_array()[0] == 1
        return nonzero

    def __getitem__(self, rows: slice | Indices | NDArray[np.bool_]) -> "Matrix":
        # Indexing by an array is several times slower than `take` when rows are short.
        return Matrix(self.words.take(np.arange(self.rows)[rows], axis=0), self.columns)

    def take_columns(self, columns: slice | Indices | NDArray[np.bool_]) -> "Matrix":
        return self.T[columns].T

    def above(self, other: "Matrix") -> "Matrix":
        _require(self.columns == other.columns)
        return Matrix(np.concatenate((self.words, other.words)), self.columns)

    def beside(self, other: "Matrix") -> "Matrix":
        return self.T.above(other.T).T

    def __xor__(self, other: "Matrix") -> "Matrix":
        _require((self.rows, self.columns) == (other.rows, other.columns))
        return Matrix(self.words ^ other.words, self.columns)

    def __matmul__(self, other: "Matrix") -> "Matrix":
        _require(self.columns == other.rows)
        if (chosen := self._chosen_rows) is not None:
            return Matrix(other.words.take(chosen, axis=0), other.columns)
        width = other.words.shape[1]
        right = np.tile(other.words, 2) if width == 2 else other.words
        product = np.empty((self.rows, right.shape[1]), np.uint64)
        gf2_kernels.multiply(self._panels, right, product)
        return Matrix(np.ascontiguousarray(product[:, :width]), other.columns)

    @cached_property
    def _chosen_rows(self) -> Indices | None:
        """If each row has a single one, as in most codes' T1, a product only picks these rows."""
        if not self.words.size or (np.bitwise_count(self.words).sum(axis=1) != 1).any():
            return None
        word = self.words.argmax(axis=1)
        places: Indices = 64 * word + np.bitwise_count(self.words.max(axis=1) - np.uint64(1))
        return places

    @cached_property
    def _panels(self) -> NDArray[np.uint32]:
        return np.ascontiguousarray(self.words.view(np.uint32).T)

    def pivots(self) -> Indices:
        """The leftmost independent columns."""
        return self._eliminate(above=False)[1]

    def rank(self) -> int:
        return len(self.pivots())

    def reduced(self) -> tuple["Matrix", Indices]:
        """The nonzero rows of the reduced row echelon form, and their pivot columns."""
        return self._eliminate(above=True)

    def inverse(self) -> "Matrix":
        reduced, pivots = self.beside(Matrix.identity(self.rows)).reduced()
        if self.rows != self.columns or (pivots >= self.rows).any():
            raise ValueError("the matrix is singular")
        return reduced.take_columns(slice(self.rows, None))

    def _eliminate(self, above: bool) -> tuple["Matrix", Indices]:
        words, pivots = self.words.copy(), np.empty(min(self.rows, self.columns), np.int64)
        rank = gf2_kernels.eliminate(words, self.columns, above, pivots)
        return Matrix(words[:rank], self.columns), pivots[:rank]


def sparse_product(left: Sparse, right: Matrix) -> Matrix:
    _require(left.shape[1] == right.rows)
    product = Matrix.zeros(left.shape[0], right.columns)
    gf2_kernels.multiply_sparse(left.indptr, left.indices, right.words, product.words)
    return product


def mix(matrix: Matrix, orders: NDArray[np.uint32]) -> Matrix:
    """For each permutation in `orders`: reorder the rows, then add to each all those above it."""
    _require(orders.shape[1] == matrix.rows)
    source, target = matrix.words.copy(), np.empty_like(matrix.words)
    for order in orders:
        gf2_kernels.accumulate(source, order, target)
        source, target = target, source
    return Matrix(source, matrix.columns)


def complement(indices: Indices, size: int) -> Indices:
    """The indices below `size` that are not listed."""
    return np.delete(np.arange(size), indices)


def _require(shapes_fit: bool) -> None:
    # The kernels do not check bounds.
    if not shapes_fit:
        raise ValueError("the matrices' shapes do not fit")
