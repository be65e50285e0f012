import numpy as np
import pytest
from scipy import sparse

from qke.common.codes.assisted import completion, parameters
from qke.common.codes.geometry import as_parity_checks
from qke.common.files.matrices.library import build_code, load_checks
from support.matrices import irregular_checks, product, rank


def with_redundant_rows(H):
    rows = H.toarray()
    return as_parity_checks(np.vstack((rows[:2], 0 * rows[:1], rows, rows[3:9] ^ rows[4:10])))


HAMMING = as_parity_checks(
    np.array([[1, 0, 1, 0, 1, 0, 1], [0, 1, 1, 0, 0, 1, 1], [0, 0, 0, 1, 1, 1, 1]])
)
NAMED = [
    "PG1(2,1)",  # m = 0
    "PG1(2,2)",
    "PG1(2,5)",
    "EG1(2,4)",
    "EG1(3,2)",  # c > m
    "EG2(3,2)",
    "PG2(3,2)",
    "EG1(2,3,4,1)",
    "PG1(2,4,5,2)",
]
PAIRS = {name: lambda name=name: (load_checks(name),) * 2 for name in NAMED} | {
    "Steane, c = 0": lambda: (HAMMING, HAMMING),
    "smaller C2": lambda: (load_checks("PG1(2,3,4,1)"), load_checks("PG1(2,3,4,2)")),
    "larger C2": lambda: (load_checks("PG1(2,3,4,2)"), load_checks("PG1(2,3,4,1)")),
    "transposed C2": lambda: (load_checks("EG1(2,4)"), load_checks("EG2(2,4)")),
    "redundant rows": lambda: (
        with_redundant_rows(irregular_checks(40, 150)),
        with_redundant_rows(irregular_checks(25, 150, seed=1)),
    ),
    "unchecked bits": lambda: (
        as_parity_checks(sparse.hstack((HAMMING, np.zeros((3, 4), np.uint8)))),
        as_parity_checks(sparse.hstack((np.zeros((3, 4), np.uint8), HAMMING))),
    ),
}


@pytest.fixture(params=PAIRS, scope="module")
def code(request):
    return build_code(request.param, *PAIRS[request.param]())


@pytest.fixture(scope="module")
def blocks(code):
    return {name: matrix.to_array() for name, matrix in completion(code).items()}


def test_parameters_follow_from_the_ranks(code):
    H1, H2 = code.H.toarray(), code.H2.toarray()
    c = rank(product(H1, H2.T))
    expected = (H1.shape[1], H1.shape[1] - rank(H1) - rank(H2) + c, c, rank(H1))
    quick = parameters(code.H, code.H2)
    assert (
        (code.n, code.m, code.c, code.rank) == (quick.n, quick.m, quick.c, quick.rank) == expected
    )
    assert code.privacy_rate == rank(H2) / code.n


def test_the_augmented_matrices(code, blocks):
    for H, augmented in ((code.H.toarray(), blocks["H1p"]), (code.H2.toarray(), blocks["H2p"])):
        rows, J = augmented[:, : code.n], augmented[:, code.n :]
        assert len(rows) == rank(rows) == rank(H) == rank(H, rows)
        assert np.array_equal(J, np.eye(len(rows), code.c, code.c - len(rows)))
    assert not product(blocks["H1p"], blocks["H2p"].T).any()


def test_the_four_requirements(code, blocks):
    size = code.n + code.c
    # 1 and 2: independent words of the other code, as many as its dimension.
    for own, key, other in (("H1p", "E1", "H2p"), ("H2p", "E2", "H1p")):
        basis = np.vstack((blocks[own], blocks[key]))
        assert not product(blocks[other], basis.T).any()
        assert len(basis) == rank(basis) == size - rank(blocks[other])
    N1 = np.vstack([blocks[name] for name in ("H1p", "E1", "F1")])
    N2 = np.vstack([blocks[name] for name in ("F2", "E2", "H2p")])
    assert rank(N1) == rank(N2) == size
    assert np.array_equal(product(N1, N2.T), np.eye(size))


def test_the_announced_syndrome_gives_back_every_row(code):
    H = code.H.toarray()
    announced = product(code.T1.to_array(), H)
    assert np.array_equal(product(code.T1_inverse.to_array(), announced), H)
