import json
import math

import pytest

import qke
from qke.cli.main import run

TABLE = """basis,intensity,detections,errors
Z,0.5,914238,19000
Z,0.15,82650,3700
Z,0.0002,3112,1550
X,0.5,72730,1563
X,0.15,6575,304
X,0.0002,248,122
"""
SHARES = ["--intensity-shares", "0.7,0.2,0.1"]
QUBITS = "basis,detections,errors\nZ,900000,18000\nX,100000,2000\n"


@pytest.fixture
def rate(tmp_path, capsys):
    def answer(table, *flags):
        (tmp_path / "counts.csv").write_text(table)
        status = run(["rate", "--json", "--counts", str(tmp_path / "counts.csv"), *flags])
        output = capsys.readouterr()
        return output.err if status else json.loads(output.out)

    return answer


def h(p):
    return -p * math.log2(p) - (1 - p) * math.log2(1 - p)


def test_the_key_is_the_entropy_less_the_leak(rate):
    found = rate(TABLE, *SHARES, "--leak-factor", "1.16")
    # The reference entropy has a tail of 1e-21, and ε = 1e-10 allows 2.4e-21.
    assert 298_008 < found["entropy_bits"] < 1.01 * 298_008
    assert found["leak_bits"] == math.ceil(1.16 * 10**6 * h(0.02425))
    assert 100 < found["entropy_bits"] - found["leak_bits"] - found["key_bits"] < 130
    assert 1.05 < rate(TABLE, *SHARES)["leak_bits"] / (10**6 * h(0.02425)) < 1.2


def test_python_gives_the_same_from_a_file_and_from_rows(rate, tmp_path):
    expected, shares = rate(TABLE, *SHARES)["key_bits"], [0.7, 0.2, 0.1]
    header, *lines = (line.split(",") for line in TABLE.split())
    for counts in (tmp_path / "counts.csv", [dict(zip(header, row, strict=True)) for row in lines]):
        assert qke.key_length(counts=counts, intensity_shares=shares) == expected > 0
    with pytest.raises(qke.InputError, match="counts: give a file's path, or a list"):
        qke.key_length(counts=7)


@pytest.mark.parametrize(
    ("change", "flags"),
    [
        (lambda text: "Tabelle 2\n\n" + text.replace(",", ";").replace(".", ","), SHARES),
        (lambda text: text.replace("914238", '"914,238"').replace("\n", "\r\n").upper(), SHARES),
        (lambda text: text.translate(str.maketrans("ZX", "XZ")), SHARES),
        (
            lambda text: (
                text.replace("0.5", "signal").replace("0.15", "decoy").replace("0.0002", "vacuum")
            ),
            [*SHARES, "--intensities", "0.5,0.15,0.0002"],
        ),
        (
            lambda text: (
                text.replace("intensity", "mu,share")
                .replace("0.5", "0.5,70%")
                .replace("0.15", "0.15,0.2")
                .replace("0.0002", "0.0002,0.1")
            ),
            [],
        ),
    ],
    ids=["German", "Windows", "key in X", "words", "a column of shares"],
)
def test_other_ways_to_write_it_give_the_same(rate, change, flags):
    assert rate(change(TABLE), *flags)["key_bits"] == rate(TABLE, *SHARES)["key_bits"]


def test_single_qubits_of_any_number(rate):
    assert rate(QUBITS)["phase_error_rate"] == pytest.approx(0.0247011, abs=2e-5)
    vast = rate(QUBITS.replace("000,", "000e9,").replace("000\n", "000e9\n"), "--leak-factor", "1")
    assert vast["key_bits"] / 9e14 == pytest.approx(1 - 2 * h(0.02), rel=1e-4)


def test_two_intensities_pay_for_a_sample(rate):
    rows = "Z .5 9407685 94000", "Z .125 592315 8672", "X .5 174936 1955", "X .125 11014 161"
    found = rate(
        "\n".join(("basis intensity detections errors", *rows)), "--intensity-shares", ".8,.2"
    )
    assert 0.01 < found["test_rate"] < 0.1
    assert found["entropy_bits"] == pytest.approx(3_911_800, rel=0.02)


@pytest.mark.parametrize(
    ("table", "flags", "complaint"),
    [
        (TABLE, [], "give --intensity-shares"),
        (TABLE, ["--intensity-shares", "0.8,0.2"], "3 intensities need as many shares"),
        (TABLE, ["--intensity-shares", "0.8,0.1,0.1"], "contradict the intensities"),
        (TABLE, [*SHARES, "--intensities", "0.6,0.1,0"], "contradict --intensities"),
        (TABLE, [*SHARES, "--qber", "2%"], "leave --qber out"),
        (TABLE.replace("X,0.15,6575,304\n", ""), SHARES, "no row for X at the intensity 0.15"),
        (TABLE + "X,0.15,1,0\n", SHARES, "two rows for X"),
        (TABLE.replace("914238", "914,238"), SHARES, "line 2: more cells"),
        (TABLE.replace("3112", "3.112"), SHARES, "line 4: detections: '3.112' can be read in two"),
        (TABLE.replace("122", "922"), SHARES, "line 7: 922 errors among only 248"),
        (TABLE.replace("errors", "qber"), SHARES, "no column errors"),
        (TABLE.replace("intensity", "level"), [], "'level' might hold intensities"),
        (TABLE.splitlines()[0], [], "no row for Z"),
        (QUBITS.replace("2000", "2%"), [], "line 3: errors: '2%' is not a whole number"),
        (QUBITS, SHARES, "has no intensities"),
    ],
    ids=range(15),
)
def test_a_bad_table_gets_one_line_that_names_the_cause(rate, table, flags, complaint):
    error = rate(table, *flags)
    assert complaint in error and error.count("\n") == 1
