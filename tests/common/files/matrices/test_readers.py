import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from qke.common.codes.limits import DECODER_LIMITS
from qke.common.errors import InputError
from qke.common.files.matrices.readers import read_matrix, write_alist
from support.matrices import long_qc
from support.matrix_files import assert_refused, read

HAMMING = np.array([[1, 0, 1, 0, 1, 0, 1], [0, 1, 1, 0, 0, 1, 1], [0, 0, 0, 1, 1, 1, 1]])
HAMMING_ALIST = (
    "7 3\n3 4\n1 1 2 1 2 2 3\n4 4 4\n"
    "1 0 0\n2 0 0\n1 2 0\n3 0 0\n1 3 0\n2 3 0\n1 2 3\n"
    "1 3 5 7\n2 3 6 7\n4 5 6 7\n"
)
MARKET = "%%MatrixMarket matrix coordinate integer general\n"


def of_rank(rows, columns, rank):
    random = np.random.default_rng(rank)
    left = np.vstack([np.eye(rank, dtype=int), random.integers(0, 2, (rows - rank, rank))])
    right = np.hstack([np.eye(rank, dtype=int), random.integers(0, 2, (rank, columns - rank))])
    return left @ right % 2


def alist(matrix):
    """Columns first, and not padded."""
    halves = [[np.flatnonzero(line) + 1 for line in half] for half in (matrix.T, matrix)]
    weights = [list(map(len, half)) for half in halves]
    lines = [map(len, halves), map(max, weights), *weights, *halves[0], *halves[1]]
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)


def assert_reads(path, expected):
    matrix = read_matrix(path).H
    assert isinstance(matrix, scipy.sparse.csr_array)
    assert matrix.dtype == np.uint8
    assert matrix.has_canonical_format
    assert matrix.nnz == expected.sum()
    np.testing.assert_array_equal(matrix.toarray(), expected)


def test_write_alist_follows_the_standard(path):
    write_alist(scipy.sparse.csr_array(HAMMING), path)
    assert path.read_text() == HAMMING_ALIST


@pytest.mark.parametrize(
    "content",
    [
        HAMMING_ALIST.encode(),
        alist(HAMMING).encode(),
        alist(HAMMING.T).encode(),
        HAMMING_ALIST.replace("\n", " \r\n\r\n").encode("utf-16"),
        HAMMING_ALIST.replace(" ", ".0;").encode("utf-8-sig"),
        ("Hamming 7 4\n2026-01-05\n# für Bob\n" + HAMMING_ALIST.replace(" ", "\t")).encode(
            "cp1252"
        ),
    ],
    ids=["padded", "unpadded", "rows first", "windows", "spreadsheet", "title"],
)
def test_alist_as_people_save_it(path, content):
    path.write_bytes(content)
    assert_reads(path, HAMMING)


@pytest.mark.parametrize("shape", [(20, 40), (20, 20), (40, 20)])
@pytest.mark.parametrize("rank", [1, 6, 12, 20])
def test_written_alist_comes_back_unchanged(path, shape, rank):
    matrix = of_rank(*shape, rank)
    write_alist(scipy.sparse.csr_array(matrix), path)
    assert_reads(path, matrix)


def test_rank_decides_the_orientation_of_a_tall_alist(path):
    redundant, nearly_full, unclear = (of_rank(40, 20, rank) for rank in (9, 15, 12))
    path.write_text(alist(redundant))
    assert_reads(path, redundant)
    path.write_text(alist(nearly_full))
    assert_reads(path, nearly_full.T)
    path.write_text(alist(unclear))
    with pytest.raises(InputError, match="could have 20 or 40 bits"):
        read_matrix(path)
    path.write_text("# Rows first\n" + alist(unclear))
    assert_reads(path, unclear.T)


