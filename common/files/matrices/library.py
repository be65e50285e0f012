"""From a name, a file or a matrix to a built code."""

from dataclasses import astuple, dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from qke.common.codes import assisted
from qke.common.codes.assisted import Code, Parameters
from qke.common.codes.cache import Arrays, cached
from qke.common.codes.geometry import as_parity_checks, parity_checks
from qke.common.codes.gf2 import Matrix, Sparse
from qke.common.codes.key_map import KeyMap, PlainKeyMap, plain_factors
from qke.common.codes.keyless import KeylessCode, why_no_key
from qke.common.codes.limits import DECODER_LIMITS, KEY_LIMITS, Limits
from qke.common.codes.names import name_or_file
from qke.common.errors import InputError
from qke.common.files.matrices.matrix_file import MatrixFile
from qke.common.kernels.sources import source_digest

_SOURCE = source_digest(__name__)


@dataclass(frozen=True)
class Checks:
    """The matrices of C1 and C2, and how each of their files was read."""

    name: str
    H1: Sparse
    H2: Sparse
    files: tuple[tuple[Path, MatrixFile], ...] = ()

    def paired_with(self, second: "Checks") -> "Checks":
        if (n := self.H1.shape[1]) != second.H1.shape[1]:
            raise InputError(
                f"C1 has {n:,} columns and C2 has {second.H1.shape[1]:,}; use codes of one length"
            )
        return Checks(f"{self.name}+{second.name}", self.H1, second.H1, self.files + second.files)

    def build(self) -> Code:
        """Past the limits for making key, a code that can only be decoded."""
        if why_no_key(self.H1):
            return KeylessCode(self.name, self.H1)
        return build_code(self.name, self.H1, self.H2)


@lru_cache(maxsize=3)
def load_code(code: str, code2: str | None = None) -> Code:
    """The code with C1 from `code` and C2 from `code2`, each a name or a matrix file."""
    return read_pair(code, code2, KEY_LIMITS).build()


def load_parameters(code: str, code2: str | None = None) -> Parameters:
    checks = read_pair(code, code2, KEY_LIMITS)
    return parameters_of(checks.H1, checks.H2)


def load_checks(code: str) -> Sparse:
    """H alone, which is all that a decoder needs."""
    return read_checks(code, DECODER_LIMITS).H1


def parameters_of(H1: Sparse, H2: Sparse) -> Parameters:
    arrays = cached(
        f"parameters-{assisted.fingerprint(H1, H2)}",
        _SOURCE,
        lambda: {"parameters": np.array(astuple(assisted.parameters(H1, H2)))},
    )
    return Parameters(*arrays["parameters"].tolist())


def build_code(name: str, H1: Sparse, H2: Sparse) -> Code:
    fingerprint = assisted.fingerprint(H1, H2)
    arrays = cached(f"code-{fingerprint}", _SOURCE, lambda: _build(H1, H2, fingerprint))
    (rows, n), c, rank = H1.shape, len(arrays["masked"]), len(arrays["T1"])
    return Code(
        n=n,
        m=len(arrays["E1"]),
        c=c,
        rank=rank,
        name=name,
        fingerprint=fingerprint,
        H=H1,
        H2=H2,
        T1=Matrix(arrays["T1"], rows),
        T1_inverse=Matrix(arrays["T1_inverse"], rank),
        E1=Matrix(arrays["E1"], n + c),
        key_map=_key_map(H1, H2, fingerprint, arrays),
    )


def _build(H1: Sparse, H2: Sparse, fingerprint: str) -> Arrays:
    T1, T1_inverse, masked = assisted.transform(H1, H2)
    n, c = H1.shape[1], len(masked)
    basis2 = assisted.independent_rows(H2)
    pivots, free, solver = plain_factors(H2[basis2], T1[: T1.rows - c] @ Matrix.from_sparse(H1))
    arrays: Arrays = {
        "T1": T1.words,
        "T1_inverse": T1_inverse.words,
        "masked": masked,
        "basis2": basis2,
        "pivots": pivots,
        "free": free,
        "solver": solver.words,
    }
    units = Matrix.identity(n + c)
    return arrays | {"E1": _key_map(H1, H2, fingerprint, arrays)(units[:n], units[n:]).words}


def _key_map(H1: Sparse, H2: Sparse, fingerprint: str, arrays: Arrays) -> KeyMap:
    pivots, free = arrays["pivots"], arrays["free"]
    plain = PlainKeyMap(H2[arrays["basis2"]], pivots, free, Matrix(arrays["solver"], len(pivots)))
    return KeyMap(plain, H1[arrays["masked"]], len(free), seed=bytes.fromhex(fingerprint))


def read_pair(code: str, code2: str | None, limits: Limits) -> Checks:
    """C2 serves only to make key, so a pair is held to the limits for that."""
    if code2 is None:
        return read_checks(code, limits)
    return read_checks(code, KEY_LIMITS).paired_with(read_checks(code2, KEY_LIMITS))


def read_checks(code: str | Path, limits: Limits) -> Checks:
    """One classical code, as both C1 and C2."""
    source = name_or_file(code) if isinstance(code, str) else code
    if not isinstance(source, Path):
        H = parity_checks(source)
        return Checks(str(source), H, H)
    # Only now, since the readers load much of scipy.
    from qke.common.files.matrices.readers import read_matrix

    file = read_matrix(source, limits)
    H = as_parity_checks(file.H)
    return Checks(source.name, H, H, ((source, file),))
