import csv
from pathlib import Path

import numpy as np
import pytest

from qke.common.codes.assisted import parameters
from qke.common.codes.field import Field
from qke.common.codes.geometry import parity_checks
from qke.common.codes.names import PAPER_TABLES, parse_name

# Tables I to III of Hsu and Brun.
PAPER = list(csv.DictReader(Path(__file__).with_name("paper_tables.csv").read_text().splitlines()))


def checks(name):
    return parity_checks(parse_name(name))


def test_the_listed_codes_are_the_53_of_the_paper():
    listed = [(table, str(name)) for table, names in PAPER_TABLES.items() for name in names]
    assert listed == [(row["table"], row["code"]) for row in PAPER]
    assert len(listed) == 53


@pytest.mark.parametrize("row", PAPER, ids=lambda row: f"{row['table']}-{row['code']}")
def test_a_row_of_the_papers_tables(row):
    H = checks(row["code"])
    code = parameters(H, H)
    assert (code.n, code.m, code.c) == (int(row["n"]), int(row["m"]), int(row["c"]))
    assert f"{code.net_rate:.4f}" == row["net_rate"]
    assert code.m - code.c == code.n - 2 * code.rank


def section_three(geometry, p, s):
    """Rows, columns, row weight and column weight of the type-1 matrix."""
    q = 2**s
    if geometry == "EG":
        lines = (q ** (p - 1) - 1) * (q**p - 1) // (q - 1)
        return lines, q**p - 1, q, (q**p - 1) // (q - 1) - 1
    lines = sum(q**i for i in range(p + 1)) * sum(q**i for i in range(p)) // (q + 1)
    return lines, (q ** (p + 1) - 1) // (q - 1), q + 1, (q**p - 1) // (q - 1)


@pytest.mark.parametrize("family", ["EG1", "EG2", "PG1", "PG2"])
@pytest.mark.parametrize(("p", "s"), [(2, 2), (2, 5), (3, 1), (3, 2), (3, 3), (4, 1), (5, 1)])
def test_the_four_structural_properties(family, p, s):
    rows, columns, row_weight, column_weight = section_three(family[:2], p, s)
    if family[2] == "2":
        rows, columns, row_weight, column_weight = columns, rows, column_weight, row_weight
    H = checks(f"{family}({p},{s})").astype(np.int32)
    assert H.shape == (rows, columns)
    assert set(H.sum(axis=1)) == {row_weight}
    assert set(H.sum(axis=0)) == {column_weight}
    for overlaps in (H.T @ H, H @ H.T):
        overlaps.setdiag(0)
        assert overlaps.max() == 1


@pytest.mark.parametrize("geometry", ["EG", "PG"])
def test_type_two_is_the_transpose(geometry):
    assert (checks(f"{geometry}2(3,2)") != checks(f"{geometry}1(3,2)").T).nnz == 0


@pytest.mark.parametrize("family", ["EG1", "EG2", "PG1", "PG2"])
def test_splitting_deals_the_ones_out_in_turn(family):
    def split_columns(H, factor):
        split = np.zeros((len(H), H.shape[1] * factor), np.uint8)
        for column in range(H.shape[1]):
            for turn, row in enumerate(np.flatnonzero(H[:, column])):
                split[row, column * factor + turn % factor] = 1
        return split

    expected = split_columns(split_columns(checks(f"{family}(3,2)").toarray(), 3).T, 2).T
    assert np.array_equal(checks(f"{family}(3,2,3,2)").toarray(), expected)


@pytest.mark.parametrize(("degree", "middle"), [(10, 3), (15, 1)])
def test_the_fields_of_the_papers_codes(degree, middle):
    # With s = 1 the line through 1 and 1 + α^middle has those two points.
    assert Field(degree).line_through_one(middle, 1).tolist() == [0, degree]
