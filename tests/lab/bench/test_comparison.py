import json
import shlex
import sys

import pytest

from qke.cli.main import run
from qke.lab.bench import comparison

# Its runs get faster, but for the last.
OTHER = """
import json, pathlib, sys
count = pathlib.Path(sys.argv[0]).with_suffix(".runs")
with count.open("a") as file:
    print(*sys.argv[1:], file=file)
seconds = [1, 8, 2, 4][len(count.read_text().splitlines()) - 1]
print(json.dumps({"net_key_bits": 1000, "sifted_bits": 4000, "seconds": seconds}))
"""


@pytest.mark.slow
def test_it_takes_the_best_run_after_a_warm_up(tmp_path, capsys, monkeypatch):
    (tmp_path / "other.py").write_text(OTHER)
    monkeypatch.setitem(comparison.CASES, "link", ("small", ("--rounds=2",)))
    command = shlex.join([sys.executable, str(tmp_path / "other.py")])
    assert run(["bench", "--against", command, "--only", "link", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["link"]
    assert (found["theirs"]["net_bits_per_second"], found["theirs"]["net_rate"]) == (500, 0.25)
    assert found["speed_ratio"] == found["ours"]["net_bits_per_second"] / 500
    assert found["ours"]["net_rate"] == pytest.approx(0.53, abs=0.02)
    assert (tmp_path / "other.runs").read_text().splitlines()[1:] == ["demo --json --rounds=2"] * 3


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--against", "'"], "is not a command"),
        (["--against", "/no/such/qke"], "cannot run /no/such/qke"),
        (["--against", "true"], "printed no summary"),
        (["--against", "true", "--only", "keys"], "not keys"),
    ],
)
def test_a_wrong_command_gets_its_cause(flags, complaint, capsys):
    assert run(["bench", *flags]) == 2
    assert complaint in capsys.readouterr().err
