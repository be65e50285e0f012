"""`make install` among Pythons that do not fit. Each is this one, in disguise, with a mock pip."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PYTHON = """#!/bin/sh
case "$1 $2" in
"-m venv") mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
"-m pip") echo "Collecting numpy"; test ! -e offline ;;
"-c import pip") test ! -e no-pip || {{ rm no-pip; exit 1; }} ;;
*) exec {real} -S -c "import platform, sys
sys.version_info, platform.python_version = {version}, lambda: '%d.%d' % {version}
sys.platform, platform.machine = '{system}', lambda: '{machine}'
$2" ;;
esac
"""


class Host:
    def __init__(self, folder):
        self.folder, self.bin, self.stamp = folder, folder / "bin", folder / ".venv/.installed"
        for name in ("Makefile", "pyproject.toml", "constraints.txt", "scripts/install.sh"):
            (folder / name).parent.mkdir(exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
        self.bin.mkdir()
        for tool in ("awk", "bash", "cp", "echo", "make", "mkdir", "rm", "touch"):
            (self.bin / tool).symlink_to(shutil.which(tool))

    def add(self, name, version, system="darwin", machine="arm64"):
        (path := self.bin / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            PYTHON.format(real=sys.executable, version=version, system=system, machine=machine)
        )
        path.chmod(0o755)
        return path

    def make(self, *arguments):
        # Apple's make 3.81 always gives the shell these flags.
        command = ["make", ".SHELLFLAGS=-c", "install", *arguments]
        options = {"cwd": self.folder, "env": {"PATH": str(self.bin)}, "text": True}
        done = subprocess.run(command, capture_output=True, **options)
        assert self.stamp.exists() == (done.returncode == 0)
        return done.stderr


@pytest.fixture
def host(tmp_path):
    return Host(tmp_path)


def test_an_old_python_is_named_first_and_a_newer_one_is_found(host):
    assert "python3 does not run" in host.make()
    host.add("python3", (3, 9))
    assert "python3 is Python 3.9, and qke needs 3.11" in host.make()
    assert not (host.folder / ".venv").exists()
    newer = host.add("python3.12", (3, 12))
    assert "3.9" in host.make("PYTHON=python3")
    assert "fetching numpy" in host.make() and host.stamp.exists()
    assert (host.folder / ".venv/bin/python").read_text() == newer.read_text()


def test_a_failed_install_is_tried_again(host):
    host.add("python3", (3, 11))
    (host.folder / "offline").touch()
    host.make()
    assert not host.stamp.exists()
    (host.folder / "offline").rename(host.folder / "no-pip")
    newer = host.add("python3", (3, 13))
    host.make()
    assert host.stamp.exists()
    assert (host.folder / ".venv/bin/python").read_text() == newer.read_text()


def test_a_venv_of_an_old_python_is_named(host):
    host.add("python3", (3, 12))
    host.add("../.venv/bin/python", (3, 9))
    assert "make clean" in host.make() and not host.stamp.exists()


def test_an_intel_mac_is_told_and_intel_linux_is_not(host):
    host.add("python3", (3, 12), machine="x86_64")
    assert "Intel Macs" in host.make() and not host.stamp.exists()
    host.add("python3", (3, 12), "linux", "x86_64")
    host.make()
    assert host.stamp.exists()