@pytest.mark.parametrize("matrix", [HAMMING, HAMMING.T @ HAMMING % 2], ids=["wide", "symmetric"])
@pytest.mark.parametrize("field", ["integer", "real", "pattern", "dense"])
def test_matrix_market_as_scipy_writes_it(path, matrix, field):
    written = io.BytesIO()
    if field == "dense":
        scipy.io.mmwrite(written, matrix)
    else:
        scipy.io.mmwrite(written, scipy.sparse.coo_array(matrix), field=field)
    path.write_bytes(written.getvalue())
    assert_reads(path, matrix)
    path.write_text("A title\n" + written.getvalue().decode().upper(), "utf-16", newline="\r\n")
    assert_reads(path, matrix)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (HAMMING_ALIST.replace("7 3", "7 x"), "line 1: '7 x' starts no known format"),
        (HAMMING_ALIST.replace("1 3 0", "1 4 0"), "line 9: position 4 is past the size"),
        (HAMMING_ALIST.replace("1 3 0", "1 1 0"), "line 9: position 1 is twice"),
        (HAMMING_ALIST.replace("1 3 0", "1 0 0"), "line 9: this list has 1 positions"),
        (HAMMING_ALIST.replace("1 3 0", "1 x 0"), "line 9: 'x' is not a whole number"),
        (HAMMING_ALIST.replace("2 3 6 7", "2 3 5 7"), "line 13: this list disagrees"),
        (HAMMING_ALIST.replace("4 4 4", "4 4 3"), "line 4: these weights add up to 11"),
        (HAMMING_ALIST.replace("4 4 4", "8 2 2"), "line 4: a weight of 8"),
        (HAMMING_ALIST.removesuffix("4 5 6 7\n"), "line 13: the file ends after 9 of 10 lists"),
        (HAMMING_ALIST + "1 2\n", "line 15: numbers after the last list"),
        ("7 3\n3 4\n", "the file ends before"),
        ("Only words\n", "no matrix here"),
        ("64800 32400\n", "line 1: the matrix has 64,800 columns"),
        (MARKET + "10 1000000000 5\n", "line 2: the matrix has 1,000,000,000 columns"),
        (MARKET + "2 3 2\n1 1 1\n2 2 2\n", "line 4: an entry is 2"),
        (MARKET + "2 3 2\n1 1 1\n1 1 1\n", "line 4: the entry repeats that of line 3"),
        (MARKET + "2 3 2\n0 1 1\n1 1 1\n", "line 3: the entry is outside"),
        (MARKET + "2 3 2\n1 1\n1 2 1 1\n", "line 3: an entry must be"),
        (MARKET + "2 3 2\n1 1 1\n", "line 2: this line promises 2 entries"),
        (MARKET + "2 3 1\n1 1 0\n", "has no ones"),
        (MARKET + "2 3 0\n", "has no ones"),
        (MARKET.replace("integer", "complex"), "no matrix here"),
        (MARKET.replace("integer", "complex") + "2 3 0\n", "this kind of Matrix Market"),
    ],
)
def test_a_wrong_text_matrix_names_the_line_and_the_cause(path, content, cause):
    path.write_text(content)
    with pytest.raises(InputError, match=f"code.*{cause}"):
        read_matrix(path)


@pytest.mark.parametrize(
    "content",
    ["0.75 8 2\n0 1 2\n3 4\n", "8 2 4 6\n1 2\n", "8 2\n0 1 2 3\n4 5 6 7\n", "2 8 8\n0 1\n0 2\n"],
    ids=["rate", "four sizes", "lists of positions", "pairs"],
)
def test_a_private_format_is_refused_with_the_list_of_formats(path, content):
    message = assert_refused(path, content, "qke reads alist, Matrix Market, dense text")
    assert "title" not in message.removeprefix(str(path))


def test_an_alist_tells_its_orientation_and_how_to_change_it(path):
    # With its rows first, a tall matrix looks just like a wide one.
    redundant = of_rank(9, 8, 3)
    found = read(path, alist(redundant.T))
    assert (found.H.shape, found.orientation) == ((8, 9), "columns first")
    found = read(path, found.remedy.split("'")[1] + "\n" + alist(redundant.T))
    assert found.orientation == "rows first"
    np.testing.assert_array_equal(found.H.toarray(), redundant)


@pytest.mark.parametrize("order", ["columns", "rows"])
def test_a_long_alist_has_more_bits_than_checks_and_is_only_for_decoding(path, order):
    H = read(path, long_qc(5000), DECODER_LIMITS).H
    write_alist(H if order == "columns" else H.T, path)
    content = path.read_text().removesuffix("# columns first\n")
    found = read(path, content, DECODER_LIMITS)
    assert (found.orientation, (found.H != H).nnz) == (f"{order} first", 0)
    assert_refused(
        path, content, "line 1: .* 30,000 columns and the limit is 20,000 for making key"
    )


@pytest.mark.parametrize(
    "text",
    [
        "9 3\n0 2 4 8\n1 2 5 7\n0 3 6 8\n",  # each row's columns
        "2000 4000 12000\n" + " ".join(map(str, range(0, 12001, 3))) + "\n",  # compressed columns
    ],
    ids=["rows", "columns"],
)
def test_another_format_that_starts_with_sizes_is_not_called_a_damaged_one(tmp_path, text):
    (tmp_path / "h.txt").write_text(text)
    with pytest.raises(InputError, match="line 1: these numbers start no known format"):
        read_matrix(tmp_path / "h.txt")
