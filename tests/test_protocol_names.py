"""Only the table in common/protocols.py may tell protocols apart by name."""

import re
from pathlib import Path

import pytest

from qke.common.protocols import PROTOCOLS

ROOT = Path(__file__).parents[1]
FOLDERS = ("alice", "bob", "channel", "cli", "common", "lab", "scripts")
NAME = rf"""(?:["'](?:{"|".join(PROTOCOLS)})["']|\b(?:DEFAULT|GENERAL)_PROTOCOL\b)"""
COMPARISON = re.compile(rf"(?:[=!]==?|\bcase|\bin [(\[{{][^)\]}}]*?)\s*{NAME}|{NAME}\s*[=!]=")


@pytest.mark.parametrize(
    "line",
    [
        'if protocol != "original":',
        'r.protocol === "finite-key"',
        'protocol not in (None, "improved")',
        "GENERAL_PROTOCOL == name",
        'case "improved":',
    ],
)
def test_the_search_finds_each_form(line):
    assert COMPARISON.search(line)


def test_no_source_compares_a_protocols_name():
    paths = [p for name in FOLDERS for p in (ROOT / name).rglob("*") if p.suffix in (".py", ".js")]
    found = [
        f"{path.relative_to(ROOT)}: {match[0]}"
        for path in [*paths, *ROOT.glob("*.py")]
        if path != ROOT / "common/protocols.py"
        for match in COMPARISON.finditer(path.read_text())
    ]
    assert len(paths) > 50
    assert not found
