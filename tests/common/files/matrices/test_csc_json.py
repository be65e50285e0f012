import json

import pytest

from support.matrices import circulant_blocks
from support.matrix_files import MATRIX, assert_reads, assert_refused, csc_json

# No entry is a zero block, and the shift Z an identity.
STORED = [[4, 0, 1], [2, 3, 0]]
EXPANDED = circulant_blocks([[0, -1, 1], [2, 3, -1]], 4)
TEXT = csc_json(STORED, 4)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        json.dumps(json.loads(TEXT), indent=2).replace("\n", "\r\n").encode("utf-16"),
        f"// my code\n\n{TEXT.upper()}".encode("utf-8-sig"),
        csc_json(STORED, 4, nzval=[4.0, 2.0, 3.0, 1.0], n_rows=2.0),
    ],
    ids=["plain", "windows", "comment", "floats"],
)
def test_shifts(path, content):
    found = assert_reads(path, content, EXPANDED)
    assert (found.format, found.notes) == ("LDPC4QKD .qccsc.json", ())


def test_a_stored_zero_is_an_identity_and_is_named(path):
    found = assert_reads(path, csc_json(STORED, 4, nzval=[0, 2, 3, 1]), EXPANDED)
    assert "shift of 0" in found.notes[0]


def test_a_plain_binary_matrix(path):
    assert assert_reads(path, csc_json(MATRIX)).format == "LDPC4QKD .bincsc.json"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"colptr": None, "nzval": None}, "lacks LDPC4QKD's colptr, nzval; qke reads"),
        ({"qc_expansion_factor": None}, "no qc_expansion_factor"),
        ({"qc_expansion_factor": 0}, "qc_expansion_factor is not a whole number"),
        ({"n_rows": "2"}, "n_rows is not a whole number"),
        ({"colptr": [1, 3, 4, 5]}, "4 numbers that rise from 0 to 4"),
        ({"colptr": [0, 3, 2, 4]}, "4 numbers that rise"),
        ({"colptr": []}, "4 numbers that rise"),
        ({"rowval": [1, 2, 2, 1]}, r"rowval\[1\] is outside the 2 rows; rows count from 0"),
        ({"rowval": [1, 1, 1, 0]}, r"rowval\[1\] repeats rowval\[0\]"),
        ({"rowval": 3}, "rowval is not a list"),
        ({"nzval": [4, 2, 3]}, "nzval has 3 entries and rowval 4"),
        ({"nzval": [4, -1, 3, 1]}, r"nzval\[1\] is not a whole number"),
        ({"nzval": [4, 2, True, 10**30]}, r"nzval\[2\] is not a whole number"),
    ],
)
def test_a_wrong_field_is_named(path, changes, cause):
    assert_refused(path, csc_json(STORED, 4, **changes), cause)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\n" + TEXT[:-20], "line 2: the JSON is damaged"),
        (TEXT.replace("{", '{"n_rows": 3,', 1), "a key twice"),
        ('{"a":' + "[" * 50_000, "not LDPC4QKD's"),
        ('{"a":[' + "[]," * 200_000, "too many values"),
    ],
    ids=["cut", "twice", "deep", "wide"],
)
def test_other_json_is_refused(path, content, cause):
    assert_refused(path, content, cause)
