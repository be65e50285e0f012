import pytest

from qke.common.codes.limits import DECODER_LIMITS, KEY_LIMITS
from qke.common.codes.names import CodeName, parse_name
from qke.common.errors import InputError


@pytest.mark.parametrize(
    "text", ["PG1(2,5,9,2)", "pg1(2,5,9,2)", "pg1-2-5-9-2", "Pg1-2-5-9-2", " PG1 (2, 5, 9, 2) "]
)
def test_spellings_of_a_name(text):
    assert parse_name(text) == CodeName("PG", 1, 2, 5, 9, 2)
    assert str(parse_name(text)) == "PG1(2,5,9,2)"


def test_splitting_by_one_is_no_splitting():
    assert str(parse_name("eg2-3-2-1-1")) == "EG2(3,2)"


@pytest.mark.parametrize(
    "text", ["", "PG1", "PG3(2,5)", "PG1(2)", "PG1(2,5,9)", "PG1(2,5", "PG1(2,-5)", "pg1-2-5.alist"]
)
def test_what_is_not_a_name(text):
    assert parse_name(text) is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("PG1(1,5)", "p must be at least 2"),
        ("EG1(2,0)", "s at least 1"),
        ("PG1(2,5,0,1)", "split columns by 1 to 33"),
        ("PG1(2,5,34,1)", "split columns by 1 to 33"),
        ("EG1(2,5,1,33)", "rows by 1 to 32"),
        ("PG2(3,2,6,1)", "split columns by 1 to 5 and rows by 1 to 21"),
        ("PG1(2,8)", "65,793 columns and the limit is 20,000"),
        ("PG1(2,5,19,1)", "20,083 columns"),
        ("EG1(3,5)", "columns"),
        ("EG1(9,1)", "rows and the limit is 100,000"),
        ("PG1(2,7,1,2)", "cells"),
        ("PG1(9999,9999)", "far past the size limit"),
    ],
)
def test_a_name_out_of_range_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_name(text)


@pytest.mark.parametrize("limits", [KEY_LIMITS, DECODER_LIMITS])
def test_each_limit_is_inclusive(limits):
    largest = [(1, limits.columns, 1), (limits.rows, 1, 1), (1, 1, limits.ones)]
    for size, what in zip(largest, ("columns", "rows", "ones"), strict=True):
        limits.check(*size)
        with pytest.raises(InputError, match=what):
            limits.check(*(count + 1 for count in size))
