import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from qke.common.codes.limits import DECODER_LIMITS
from support.matrix_files import MATRIX, assert_reads, assert_refused, mat

SPARSE = sparse.csc_array(MATRIX.astype(float))
# Files that MATLAB itself wrote, in both byte orders, come with scipy.
WRITTEN_BY_MATLAB = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    "H",
    [MATRIX, MATRIX.astype(float), MATRIX == 1, SPARSE, SPARSE.astype(bool)],
    ids=["integer", "double", "logical", "sparse", "sparse logical"],
)
def test_H_among_other_variables(path, H, compress):
    content = mat(compress, G=MATRIX.T, about={"by": "me"}, H=H, h=2 * MATRIX, name="mine")
    found = assert_reads(path, content)
    assert (found.format, found.notes) == ("MATLAB .mat", ())


def test_the_only_matrix_is_taken_and_named(path):
    assert "'pcm'" in assert_reads(path, mat(n=8, weights=[1, 2], pcm=SPARSE)).notes[0]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("testmatrix_6.1_SOL2", r"entry \(1, 2\) is 2"),
        ("testmatrix_7.4_GLNX86", r"entry \(1, 2\) is 2"),
        ("testsparse_6.1_SOL2", r"entry \(1, 2\) is 2"),
        ("testsparse_7.4_GLNX86", r"entry \(1, 2\) is 2"),
        ("testhdf5_7.4_GLNX86", "-v7"),
    ],
)
def test_files_from_matlab_itself_are_read_down_to_their_entries(path, name, cause):
    assert_refused(path, (WRITTEN_BY_MATLAB / f"{name}.mat").read_bytes(), cause)


def test_a_sparse_logical_from_matlab_itself(path):
    source = WRITTEN_BY_MATLAB / "logical_sparse.mat"
    assert_reads(path, source.read_bytes(), scipy.io.loadmat(source)["sp_log_5_4"].toarray())


def patched(content, old, new):
    old, new = (struct.pack(f"<{len(words)}I", *words) for words in (old, new))
    assert content.count(old) == 1
    return content.replace(old, new)


def packed(content):
    body = zlib.compress(content[128:])
    return content[:128] + struct.pack("<II", 15, len(body)) + body


DENSE_FILE, SPARSE_FILE = mat(False, H=MATRIX.astype(float)), mat(False, H=SPARSE)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (mat(A=MATRIX, B=MATRIX), "found 'A', 'B'.*name it H"),
        (mat(code={"H": MATRIX}), "found 'code'.*outside any struct"),
        (mat(H="text"), "H is not a two-dimensional real matrix"),
        (mat(H=MATRIX * 1j), "H is not a two-dimensional real matrix"),
        (mat(H=3 * MATRIX), r"entry \(1, 1\) is 3"),
        (mat(H=np.zeros((0, 0))), "is empty"),
        (mat(H=MATRIX)[:-12], "damaged"),
        (DENSE_FILE[:-8], "damaged"),
        # These would reach past scipy's tables and arrays.
        (patched(DENSE_FILE, (9, 256), (9999, 256)), "damaged"),
        (patched(DENSE_FILE, (9, 256), (9, 2**32 - 8)), "damaged"),
        (patched(SPARSE_FILE, (36, 0, 2), (36, 0, 99999)), "damaged"),
        (patched(SPARSE_FILE, (15, 18), (15, 0)), "damaged"),
        # And these would fill the memory.
        (packed(patched(DENSE_FILE, (8, 4, 8), (8, 4, 10**9))), "1,000,000,000 columns"),
        (packed(patched(DENSE_FILE, (8, 4, 8), (8, 10**5, 10**5))), "10,000,000,000 cells"),
        (packed(patched(SPARSE_FILE, (5, 18), (5, 10**9))), "1,000,000,000 ones"),
        (packed(patched(DENSE_FILE, (14, 304), (14, 2**31))), "damaged"),
        (
            packed(
                patched(
                    patched(DENSE_FILE, (8, 4, 8), (8, 10**4, 10**4)), (14, 304), (14, 8 * 10**8)
                )
            ),
            "unpacks to 800,000,008 bytes",
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_wrong_file_names_the_cause(path, content, cause):
    assert_refused(path, content, cause, DECODER_LIMITS)
