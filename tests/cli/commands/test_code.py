import json
from unittest.mock import ANY

import numpy as np
import pytest
from scipy.io import mmwrite

from qke.cli.main import run
from qke.common.files.matrices.library import load_checks, load_code
from support.matrices import long_qc, product


@pytest.fixture
def qke_code(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        status = run(["code", *arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def facts(qke_code):
    def call(*arguments):
        status, output, _ = qke_code(*arguments, "--json")
        assert status == 0
        return json.loads(output)

    return call


def test_a_code_as_json(facts):
    assert facts("pg1-2-5") == {
        "code": "PG1(2,5)",
        "n": 1057,
        "m": 570,
        "c": 1,
        "rank": 244,
        "epsilon_reach": None,
        "net_rate": 569 / 1057,
        "rows": 1057,
        "row_weights": [33, 33],
        "column_weights": [33, 33],
        "fingerprint": load_code("PG1(2,5)").fingerprint,
    }


def test_a_code_as_text(qke_code):
    status, output, _ = qke_code("PG1(2,5,9,2)")
    assert status == 0
    assert all(part in output for part in ("[[9513,7399;2114]]", "0.5556\n", "weight 3 to 4"))


def test_a_code_without_gain_is_shown_as_such(qke_code):
    assert "no gain" in qke_code("EG1(3,2)")[1]


@pytest.mark.slow
def test_no_name_lists_the_papers_codes(qke_code, facts):
    codes = facts()["codes"]
    assert [code["table"] for code in codes] == ["I"] * 5 + ["II"] * 24 + ["III"] * 24
    lines = qke_code()[1].splitlines()
    assert len(lines) == 54
    assert lines[4].split() == ["I", "PG1(2,5)", "1057", "570", "1", "244", "0.5383"]


@pytest.mark.parametrize("pair", [["EG1(2,4)"], ["PG1(2,3,4,1)", "--code2", "PG1(2,3,4,2)"]])
def test_the_npz_export(facts, pair):
    code = facts(*pair, "--export", "code.npz")
    with np.load("code.npz") as archive:
        arrays = dict(archive)
    assert list(arrays) == ["H", "H1p", "E1", "F1", "H2p", "E2", "F2"]
    assert all(array.dtype == np.uint8 and array.max() == 1 for array in arrays.values())
    assert np.array_equal(arrays["H"], load_checks(pair[0]).toarray())
    assert np.array_equal(arrays["E1"], load_code(*pair[::2]).E1.to_array())
    N1 = np.vstack([arrays[name] for name in ("H1p", "E1", "F1")])
    N2 = np.vstack([arrays[name] for name in ("F2", "E2", "H2p")])
    assert np.array_equal(product(N1, N2.T), np.eye(code["n"] + code["c"]))


@pytest.mark.parametrize("file", ["code.alist", "code.npz", "CODE.NPZ"])
@pytest.mark.parametrize("name", ["PG1(2,3,4,1)", "EG1(3,2)"])
def test_an_export_reads_back_as_the_same_code(facts, name, file):
    assert facts(name, "--export", file) | {"code": file, "files": ANY} == facts(file)


def test_a_users_own_matrix(facts):
    mmwrite("hamming.mtx", load_checks("PG1(2,1)").astype(int))
    assert facts("hamming.mtx")["rank"] == 4


def test_it_says_how_each_file_was_read(qke_code, facts, tmp_path):
    (tmp_path / "a.qc").write_text("7 1 1\n0 0 0 0 -1 -1 -1\n1 1 1 1 1 1 0\n")
    qke_code("PG1(2,1)", "--export", "b.alist")
    first, second = facts("a.qc", "--code2", "b.alist")["files"]
    assert first["notes"] == ["the puncturing pattern of line 3 is not applied"]
    assert second == {
        "path": "b.alist",
        "format": "alist",
        "orientation": "columns first",
        "notes": [],
    }
    output = qke_code("a.qc", "--code2", "b.alist")[1]
    for part in (
        "a.qc, read as AFF3CT .qc",
        "not applied",
        "columns first: 7 checks on 7 bits",
        "add the line '# rows first'",
    ):
        assert part in output


def test_a_long_matrix_is_shown_and_exported_without_a_key(qke_code, facts, tmp_path):
    (tmp_path / "long.qc").write_text(long_qc(4000))
    code = facts("long.qc", "--export", "long.alist")
    assert (code["n"], code["rows"], code["column_weights"]) == (24_000, 12_000, [3, 3])
    assert code["m"] is code["c"] is code["rank"] is code["net_rate"] is None
    assert facts("long.alist")["fingerprint"] == code["fingerprint"]
    assert "the limit is 20,000 for making key" in qke_code("long.qc")[1]
    for more in (["--export", "long.npz"], ["--code2", "long.qc"]):
        status, _, error = qke_code("long.qc", *more)
        assert (status, "for making key" in error) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["golay"], "unknown code"),
        (["PG1(2,9)"], "limit"),
        (["nowhere.alist"], "nowhere.alist"),
        (["--export", "all.npz"], "need a code"),
        (["--code2", "PG1(2,3)"], "need a code"),
        (["PG1(2,3)", "--code2", "PG1(2,4)"], "one length"),
        (["PG1(2,3)", "--export", "code.txt"], ".npz or .alist"),
        (["PG1(2,3)", "--export", "nowhere/code.npz"], "no folder nowhere"),
    ],
)
def test_bad_input_gets_one_line(qke_code, tmp_path, arguments, cause):
    status, output, error = qke_code(*arguments)
    assert (status, output, error.count("\n")) == (2, "", 1)
    assert cause in error
    assert not list(tmp_path.iterdir())


def test_an_export_never_replaces_the_matrix_that_it_reads(qke_code, tmp_path):
    np.savez("mine.npz", H=load_checks("PG1(2,2)").toarray(), notes=np.arange(3))
    before = (tmp_path / "mine.npz").read_bytes()
    assert qke_code("mine.npz", "--export", "./mine.npz")[0] == 2
    assert (tmp_path / "mine.npz").read_bytes() == before


def test_a_code_says_how_far_it_has_an_epsilon(facts, qke_code):
    # h(3.57%) is c/n, and a round's sample leaves about 0.7% of doubt.
    assert 0.027 < facts("pg1-2-5-9-2")["epsilon_reach"] < 0.03
    assert "up to an error rate of 2.8%" in qke_code("pg1-2-5-9-2")[1]
    assert "c is too small" in qke_code("pg1-2-5")[1]
