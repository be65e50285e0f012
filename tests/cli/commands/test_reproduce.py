import csv
from types import SimpleNamespace

import pytest

from qke.cli.main import run
from qke.common.codes.names import PAPER_TABLES, parse_name
from qke.lab.figures import paper
from support.sweeps import added_up

pytestmark = pytest.mark.slow


@pytest.fixture
def short_tables(monkeypatch):
    """The paper's shortest codes, so that the whole command takes seconds."""
    monkeypatch.setitem(PAPER_TABLES, "I", PAPER_TABLES["I"][1:3])
    monkeypatch.setitem(PAPER_TABLES, "II", PAPER_TABLES["II"][:2])
    monkeypatch.setitem(PAPER_TABLES, "III", PAPER_TABLES["III"][:2])
    monkeypatch.setattr(paper, "_QUICK_SHORT", paper.Budget(32, 16))
    monkeypatch.setattr(paper, "_QUICK_LONG", paper.Budget(2, 2))


def test_one_command_writes_three_tables_and_seven_figures(tmp_path, short_tables):
    assert run(["reproduce", str(tmp_path), "--workers", "1", "--format", "svg"]) == 0
    assert {path.name for path in tmp_path.glob("*.svg")} == {f"figure{n}.svg" for n in range(1, 8)}
    rows = []
    for number in (1, 2, 3):
        with (tmp_path / f"table{number}.csv").open() as file:
            rows += [
                (row["n"], row["m"], row["c"], row["net_rate"]) for row in csv.DictReader(file)
            ]
    assert [",".join(row) for row in rows] == [
        *("73,18,1,0.2329", "273,110,1,0.3993"),
        *("1023,571,32,0.5269", "2046,452,450,0.0010"),
        *("1057,570,1,0.5383", "2114,490,488,0.0009"),
    ]
    assert "| PG1(2,4) | [[273,110;1]] | 0.3993 |" in (tmp_path / "tables.md").read_text()
    points = added_up(tmp_path / "sweep.csv")
    assert len(points) == 2 * 17 + 2 * 13
    assert {decoder for _, _, decoder in points} == {"spa"}


def test_full_takes_the_papers_sample_size_and_error_rates(monkeypatch):
    code = SimpleNamespace(n=0)
    monkeypatch.setattr(paper, "load_subject", lambda name: SimpleNamespace(code=code))
    goals = paper.goals(full=True, max_errors=None)
    assert {(goal.samples, goal.max_errors) for goal in goals} == {(200_000, None)}
    qbers = paper.figure_codes()
    assert qbers[parse_name("pg1-2-5")] == pytest.approx([0.005 * step for step in range(17)])
    assert qbers[parse_name("eg1-2-5-9-2")] == pytest.approx([0.005 * s for s in range(4, 17)])


def test_a_folder_that_is_a_file_is_refused(tmp_path, capsys):
    (tmp_path / "out").touch()
    assert run(["reproduce", str(tmp_path / "out")]) == 2
    assert "name a folder" in capsys.readouterr().err
