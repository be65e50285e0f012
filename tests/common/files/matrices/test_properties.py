import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from qke.common.errors import InputError
from support.matrices import circulant_blocks
from support.matrix_files import MATRIX, assert_reads, csc_json, mat, qc, read, saved_by, table

seeded = settings(derandomize=True, max_examples=40, deadline=None, database=None)
shapes = st.tuples(st.integers(2, 6), st.integers(2, 9))
WRITERS = {
    "csv": lambda H: table(H, ",").encode(),
    "digits": lambda H: table(H, "").encode(),
    "savetxt": lambda H: saved_by(np.savetxt, H),
    "literal": lambda H: str(H).encode(),
    "json": lambda H: csc_json(H).encode(),
    "npy": lambda H: saved_by(np.save, H),
    "npz": lambda H: saved_by(sparse.save_npz, sparse.csr_array(H)),
    "mat": lambda H: mat(False, H=H),
    "sparse mat": lambda H: mat(False, H=sparse.csc_array(H.astype(float))),
    "packed mat": lambda H: mat(H=H),
    "market": lambda H: saved_by(scipy.io.mmwrite, sparse.coo_array(H)),
}
SAMPLES = [
    *(write(MATRIX) for write in WRITERS.values()),
    qc([[3, -1, 0], [1, 2, 4]], 5).encode() + b"1 1 0\n",
    csc_json([[3, 0, 5], [1, 2, 4]], 5).encode(),
]
TOKENS = [b"", b"\n", b",", b" ", b"-1", b"[", b"]", b'"', b"1e999", b"nan", b"9" * 20, b"\xff" * 4]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "code"


@seeded
@given(arrays(int, shapes, elements=st.integers(0, 1)).filter(np.any))
def test_every_format_gives_the_matrix_back(scratch, H):
    for name, write in WRITERS.items():
        # Two digits such as 10 could as well be a number.
        if name != "digits" or H.shape[1] > 2:
            assert_reads(scratch, write(H), H)


@seeded
@given(arrays(int, shapes, elements=st.integers(-1, 20)), st.integers(1, 7))
def test_both_formats_of_shifts_give_the_same_matrix(scratch, shifts, size):
    shifts[0, 0] = abs(shifts[0, 0])
    expected = circulant_blocks(shifts, size)
    assert_reads(scratch, qc(shifts, size), expected)
    assert_reads(scratch, csc_json(np.where(shifts < 0, 0, shifts + size), size), expected)


@pytest.mark.slow
@settings(seeded, max_examples=600)
@given(st.sampled_from(SAMPLES), st.data())
def test_a_damaged_file_gives_a_matrix_or_one_line(scratch, content, data):
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(content)))
        new = data.draw(st.sampled_from(TOKENS) | st.binary(max_size=4))
        dropped = data.draw(st.sampled_from([0, 1, len(new), len(content)]))
        content = content[:at] + new + content[at + dropped :]
    try:
        H = read(scratch, content).H
    except InputError as error:
        assert str(error).startswith(str(scratch))
        assert "\n" not in str(error)
    else:
        H.check_format(full_check=True)
        assert set(H.data) == {1}
