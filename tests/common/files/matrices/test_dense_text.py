import json

import numpy as np
import pytest

from qke.common.codes.limits import DECODER_LIMITS, Limits
from support.matrix_files import MATRIX, assert_reads, assert_refused, saved_by, table

CSV = table(MATRIX, ",")
ROWS = CSV.splitlines()
FORMS = {
    "csv": CSV,
    "spaces": table(MATRIX),
    "tabs": table(MATRIX, "\t"),
    "comma and space": table(MATRIX, ", "),
    "savetxt": saved_by(np.savetxt, MATRIX, header="H of my code"),
    "matlab ascii": table(MATRIX, "", "{:16.7e}".format),
    "digits": table(MATRIX, ""),
    "truth values": table(MATRIX == 1, ","),
    "quoted": table(MATRIX, ",", '"{}"'.format),
    "excel": CSV.replace("\n", ",,\r\n").encode("utf-8-sig") + b",,,,,,,,,\r\n",
    "unicode text": table(MATRIX, "\t").encode("utf-16"),
    "german": table(MATRIX, ";", "{},00".format),
    "german with tabs": table(MATRIX, "\t", "{},0".format),
    "title": "Prüfmatrix 4 x 8\n2026-01-05\n\n".encode("cp1252") + CSV.encode(),
    "sizes": "4 8\n" + table(MATRIX),
    "sizes as n and m": "8 4\n" + table(MATRIX, ""),
    "named columns": "a,b,c,d,e,f,g,h\n" + CSV,
    "numbered columns": "0,1,2,3,4,5,6,7\n" + CSV,
    "octave": "# Created by Octave 9\n# name: H\n# type: matrix\n# rows: 4\n" + table(MATRIX),
    "json": json.dumps(MATRIX.tolist()),
    "indented json": json.dumps(MATRIX.tolist(), indent=1),
    "numpy print": str(MATRIX.astype(float)),
    "wrapped repr": np.array_repr(MATRIX.astype(np.uint8), max_line_width=24),
    "matlab line": "H = [" + "; ".join(table(MATRIX).splitlines()) + "];",
    "matlab lines": "% mine\nH = [ ...\n"
    + table(MATRIX).replace("0 0 0 1\n", "0 ...\n0 0 1\n")
    + "];\n",
}
LABELLED = {
    "pandas": ",0,1,2,3,4,5,6,7\n" + "".join(f"{at},{row}\n" for at, row in enumerate(ROWS)),
    "r": '"",'
    + ",".join(f'"V{at}"' for at in range(1, 9))
    + "".join(f'\n"{at}",{row}' for at, row in enumerate(ROWS, 1)),
    "r table": " ".join(f'"V{at}"' for at in range(1, 9))
    + "".join(f'\n"{at}" {row}' for at, row in enumerate(table(MATRIX).splitlines(), 1)),
    "names": "".join(f"check {at},{row}\n" for at, row in enumerate(ROWS)),
    "empty column": "".join(f",{row}\n" for row in ROWS),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_as_tools_write_it(path, content):
    found = assert_reads(path, content)
    assert (found.format, found.notes) == ("dense text", ())


@pytest.mark.parametrize("content", LABELLED.values(), ids=LABELLED)
def test_labels_of_rows_are_left_out_and_named(path, content):
    assert "first column" in assert_reads(path, content).notes[0]


@pytest.mark.parametrize("rows", [[[1, 1], [0, 1]], [[1, 1, 1], [1, 0, 1]]])
def test_a_first_row_of_ones_is_not_taken_for_sizes(path, rows):
    assert_reads(path, table(rows), np.array(rows))


def test_a_tall_matrix_is_taken_as_it_is_with_a_note(path):
    assert "more checks than bits" in assert_reads(path, table(MATRIX.T), MATRIX.T).notes[0]


@pytest.mark.parametrize("wrong", ["2", "x", "x1", "", "#N/A", "nan", "0.5", "-1"])
@pytest.mark.parametrize(("row", "column"), [(0, 0), (0, 3), (2, 0), (3, 6)])
def test_no_row_or_column_with_a_wrong_entry_is_dropped(path, row, column, wrong):
    cells = MATRIX.astype(object)
    cells[row, column] = wrong
    assert_refused(path, table(cells, ","), f"line {row + 1}: entry {column + 1} is")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CSV[:-3], "line 4: this row has 7 entries and the first has 8"),
        ("nan,nan,nan,nan,nan,nan,nan,nan\n" + CSV, "line 1: these numbers start no known"),
        ("11x10001\n" + table(MATRIX, ""), "line 1: entry 3 is 'x'"),
        ("; ".join(ROWS), "entry 1 is a value of 15 characters"),
        ("5 8\n" + table(MATRIX), "4 × 8, which are not the sizes"),
        ("b0,b1,b2\n,1,1\n,0,1\n", "line 2: this row lacks one of the 3 named columns"),
        ("b0,b1,b2\n1,1,\n0,1,\n", "line 2: this row lacks one of the 3 named columns"),
        (ROWS[0], "a single row or column"),
        ("1\n0\n1\n1\n", "a single row or column"),
        (table(0 * MATRIX), "has no ones"),
        (json.dumps(MATRIX.tolist())[:-1], "never closed"),
        (f"H = {MATRIX.tolist()}\nG = {MATRIX.tolist()}\n", "line 2: more follows"),
        ("H = [1 0 1; 0 1 1]';", "line 1: more follows"),
        (FORMS["octave"] + "# name: G\n# type: matrix\n" + table(MATRIX), "Octave's text"),
    ],
)
def test_a_wrong_file_names_the_cause(path, content, cause):
    assert_refused(path, content, cause)


def test_reading_stops_at_the_row_that_passes_a_limit(path):
    limits = Limits(columns=8, rows=2, ones=100, dense=True)
    assert_refused(path, CSV + "not read", "line 3: the matrix has 3 rows", limits)


def test_a_long_string_of_bits_is_refused_and_not_quoted(path):
    message = assert_refused(path, "01" * 1_500_000, "the limit is 2,000,000", DECODER_LIMITS)
    assert "0101" not in message
