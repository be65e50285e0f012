"""A kernel's cache, in a copy of the package whose source the tests can edit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qke
from support.services import PATIENCE

pytestmark = pytest.mark.slow

PROGRAM = """
from qke.common.kernels.jit import kernel
from qke.common.middle import STEP

@kernel
def advance(value):
    return value + STEP

print(advance(1), "loaded" if advance.stats.cache_hits else "compiled")
"""


def run(home, cache):
    environment = os.environ | {"QKE_CACHE_DIR": str(cache), "PYTHONPATH": str(home)}
    command = [sys.executable, "-B", home / "program.py"]
    return subprocess.check_output(command, env=environment, text=True, timeout=PATIENCE).strip()


@pytest.fixture
def home(tmp_path):
    common = tmp_path / "home" / "qke" / "common"
    shutil.copytree(Path(qke.__file__).parent / "common" / "kernels", common / "kernels")
    (common.parent / "__init__.py").touch()
    (common / "middle.py").write_text("from qke.common.far import STEP")
    (common / "far.py").write_text("STEP = 1")
    (tmp_path / "home" / "program.py").write_text(PROGRAM)
    return tmp_path / "home"


def test_a_kernel_is_compiled_again_only_for_other_source_or_damage(home, tmp_path):
    cache = tmp_path / "cache"
    assert run(home, cache) == "2 compiled"

    home = shutil.copytree(home, tmp_path / "elsewhere", copy_function=shutil.copy)
    (home / "qke" / "common" / "kernels" / "lanes.py").write_text("# not imported")
    assert run(home, cache) == "2 loaded"

    (file,) = cache.glob("*/*")
    file.write_bytes(b"")
    assert run(home, cache) == "2 compiled"
    assert file.stat().st_size

    (home / "qke" / "common" / "far.py").write_text("STEP = 2")
    assert run(home, cache) == "3 compiled"


def test_a_kernel_needs_no_writable_folder(home):
    # Not even root can make a folder inside a file.
    assert run(home, home / "program.py" / "cache") == "2 compiled"
    assert not list(home.rglob("*.nb?"))
