"""qke as users get it: installed away from the checkout."""

import json
import shutil
import site
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PACKAGES = ("alice", "bob", "channel", "cli", "common", "lab", "node", "testing")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree, committed to a repository of its own."""
    copy = tmp_path_factory.mktemp("repository")
    for name in PACKAGES:
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in (*ROOT.glob("*.py"), "py.typed", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    run("git", "init", "--quiet", cwd=copy)
    run("git", "add", ".", cwd=copy)
    identity = ("-c", "user.name=test", "-c", "user.email=test@localhost")
    run("git", *identity, "commit", "--quiet", "--no-gpg-sign", "--message=copy", cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, repository)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_every_module_and_data_file(repository, wheel):
    tracked = run("git", "ls-files", cwd=repository).split()
    shipped = {f"qke/{name}" for name in tracked if name not in ("pyproject.toml", "README.md")}

    assert {
        "qke/api.py",
        "qke/alice/planning/code_table.csv",
        "qke/cli/web/page/index.html",
        "qke/common/codes/long_codes.json",
    } <= shipped
    assert {
        name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name
    } == shipped


def test_the_demo_runs_from_a_wheel_and_from_git_beside_a_users_own_modules(
    repository, wheel, tmp_path
):
    venv, home = tmp_path / "venv", tmp_path / "home"
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    # The dependencies are borrowed. A folder named in a .pth file brings no editable install.
    (packages,) = venv.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    install = ("-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "-I")

    home.mkdir()
    for name in ("common", "alice", "bob", "channel", "cli", "random"):
        (home / f"{name}.py").write_text("raise SystemExit('the user\\'s module was imported')")
    options = {"cwd": home}
    # The fixture comes through the entry point alone.
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "test_it.py").write_text(
        "def test_it(qke_link):\n    assert qke_link.run_round().committed\n"
    )

    for source in (wheel, f"git+{repository.as_uri()}"):
        run(venv / "bin/python", *install, "--no-compile", source)
        place = run(venv / "bin/python", "-P", "-c", "import qke; print(qke.__file__)", **options)
        summary = json.loads(run(venv / "bin/qke", "demo", "--json", "--rounds", 2, **options))

        assert "1 passed" in run(venv / "bin/python", "-P", "-m", "pytest", "../theirs", **options)
        assert Path(place.strip()).is_relative_to(venv)
        assert summary["keys_match"] and summary["net_key_bits"] > 0
        (venv / "bin/qke").unlink()
        for installed in list(packages.glob("qke*")):
            shutil.rmtree(installed)
