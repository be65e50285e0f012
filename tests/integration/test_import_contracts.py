"""The import contracts of pyproject.toml, on a copy of the source."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = ("alice", "bob", "channel", "cli", "common", "lab", "node", "testing")


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "qke"
    for name in PACKAGES:
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for module in ROOT.glob("*.py"):
        shutil.copy(module, copy)
    return copy


def lint_imports(source):
    """The linter looks for `qke` in its working directory first."""
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    command += ["--config", ROOT / "pyproject.toml"]
    return subprocess.run(command, cwd=source.parent, capture_output=True, text=True)


def test_the_source_keeps_the_contracts_with_no_exception(source):
    linted = lint_imports(source)

    assert linted.returncode == 0, linted.stdout + linted.stderr
    assert "ignore_imports" not in (ROOT / "pyproject.toml").read_text()


@pytest.mark.parametrize(("lower", "upper"), [("keys", "protocol"), ("codes", "files")])
def test_an_upward_import_breaks_the_contract(source, lower, upper):
    (source / "common" / lower / "planted.py").write_text(f"import qke.common.{upper}\n")

    linted = lint_imports(source)

    assert linted.returncode == 1
    assert f"qke.common.{lower} is not allowed to import qke.common.{upper}" in linted.stdout
