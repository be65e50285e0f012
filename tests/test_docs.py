"""The docs' examples run, and their links lead somewhere.

A `console` block shows what cannot run here, such as an installation.
"""

import doctest
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from qke.cli.commands import build_parser
from support.services import PATIENCE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The other pages' commands need a second host, a user's files or hours, so they are only parsed.
SHELL_RUNS_IN = ("tutorial.md", "testing.md", "traces.md", "devices.md")
# tests/integration/applications/test_other_clients.py runs its program, against a link.
PYTHON_NEEDS_A_LINK = ("key-delivery.md",)


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [text for language, text in found if language in languages]


def has_examples(page):
    has_python = blocks(page, "python") and page.name not in PYTHON_NEEDS_A_LINK
    return has_python or page.name in SHELL_RUNS_IN


def succeed(*command):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path}
    run = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, env=environment)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name in SHELL_RUNS_IN:
        succeed("sh", "-ec", "".join(blocks(page, "sh")))
    assert not doctest.testfile(str(page), module_relative=False, encoding="utf-8").failed
    if programs := [text for text in blocks(page, "python") if not text.startswith(">>>")]:
        Path("test_page.py").write_text(source := "\n\n".join(programs))
        succeed(sys.executable, *["-m", "pytest"] * ("def test_" in source), "test_page.py")


def test_every_command_in_the_docs_has_real_flags():
    text = "\n".join(text for page in PAGES for text in blocks(page, "sh", "console"))
    commands = re.findall(r"^(?:\$ )?qke ([^&|>#\n]*)", text.replace("\\\n", ""), re.MULTILINE)
    assert len(commands) > 30
    for command in commands:
        assert build_parser().parse_args(shlex.split(command)).run


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_every_link_between_pages_leads_somewhere():
    broken = []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert not broken
