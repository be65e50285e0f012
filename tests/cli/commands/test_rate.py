import json

import pytest

from qke.cli.main import run
from qke.lab.figures.finite_figure import paper_rates
from qke.lab.figures.finite_rate import forecast


def rates(capsys, *flags):
    assert run(["rate", "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)["rates"]


def test_prints_a_row_for_each_error_rate(capsys):
    assert run(["rate", "--qber", "2%", "0.12"]) == 0
    heading, _, _, good, bad = capsys.readouterr().out.splitlines()
    assert "10,000,000" in heading and "1e-10" in heading
    qber, net_rate, limit = good.split()[:3]
    assert (qber, limit) == ("2%", "0.7171") and 0.61 < float(net_rate) < 0.7
    assert "no key from any round" in bad


def test_a_round_too_small_names_a_size_that_gives_key(capsys):
    flags = ["--qber", "5%", "--round-bits"]
    (small,) = rates(capsys, *flags, "1000")
    assert small["net_rate"] == small["key_bits"] == 0
    (enough,) = rates(capsys, *flags, str(small["smallest_round_bits"]))
    assert enough["net_rate"] > 0
    run(["rate", *flags, "1000"])
    assert f"--round-bits {small['smallest_round_bits']}" in capsys.readouterr().out


def test_qubits_take_a_bias(capsys):
    equal, set_, best = (
        rates(capsys, "--qber", "2%", *bias)[0]
        for bias in ([], ["--z-basis", "0.9"], ["--z-basis", "auto"])
    )
    assert [each["z_basis"] for each in (equal, set_, best)] == [0.5, 0.9, 0.96]
    assert equal["net_rate_a_detection"] == equal["net_rate"] / 2
    assert best["net_rate_a_detection"] == pytest.approx(0.589, abs=0.01)


def test_a_smaller_epsilon_costs_key(capsys):
    loose, tight = (rates(capsys, "--qber", "2%", "--epsilon", e)[0] for e in ("1e-6", "1e-20"))
    assert loose["net_rate"] > tight["net_rate"] > 0


@pytest.mark.parametrize(
    ("name", "mark"), [("a.PNG", b"PNG"), ("a.svg", b"xml"), ("a.pdf", b"PDF")]
)
def test_plots_in_the_format_that_the_name_asks(capsys, tmp_path, name, mark):
    rates(capsys, "--qber", "2%", "--plot", str(tmp_path / name))
    assert mark in (tmp_path / name).read_bytes()[:8]


@pytest.mark.parametrize(
    "flags",
    [
        ["--qber", "2"],
        ["--round-bits", "1e9"],
        ["--epsilon", "0"],
        ["--plot", "notes.txt"],
        ["--plot", "missing/rate.png"],
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(capsys, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    assert run(["rate", *flags]) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n"), list(tmp_path.iterdir())) == ("", 1, [])


def test_the_papers_curve_matches_separate_measurements():
    reference = {0.01: 0.71, 0.02: 0.55, 0.03: 0.40, 0.04: 0.32, 0.05: 0.20, 0.06: 0.12, 0.07: 0.05}
    paper = paper_rates()
    assert {qber: paper[qber] for qber in reference} == pytest.approx(reference, abs=0.03)


def test_finite_key_beats_the_papers_best_code_from_one_percent_up():
    for qber, rate in paper_rates().items():
        if qber >= 0.01 and rate > 0:
            assert forecast(10**7, qber, 1e-10).net_rate > rate


@pytest.mark.parametrize(("source", "sifted"), [("qubit", 0.5), ("decoy --distance 100", 1)])
def test_a_clock_gives_bits_a_second(source, sifted, capsys):
    assert run(f"rate --source {source} --qber 1% --clock 2MHz --json".split()) == 0
    (rate,) = json.loads(capsys.readouterr().out)["rates"]
    assert rate["bits_per_second"] == pytest.approx(2e6 * sifted * rate["net_rate"])
    assert rate["bits_per_second"] > 0


def test_improved_gets_the_best_code_that_passes_the_rule(capsys):
    good, bad = rates(capsys, "--protocol", "improved", "--qber", "2%", "8%")
    assert good["code"] == "PG1(2,5,9,2)" and 0.52 < good["net_rate"] < 0.54
    assert 0 < good["needed_bits"] < good["kappa_bits"] == 2114 * good["kept"]
    assert (bad["key_bits"], bad["code"]) == (0, None)
    assert run(["rate", "--protocol", "improved", "--code", "pg1-2-5-9-3", "--qber", "2%"]) == 0
    assert "PG1(2,5,9,3)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--code pg1-2-5", "add --protocol improved"),
        ("--protocol improved --code pg1-2-5", "c is too small"),
        ("--protocol improved --distance 10", "--distance is not for improved"),
        ("--protocol improved --source decoy", "laser pulses need finite-key"),
    ],
)
def test_what_improved_cannot_answer_is_refused(capsys, flags, complaint):
    assert run(["rate", *flags.split()]) == 2
    assert complaint in capsys.readouterr().err
