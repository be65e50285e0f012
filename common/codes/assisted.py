"""The entanglement-assisted CSS code of section II A."""

import hashlib
from dataclasses import dataclass

import numpy as np

from qke.common.codes.gf2 import Indices, Matrix, Sparse, complement, sparse_product
from qke.common.codes.key_map import KeyMap

# Part of each fingerprint. Raise it when T1 or E1 would come out differently.
_CONSTRUCTION = b"qke code 2"


@dataclass(frozen=True)
class Parameters:
    """[[n, m; c]], and the rank n − k1 of H1."""

    n: int
    m: int
    c: int
    rank: int

    @property
    def net_rate(self) -> float:
        return (self.m - self.c) / self.n

    @property
    def privacy_rate(self) -> float:
        """(n − k2)/n: the share of a block that is given up to erase Eve's knowledge."""
        return (self.n - self.rank + self.c - self.m) / self.n


@dataclass(frozen=True, repr=False, eq=False)
class Code(Parameters):
    """An [[n, m; c]] code: it turns n raw bits and c preshared bits into m key bits."""

    name: str
    fingerprint: str
    H: Sparse  # H1 with every row, the redundant ones too
    H2: Sparse
    T1: Matrix  # rank × rows: T1·H are the first n columns of H1′
    T1_inverse: Matrix  # rows × rank: rebuilds the syndrome on every row
    E1: Matrix
    key_map: KeyMap  # applies E1 quickly

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<Code {self.name} [[{self.n},{self.m};{self.c}]]>"


def fingerprint(H1: Sparse, H2: Sparse) -> str:
    digest = hashlib.sha256(_CONSTRUCTION)
    for checks in (H1, H2):
        for numbers in (checks.shape, checks.indptr, checks.indices):
            digest.update(np.asarray(numbers, "<i4").tobytes())
    return digest.hexdigest()


def parameters(H1: Sparse, H2: Sparse) -> Parameters:
    """Much quicker than building the code."""
    basis1 = H1[independent_rows(H1)]
    basis2 = basis1 if H2 is H1 else H2[independent_rows(H2)]
    (rank1, n), rank2 = basis1.shape, basis2.shape[0]
    c = sparse_product(basis1, Matrix.from_sparse(basis2.T)).rank()
    return Parameters(n, n - rank1 - rank2 + c, c, rank1)


def transform(H1: Sparse, H2: Sparse) -> tuple[Matrix, Matrix, Indices]:
    """T1, its inverse, and the rows of H1 that become the last c of T1·H1.

    All the other rows of T1·H1 are orthogonal to H2 (eq. 1).
    """
    in_basis, basis = Matrix.from_sparse(H1.T).reduced()
    rank = len(basis)
    overlaps = sparse_product(H2[independent_rows(H2)], Matrix.from_sparse(H1[basis].T))
    in_last, last = overlaps.reduced()
    first = complement(last, rank)
    order = np.concatenate((first, last))
    # Adding to each of the first rows the last rows that overlap H2 alike; its own inverse.
    cancel = Matrix.identity(rank) ^ Matrix.zeros(rank, len(first)).beside(
        in_last.T[first].above(Matrix.zeros(len(last), len(last)))
    )
    pick = Matrix.ones_at((rank, H1.shape[0]), np.arange(rank), basis[order])
    return cancel @ pick, in_basis[order].T @ cancel, basis[last]


def _augment(rows: Matrix, c: int) -> Matrix:
    """(T·H  J) of eq. 2."""
    return rows.beside(Matrix.zeros(rows.rows - c, c).above(Matrix.identity(c)))


def completion(code: Code) -> dict[str, Matrix]:
    """The six blocks of N1 and N2, with N1·N2ᵀ = I. The protocol itself needs only H1′ and E1."""
    rows1 = code.T1 @ Matrix.from_sparse(code.H)
    rows2 = transform(code.H2, code.H)[0] @ Matrix.from_sparse(code.H2)
    split = rows2.rows - code.c
    overlap = rows2[split:] @ rows1[code.rank - code.c :].T
    H1p = _augment(rows1, code.c)
    H2p = _augment(rows2[:split].above(overlap.inverse() @ rows2[split:]), code.c)
    pivots = H2p.pivots()
    dual = Matrix.zeros(H2p.columns, H2p.rows)
    dual.words[pivots] = H2p.take_columns(pivots).inverse().words
    F1 = dual.T
    N2 = H1p.above(code.E1).above(F1).inverse().T
    E2 = N2[code.rank : code.rank + code.m]
    return {"H1p": H1p, "E1": code.E1, "F1": F1, "H2p": H2p, "E2": E2, "F2": N2[: code.rank]}


def independent_rows(checks: Sparse) -> Indices:
    return Matrix.from_sparse(checks.T).pivots()
