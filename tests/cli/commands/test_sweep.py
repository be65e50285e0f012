import csv
import html
import json
from xml.etree import ElementTree

import pytest
from scipy import sparse

from qke.cli.main import run
from qke.common.files.matrices.library import load_code
from qke.common.files.matrices.readers import write_alist
from support.matrices import long_qc
from support.sweeps import LONG_SAMPLE, SAMPLE, added_up, sweep


def points(capsys):
    return json.loads(capsys.readouterr().out)["points"]


def test_json_has_every_rate_with_its_interval(tmp_path, capsys):
    flags = "--code pg1-2-4 --qber 1%:4%:1.5% --samples 1500 --decoder spa --mu 20 --json"
    assert sweep(tmp_path / "a.csv", flags) == 0
    found = points(capsys)
    assert [point["qber"] for point in found] == [0.01, 0.025, 0.04]
    last = found[-1]
    for name in ("r_blk", "p1", "p2", "original_ber", "remaining_ber", "r_net"):
        assert last[f"{name}_low"] < last[name] < last[f"{name}_high"]
    # The ldpc package loses 364 of 2,000 such blocks.
    assert last["r_blk"] == pytest.approx(0.182, abs=0.04)
    assert last["p2"] == pytest.approx(0.5, abs=0.02)
    assert last["r_net"] == pytest.approx((1 - last["r_blk"]) * (110 - 1 - 20) / 273, rel=1e-5)


def test_the_table_flags_bounds_and_key_that_is_not_secret(tmp_path, capsys):
    sweep(tmp_path / "a.csv", "--code pg1-2-4 --qber 0 8% --samples 200")
    title, _, clean, noisy, *_ = capsys.readouterr().out.splitlines()
    assert title == "PG1(2,4)  [[273,110;1]]  decoder fast, at most 60 + 100 iterations"
    assert "<" in clean and not clean.endswith("!")
    assert "<" not in noisy and noisy.endswith("!")


