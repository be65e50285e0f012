"""One table with both parties' columns, through the real commands."""

import json

import numpy as np
import pytest

from qke.cli.main import run
from qke.cli.run_report import render_summary
from support.recordings import RecordedLink, table_pair
from support.services import qke
from support.tables import table

HERS, HIS = table_pair(120_000, 0.005)


@pytest.mark.slow
def test_the_demo_gives_each_party_its_columns_and_reports_them(tmp_path):
    clicks = np.random.default_rng(3).random(len(HERS)) < 0.8
    header = "tx_state,tx_basis,q,rx_basis,click,\x1b[2Jnote"
    columns = (HERS.bits, HERS.bases, HIS.bits * clicks, HIS.bases, clicks, clicks)
    (path := tmp_path / "both.csv").write_text(table(header, *columns))
    result = qke("demo", f"--raw={path}", "--columns=bob.bit=q", "--code=PG1(2,5)", "--json")
    report = json.loads(result.stdout)
    assert report["keys_match"] and report["key_bits"]
    assert report["recorded_bits"] == (HERS.bases == HIS.bases)[clicks].sum()
    assert 0.001 < report["qber"] < 0.015
    assert report["columns"]["alice"]["used"] == {"state": "tx_state", "basis": "tx_basis"}
    assert report["columns"]["bob"] == {
        "used": {"bit": "q", "basis": "rx_basis", "detected": "click"},
        "ignored": ["tx_state", "tx_basis", "\x1b[2Jnote"],
    }
    assert (
        "Bob read the columns 'q' (bit), 'rx_basis' (basis), 'click' (detected), and ignored "
        "'tx_state', 'tx_basis', '\\x1b[2Jnote'\n"
    ) in render_summary(report)


@pytest.mark.parametrize(
    ("header", "flags", "complaint"),
    [
        ("bit,basis", ["--raw={}"], "needs a table with bits for each party"),
        ("alice_bit,alice_basis", ["--raw={}"], "names only Alice's columns"),
        ("q,m", ["--raw={}", "--columns=bit=q,basis=m"], "bits for each party"),
        ("alice_bit,bob_bit", ["--raw={}", "--bob-raw={}"], "leave out --alice-raw"),
        ("alice_bit,bob_bit", ["--raw={}", "--qber=1%"], "--qber has no meaning with --raw"),
        ("q,m", ["--columns=bit=q"], "--columns needs --raw"),
    ],
)
def test_the_demo_refuses_before_it_starts(tmp_path, capsys, header, flags, complaint):
    (path := tmp_path / "one.csv").write_text(table(header, HERS.bits[:50], HERS.bases[:50]))
    assert run(["demo", *(flag.format(path) for flag in flags)]) == 2
    assert complaint in capsys.readouterr().err


def test_a_short_table_is_called_short_before_any_error_rate():
    report = render_summary(RecordedLink().run(*table_pair(60, 0.3)))
    assert report.startswith("No key was made: the recording is too short")
    assert "error rate" in report
    assert "finite-key" not in report
