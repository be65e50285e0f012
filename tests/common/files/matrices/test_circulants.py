import tracemalloc

import numpy as np
import pytest

from qke.common.codes.limits import DECODER_LIMITS
from support.matrices import circulant_blocks
from support.matrix_files import assert_reads, assert_refused, csc_json, qc

SHIFTS = [[3, -1, 0, 1, 4], [-1, 2, 1, 0, 7]]
QC, EXPANDED = qc(SHIFTS, 5), circulant_blocks(SHIFTS, 5)


def test_a_shift_moves_each_rows_one_to_the_right(path):
    assert_reads(
        path,
        "2 1 3\n1 -1\n",
        np.array([[0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [1, 0, 0, 0, 0, 0]]),
    )


@pytest.mark.parametrize(
    "content",
    [
        QC,
        "# from AFF3CT\n" + QC.replace("\n", " \r\n"),
        ("My code\n" + QC.replace(" ", "\t").replace("-", "−")).encode("utf-16"),
        QC.replace(" ", ",").replace("5,2,5", "5,2,5,,"),
    ],
    ids=["plain", "comment", "pasted", "spreadsheet"],
)
def test_as_people_save_it(path, content):
    found = assert_reads(path, content, EXPANDED)
    assert (found.format, found.notes) == ("AFF3CT .qc", ())


def test_a_puncturing_pattern_is_named_and_not_applied(path):
    found = assert_reads(path, QC + "\n0 1 1 1 1\n", EXPANDED)
    assert found.notes == ("the puncturing pattern of line 6 is not applied",)


def test_the_ending_decides_where_the_sizes_could_be_a_row_of_bits(tmp_path):
    assert_reads(tmp_path / "one.qc", "1 1 1\n0\n", np.array([[1]]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (QC.replace("0 7", "0"), "line 4: this row has 4 shifts and line 1 promises 5"),
        (QC.replace("5 2 5", "2 5 5"), "line 3: this row has 5 shifts"),
        (
            QC.replace("5 2 5", "5 3 5"),
            "line 1: this line promises 3 block rows and the file has 2",
        ),
        (QC + "0 1 2 1 1\n", "only a puncturing pattern"),
        (QC + "0 1 1 1 1\n" * 2, "only a puncturing pattern"),
        (QC.replace("3 -1", "3 -2"), "line 3: '-2' is not a whole number from -1 up"),
        (QC.removeprefix("5 2 5"), "line 3: .*needs AFF3CT's line"),
        (qc([[-1, -1]], 4), "has no ones"),
    ],
)
def test_a_wrong_file_names_the_cause(path, content, cause):
    assert_refused(path, content, cause)


@pytest.mark.parametrize("write", [qc, csc_json])
@pytest.mark.parametrize(
    ("blocks", "size", "cause"),
    [((1, 2), 10**15, "2,000,000,000,000,000 columns"), ((50, 100), 20_000, "100,000,000 ones")],
)
def test_a_small_file_is_refused_before_it_expands(path, write, blocks, size, cause):
    content = write(np.full(blocks, 2), size)
    tracemalloc.start()
    try:
        assert_refused(path, content, cause, DECODER_LIMITS)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
