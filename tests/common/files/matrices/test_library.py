import hashlib

import pytest

from qke.common.codes import assisted
from qke.common.errors import InputError
from qke.common.files.matrices import library
from qke.common.files.matrices.library import build_code, load_checks, load_code, load_parameters
from qke.common.files.matrices.readers import write_alist


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("QKE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def builds(monkeypatch):
    calls, transform = [], assisted.transform
    monkeypatch.setattr(assisted, "transform", lambda *pair: calls.append(1) or transform(*pair))
    return calls


def build(name="EG1(2,4)"):
    H = load_checks(name)
    return build_code(name, H, H)


def digest(code):
    parts = (code.T1, code.T1_inverse, code.E1)
    return hashlib.sha256(b"".join(part.to_bits().data for part in parts)).hexdigest()[:16]


@pytest.mark.parametrize(
    ("name", "fingerprint", "matrices"),
    [
        ("PG1(2,2)", "08d79c437c4d90ab", "0ebd3d474e3573d4"),
        ("EG1(2,5)", "bb30a27cc0ff3abd", "6f373eeb50f5f266"),
        ("EG2(3,2)", "67744577bc3c27ba", "6df0d80d5f94dddb"),
        ("PG1(2,5,9,2)", "b62ee6e676413617", "51dca9c110a74cdd"),
    ],
)
def test_the_construction_is_pinned(name, fingerprint, matrices):
    """Alice and Bob may run different versions, and equal fingerprints must mean equal keys."""
    code = build(name)
    assert (code.fingerprint[:16], digest(code)) == (fingerprint, matrices)


def test_a_code_is_built_once(builds):
    assert digest(build()) == digest(build())
    assert len(builds) == 1


def flip_a_bit(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-99], lambda data: bytes(len(data)), flip_a_bit]
)
def test_a_damaged_cache_is_rebuilt(folder, builds, damage):
    expected = digest(build())
    (file,) = folder.glob("*/*")
    file.write_bytes(damage(file.read_bytes()))
    assert digest(build()) == digest(build()) == expected
    assert len(builds) == 2


def test_a_code_that_other_source_built_is_built_again(builds, monkeypatch):
    build()
    monkeypatch.setattr(library, "_SOURCE", "another digest")
    build()
    assert len(builds) == 2


def test_another_codes_file_is_not_trusted(folder):
    code, other = build(), build("PG1(2,2)")
    ours, theirs = (next(folder.glob(f"*/code-{each.fingerprint}.*")) for each in (code, other))
    theirs.replace(ours)
    assert digest(build()) == digest(code)


def test_a_cache_that_cannot_be_written_only_costs_time(folder, builds):
    folder.write_text("a file in the folder's place")
    assert digest(build()) == digest(build())
    assert len(builds) == 2


def test_a_file_with_the_same_matrix_is_the_same_code(tmp_path):
    write_alist(load_checks("PG1(2,3)"), tmp_path / "mine.alist")
    code = load_code(str(tmp_path / "mine.alist"))
    assert code.name == "mine.alist"
    assert code == load_code("PG1(2,3)") != load_code("PG1(2,3)", "PG1(2,3,1,2)")


@pytest.mark.parametrize("load", [load_code, load_parameters])
@pytest.mark.parametrize(
    ("pair", "cause"),
    [
        (("hamming",), "unknown code 'hamming'"),
        (("PG1(2,5,9)",), "unknown code"),
        (("PG1(2.5)",), "unknown code"),
        (("",), "unknown code"),
        (("missing.alist",), "missing.alist"),
        (("PG1(2,3)", "PG1(2,4)"), "C1 has 73 columns and C2 has 273"),
    ],
)
def test_a_bad_code_is_refused_with_its_cause(load, pair, cause):
    with pytest.raises(InputError, match=cause):
        load(*pair)