def test_progress_tells_the_time_left_on_standard_error(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("qke.cli.sweep_report._LOG_SECONDS", 0)
    sweep(tmp_path / "a.csv", "--code pg1-2-3 --qber 2% --samples 500 --json")
    out, err = capsys.readouterr()
    assert json.loads(out)["file"] == str(tmp_path / "a.csv")
    assert err.splitlines()[-1] == "Sampling: 100% of 1 point, about 0:00:00 left"


def test_a_matrix_file_counts_like_its_code_and_never_merges_with_a_namesake(tmp_path, capsys):
    matrix, path, flags = tmp_path / "H.npz", tmp_path / "a.csv", "--qber 5% --samples 400 --json"
    sparse.save_npz(matrix, load_code("pg1-2-3").H)
    sweep(path, flags, "--code", matrix, "pg1-2-3")
    from_file, by_name = points(capsys)
    assert from_file == by_name | {"code": "H.npz"}

    (tmp_path / "other").mkdir()
    sparse.save_npz(tmp_path / "other" / "H.npz", load_code("eg1-2-3").H)
    sweep(path, flags, "--code", tmp_path / "other" / "H.npz")
    assert [(point["n"], point["samples"]) for point in points(capsys)] == [(63, 400)]


def test_iteration_limits_never_merge_and_are_named(tmp_path, capsys):
    path, flags = tmp_path / "a.csv", "--code pg1-2-3 --qber 6% --samples 300 --decoder spa"
    found = {}
    for limit in (2, 1000, 100, 2):
        sweep(path, f"{flags} --iterations {limit} --json")
        [found[limit]] = points(capsys)
        assert (found[limit]["iterations"], found[limit]["samples"]) == (limit, 300)
    assert found[2]["p1"] > found[100]["p1"] >= found[1000]["p1"]
    before = path.read_bytes()
    sweep(path, flags)
    assert "decoder spa, at most 100 iterations" in capsys.readouterr().out
    assert path.read_bytes() == before
    assert {decoder for _, _, decoder in added_up(path)} == {"spa", "spa-2", "spa-1000"}


@pytest.mark.parametrize("decoder", ["fast", "spa"])
def test_a_matrix_of_64800_columns_gives_block_error_rates_alone(tmp_path, capsys, decoder):
    (tmp_path / "long.qc").write_text(long_qc() + "0 1 1 1 1 1\n")
    path = tmp_path / "a.csv"
    # Sum-product's threshold for (3,6)-regular codes is 8.4%.
    flags = f"--code {tmp_path / 'long.qc'} --qber 7% 10% --decoder {decoder} --iterations 30"
    assert sweep(path, f"{flags} --samples 2") == 0
    out, err = capsys.readouterr()
    assert "key's columns are empty" in out
    assert "64,800 columns and the limit is 20,000 for making key" in err
    assert "puncturing pattern of line 5 is not applied" in err

    assert sweep(path, f"{flags} --samples 3 --json") == 0
    below, above = points(capsys)
    assert [(p["n"], p["samples"], p["r_blk"]) for p in (below, above)] == [
        (64_800, 3, 0),
        (64_800, 3, 1),
    ]
    assert {below[key] for key in ("m", "c", "original_ber", "mu", "r_net", "secret")} == {None}


def test_a_second_code_changes_the_key_and_what_is_secret(tmp_path, capsys):
    sparse.save_npz(tmp_path / "few.npz", load_code("pg1-2-3").H[:10])
    flags = "--code pg1-2-3 --qber 4% --samples 100 --json"
    sweep(tmp_path / "a.csv", flags)
    [alone] = points(capsys)
    sweep(tmp_path / "a.csv", flags, "--code2", tmp_path / "few.npz")
    [paired] = points(capsys)
    assert (paired["code"], paired["samples"]) == ("PG1(2,3)+few.npz", 100)
    assert paired["m"] - paired["c"] == 73 - 28 - 10
    assert alone["secret"] and not paired["secret"]


@pytest.mark.parametrize("name", ['=1+2;"x",$_$.alist', "@a\nb.alist", "_<b>.alist", "#1.5"])
@pytest.mark.slow
def test_a_file_name_stays_text_in_spreadsheets_and_figures(tmp_path, name):
    write_alist(load_code("pg1-2-3").H, tmp_path / name)
    path, shown = tmp_path / "a.csv", name.replace("\n", "?")
    for _ in range(2):
        assert sweep(path, "--qber 5% --samples 64", "--code", tmp_path / name) == 0
    assert added_up(path)["'" + shown, 0.05, "fast"]["samples"] == 64
    assert run(["plot", str(path), "--out", str(tmp_path), "--format", "svg"]) == 0
    with (tmp_path / "a-rates.csv").open() as file:
        assert [row["code"] for row in csv.DictReader(file)] == ["'" + shown]
    # matplotlib draws the glyphs, and keeps each text in a comment.
    builder = ElementTree.TreeBuilder(insert_comments=True)
    figure = ElementTree.parse(tmp_path / "other1-rate.svg", ElementTree.XMLParser(target=builder))
    texts = [html.unescape(comment.text).strip() for comment in figure.iter(ElementTree.Comment)]
    assert shown in [text.replace(r"\$", "$") for text in texts]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--code pg1-2-3 --qber 2", "is not a rate"),
        ("--code pg1-2-3 --qber 8%:2%:1%", "rising range"),
        ("--code pg1-2-3 --qber 0:8%:0", "rising range"),
        ("--code pg1-2-3 --qber 0:8%:1e-9", "at most 1,000 steps"),
        ("--code pg1-2-3 --qber 2% --samples 0", "whole number"),
        ("--code pg1-2-3 --qber 2% --iterations 0", "from 1 to 100,000"),
        ("--code pg1-2-3 --qber 2% --scheduler foo://127.0.0.1", "is not an address"),
        ("--code pg1-2-3 --qber 2% --scheduler tls://127.0.0.1", "needs certificates"),
        ("--code pg1-2-3 golay --qber 2%", "unknown code 'golay'"),
        ("--code pg1-2-3 --code2 pg1-2-2 --qber 2%", "one length"),
        ("--code pg1-2-3 --qber 2% --mu 3 --epsilon 1e-3", "not allowed with"),
    ],
)
def test_bad_flags_get_one_line_and_no_file(tmp_path, capsys, flags, message):
    assert sweep(tmp_path / "a.csv", flags) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_plot_writes_the_figures_that_the_file_allows(tmp_path, capsys):
    assert run(["plot", str(SAMPLE), "--out", str(tmp_path / "new"), "--json"]) == 0
    *figures, numbers = json.loads(capsys.readouterr().out)["files"]
    names = ["figure1", "figure2", "figure7", "other1-errors", "other1-rate", "block-errors1"]
    assert figures == [str(tmp_path / "new" / f"{name}.png") for name in names]
    assert (tmp_path / "new" / "figure7.png").read_bytes().startswith(b"\x89PNG")
    assert numbers.endswith("sweep-format-1-rates.csv")


def test_plot_draws_a_long_matrix_only_among_the_block_error_rates(tmp_path, capsys):
    assert run(["plot", str(LONG_SAMPLE), "--out", str(tmp_path), "--format", "svg"]) == 0
    assert "long.qc is too large for making key" in capsys.readouterr().err
    with_long = [path.name for path in tmp_path.glob("*.svg") if "long.qc" in path.read_text()]
    assert with_long == ["block-errors1.svg"]
    with (tmp_path / "sweep-format-2-rates.csv").open() as file:
        rows = {
            (row["code"], row["iterations"], bool(row["r_net"])) for row in csv.DictReader(file)
        }
    assert rows == {("PG1(2,3)", "1000", True), ("long.qc", "100", False)}


def test_plot_refuses_a_file_without_counts(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(SAMPLE.read_text().splitlines()[0])
    assert run(["plot", str(tmp_path / "a.csv"), "--out", str(tmp_path)]) == 2
    assert "no counts yet" in capsys.readouterr().err
